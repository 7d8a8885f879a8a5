"""How a solver is to take its steps, as decided from the `diffeqsolve` call."""

import math
from typing import Any, NamedTuple

import diffrax as dfx
import jax.numpy as jnp
import jax.tree_util as jtu
from jaxtyping import PyTree

from .._core.caller import Caller
from .._core.layout import Layout
from .._core.private import WrapTerm
from .._loop.accuracy import AUTOMATIC, GROSS, Tolerance
from .._loop.adaptive import ErrorControl
from .._loop.backsolve import Backsolve
from .._loop.switched import Switching, SwitchMemory
from .._problem.field import Field
from .._problem.problem import Problem

# Steps are divided at each knot of a table up to this long. A longer one would cost far
# more than the solve did, so only this many of its knots are kept.
_MAX_KNOTS = 1024
# A step holds about ten crossings, so these take up a third of `max_steps` at the most.
_CROSSINGS_PER_STEP = 3


class Adaptive(NamedTuple):
    """The controller can reject a step."""

    control: ErrorControl
    curved: bool  # Whether any value is read from between the steps.
    wrapped: bool  # Whether a solver round ours, such as `HalfSolver`, hides its error.
    replayed: bool  # Whether a gradient would take each step again. See `replay.py`.


class Fixed(NamedTuple):
    """The controller keeps every step."""

    tolerance: Tolerance | None  # What a step's error estimate is held to.
    estimate: bool  # Whether that estimate is worked out at all.


def plan_adaptive(caller: Caller, y: PyTree) -> Adaptive:
    controller: Any = caller.stepsize_controller
    layout = Layout(y)

    def for_each_state(tolerance: Any) -> Any:
        spread = lambda leaf: jnp.broadcast_to(tolerance, jnp.shape(leaf))
        return layout.flatten(jtu.tree_map(spread, y))

    inner = controller
    while isinstance(inner, dfx.ClipStepSizeController):
        inner = inner.controller
    dtmin = getattr(inner, "dtmin", None)
    control = ErrorControl(
        for_each_state(controller.rtol),
        for_each_state(controller.atol),
        jnp.asarray(0.0 if dtmin is None else dtmin),
    )
    return Adaptive(
        control,
        curved=caller.interpolates,
        wrapped=isinstance(caller.solver, dfx.AbstractWrappedSolver),
        replayed=not isinstance(caller.adjoint, dfx.ForwardMode),
    )


def plan_fixed(
    caller: Caller, terms: Any, chosen: Tolerance | None, has_domain: bool
) -> Fixed:
    """`chosen` is what the solver holds a step to if the user chose its length."""
    if caller.automatic_step:
        tolerance = AUTOMATIC
    elif caller.found:
        tolerance = chosen
    elif isinstance(terms, WrapTerm):
        # The controller was not seen, so it may be adaptive. It would then not see the
        # error of a step that we have divided, and so we must limit that ourselves.
        tolerance = GROSS
    else:
        # Whoever steps by hand with no domain gets the plain step.
        tolerance = chosen if has_domain else None
    # A caller that is not known may want the error.
    return Fixed(tolerance, estimate=tolerance is not None or not caller.found)


def find_switches(
    problem: Problem, caller: Caller, memory: SwitchMemory | None = None
) -> Field:
    """The problem's field, with its switches. `memory` is from earlier in the solve."""
    kept = None if memory is None else memory.kept
    max_knots = min(_MAX_KNOTS, caller.max_steps or _MAX_KNOTS)
    max_knots = max_knots if kept is None else kept.shape[1]
    return problem.with_switches(max_knots, kept).field


def plan_switching(
    caller: Caller,
    field: Field,
    memory: SwitchMemory,
    made_jump: Any,
    error_order: int,
    adjoint: tuple[Any, PyTree, PyTree] | None,
) -> Switching:
    """`adjoint` is the term, state and arguments of `BacksolveAdjoint`'s equation."""
    return Switching(
        memory,
        jnp.asarray(made_jump),
        budget=_CROSSINGS_PER_STEP * (caller.max_steps or math.inf),
        dense=caller.interpolates,
        error_order=error_order,
        backsolve=adjoint and Backsolve.of(*adjoint, field.written.constants),
    )
