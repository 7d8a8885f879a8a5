"""How a solver is to take its steps, as decided from the `diffeqsolve` call."""

import math
from typing import Any, cast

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
from .._loop.step import Switching, SwitchMemory
from .._problem.field import Field

# A step holds about ten crossings, so these take up a third of `max_steps` at the most.
_CROSSINGS_PER_STEP = 3


def plan_adaptive(caller: Caller, layout: Layout) -> ErrorControl:
    controller, y = cast(Any, caller.stepsize_controller), layout.skeleton()

    def for_each_state(tolerance: Any) -> Any:
        spread = lambda leaf: jnp.broadcast_to(tolerance, jnp.shape(leaf))
        return layout.flatten(jtu.tree_map(spread, y))

    inner = controller
    while isinstance(inner, dfx.ClipStepSizeController):
        inner = inner.controller
    dtmin = getattr(inner, "dtmin", None)
    return ErrorControl(
        for_each_state(controller.rtol),
        for_each_state(controller.atol),
        jnp.asarray(0.0 if dtmin is None else dtmin),
    )


def plan_fixed(
    caller: Caller, terms: Any, chosen: Tolerance | None, has_domain: bool
) -> Tolerance | None:
    """What a step is held to. It is `chosen` if the user chose the step's length."""
    if caller.automatic_step:
        return AUTOMATIC
    if caller.found:
        return chosen
    if isinstance(terms, WrapTerm):
        # The controller was not seen, so it may be adaptive. It would then not see the
        # error of a step that we have divided, and so we must limit that ourselves.
        return GROSS
    # Whoever steps by hand with no domain gets the plain step.
    return chosen if has_domain else None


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
        error_order=error_order,
        backsolve=adjoint and Backsolve.of(*adjoint, field.written.constants),
    )
