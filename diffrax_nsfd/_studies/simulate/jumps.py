"""Takes Diffrax's own solvers from each switch in time to the next.

Ours find a field's switches within their steps. Any other solver would step over a
pulse, and its gradient would miss the movement of a switch.
"""

from typing import Any

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._core.private import nondifferentiable
from ..._core.rounding import shortest_step
from ..._loop.crossing import Crossing, Flow
from ..._loop.saltation import cross
from ..._loop.search import Watch, inside, next_switch
from ..._problem.flattening import unwrap, velocity
from ..._problem.horizon import Horizon
from ..._problem.problem import Problem
from ..._program.switches import refuse_hidden_derivative


def _flow(problem: Problem) -> Flow | None:
    field = problem.with_switches().field
    if field.switches is None or field.modes.on_state.all():
        return None
    return Flow.of(field)


def switches_in_time(problem: Problem) -> bool:
    return _flow(problem) is not None


def refuse_derivative_of_thresholds(problem: Problem, solution: PyTree) -> PyTree:
    """A switch in the state is left to error control, which cannot see it move."""
    field = problem.with_switches().field
    solution = refuse_hidden_derivative(field.written, problem.signed, solution)
    if field.switches is None or not field.modes.on_state.any():
        return solution
    # A parameter that is only compared leaves no trace of a derivative in the solution.
    _, solution = nondifferentiable(
        (problem, solution),
        msg="The field switches where the state crosses a threshold, and a derivative "
        "through one of Diffrax's own solvers would miss the movement of that switch. "
        "Leave out `solver`, or pass `Guarded(diffrax.Tsit5())`. If the field does not "
        "jump there, you can instead compare `jax.lax.stop_gradient(x)`.",
    )
    return solution


class _Within(eqx.Module):
    """A term's field, kept off the two ends of a stretch."""

    term: dfx.AbstractTerm
    first: Array
    last: Array

    def __call__(self, t: Any, y: PyTree, args: PyTree) -> PyTree:
        t = jnp.where(
            t < self.first, self.first, jnp.where(t > self.last, self.last, t)
        )
        return velocity(unwrap(self.term)[0], t, y, args)


def up_to_next_switch(
    term: dfx.AbstractTerm, problem: Problem, end: Array
) -> tuple[dfx.AbstractTerm, Problem, Array]:
    """Crosses any switch at the start. Gives what to solve from there, and how far."""
    if (flow := _flow(problem.with_horizon(Horizon.between(problem.t, end)))) is None:
        return term, problem, end
    (_, _, t, y), modes, forward = problem, flow.modes, jnp.ones_like(end)
    first, last = inside(t, end, forward)
    old, new = modes.own(t - 2 * shortest_step(t), y), modes.own(first, y)
    # A switch on the end of a stretch belongs to the next one.
    old = jnp.where(modes.on_state | (end == t), new, old)
    y = cross(Crossing(flow, old, new, t, forward, jnp.zeros_like(y)), y)
    watch = Watch(modes, new, jnp.ones(new.shape, bool))
    end = jnp.minimum(next_switch(watch, first, last, y, forward), end)
    within = dfx.ODETerm(_Within(term, *inside(t, end, forward)))
    return within, problem._replace(y=y), end
