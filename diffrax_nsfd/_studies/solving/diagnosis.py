"""Works out why a solve failed, from where it stopped."""

from typing import Any

import diffrax as dfx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core.reductions import any_of
from ..._core.rounding import ULPS, shortest_step
from ..._core.status import ABSORBED, INACCURATE, OUTSIDE
from ..._core.trees import choose
from ..._guard.carried_error import spoilage
from ..._loop.failures import Failure, Reason
from ..._problem.problem import Problem
from ..._solvers.state import SolverState


def diagnose(
    problem: Problem,
    rates: Array,
    t: Array,
    y: Array,
    result: dfx.RESULTS,
    solver_state: Any,
    atol: Array,
) -> tuple[Failure, Array]:
    """For a solve of `problem` that ended at `t` and `y`. `rates` are a network's.

    Also gives the states that it stopped for, as they had just reached zero.
    """
    (field, region, _, y0), rates, t, y = lax.stop_gradient((problem, rates, t, y))
    f = field.sample_written(t + shortest_step(t), y)
    fastest = jnp.argmax(jnp.abs(f) / (jnp.abs(y) + atol))

    def of_states(reason: Reason, found: Array) -> tuple[Array, Failure]:
        return any_of(found), Failure.of(reason, t, jnp.argmax(found))

    def of_entries(reason: Reason, found: Array) -> list[tuple[Array, Failure]]:
        first = jnp.argmax(found) if found.size else 0
        return [(any_of(found), Failure.of(reason, t, entry=first))]

    suspects = [of_states(Reason.NONFINITE_STATE, ~jnp.isfinite(y))]
    ran_out = jnp.zeros(y.shape, bool)
    ours = isinstance(solver_state, SolverState)
    if ours and region is not None:
        suspects += [of_states(Reason.NEGATIVE_START, region.unsigned(y0 < 0))]
        suspects += of_entries(Reason.OVERFULL_START, region.overfull(y0))
    suspects += of_entries(Reason.RATE, ~(rates >= 0) | jnp.isinf(rates))
    suspects += [of_states(Reason.NONFINITE_FIELD, ~jnp.isfinite(f))]
    out_of_steps = result == dfx.RESULTS.max_steps_reached
    suspects += [(out_of_steps, Failure.of(Reason.STEPS, t, fastest))]
    if ours:
        suspects += [(solver_state.status == ABSORBED, Failure.of(Reason.ABSORBED, t))]
    if ours and (populations := solver_state.populations) is not None:
        spoilt = spoilage(populations, y, atol, field.layout.eps)
        # This is the state before the step that failed, so it may fall a little short.
        lost = (solver_state.status == INACCURATE) & any_of(spoilt > 0.1)
        suspects += [(lost, Failure.of(Reason.LOST_POPULATION, t, jnp.argmax(spoilt)))]
    if ours and region is not None:
        # The edge of the domain that the solution would reach first is at fault.
        to_zero = jnp.where(region.unsigned(f < 0), y / -f, jnp.inf)
        ran_out = to_zero <= ULPS * shortest_step(t)
        gains, room = region.totals(f), region.bounds - region.totals(y)
        real = gains > region.cap_tolerance * region.totals(jnp.abs(f))
        to_full = jnp.append(jnp.where(real, room / gains, jnp.inf), jnp.inf)
        cap = jnp.argmin(to_full)
        members = jnp.vstack([region.weights, jnp.ones_like(f)])[cap]
        leak = choose(
            to_zero.min() <= to_full.min(),
            Failure.of(Reason.LEAKING_STATE, t, jnp.argmin(to_zero)),
            Failure.of(Reason.LEAKING_CAP, t, jnp.argmax(members * f), cap),
        )
        heading_out = jnp.isfinite(jnp.minimum(to_zero.min(), to_full.min()))
        suspects += [((solver_state.status == OUTSIDE) & heading_out, leak)]

    failed = ~dfx.is_okay(result) | any_of(~jnp.isfinite(y))
    failure = Failure.of(Reason.NONE, t, fastest)
    for found, suspect in [*suspects, (True, Failure.of(Reason.STUCK, t, fastest))]:
        failure = failure.or_else(failed & found, suspect)
    return failure, ran_out & (failure.reason == Reason.LEAKING_STATE)
