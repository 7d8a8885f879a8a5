"""The switches of a reaction system, and the times that can be listed ahead."""

import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import PyTree

from ..._core.promotion import standard_promotion
from ..._problem.terms import WrittenSwitches
from ..._program.switches import find_switches
from ..._program.tracing import trace
from .inputs import parameters, timed_among
from .system import ReactionSystem

# A warning names this many of the switches that it is about.
_MAX_NAMED = 4


def _jumps(function: Callable) -> bool:
    t = jnp.zeros(())
    switches = find_switches(trace(lambda t, _: function(t), t, t), True)
    return switches is not None and not switches.each("kink").all()


def switches_of(system: ReactionSystem, args: PyTree) -> WrittenSwitches:
    values = parameters(system, args)
    switches = system.switches(timed := timed_among(values))
    functions = [f"{name}(t)" for name in sorted(timed) if _jumps(values[name])]
    return WrittenSwitches(
        names=(*switches.names, *functions),
        unlisted=(*switches.unlisted, *functions),
        repeat=switches.repeat,
        use_parameters=switches.use_parameters,
    )


@standard_promotion()
def jump_times_of(
    system: ReactionSystem,
    args: PyTree,
    span: tuple[float, float] | None,
    span_is_optional: bool = False,
) -> Any:
    switches, values = switches_of(system, args), parameters(system, args)
    left_out = [f"`{name}`" for name in switches.unlisted[:_MAX_NAMED]]
    left_out += ["others"] * (len(switches.unlisted) > _MAX_NAMED)
    if switches.repeat and span is None:
        if not span_is_optional:
            raise ValueError(
                "A rate switches again and again, so its times have no end. Pass "
                "`span=(t0, t1)`."
            )
        left_out.append("those that repeat, which `jump_times(args, (t0, t1))` lists")
    if left_out:
        # The user's line is above the method that they called, and our decorator.
        warnings.warn(_PARTIAL_LIST.format(", ".join(left_out)), stacklevel=4)
    return system.switches(timed_among(values)).listed(values, span)


_PARTIAL_LIST = (
    "These jump times leave out some switches: {}. Only a condition that is linear in "
    "time can be listed ahead. The solvers of `diffrax_nsfd` find the others without "
    "`jump_ts`, but Diffrax's own solvers do not."
)
