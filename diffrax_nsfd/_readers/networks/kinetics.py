"""A reaction system as a vector field with its switches, and as a term."""

import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..._core.packed import PackedDict
from ..._core.private import standard_promotion
from ..._problem.terms import (
    AbstractKinetics,
    MassActionTerm,
    NonlocalTerm,
    WrittenSwitches,
)
from ..._problem.totals import Flows
from ..._program.switches import find_switches
from ..._program.tracing import trace
from ..formulas.expression import Expression
from ..formulas.signs import degree
from .caps import OneWayFlows, domain_of
from .inputs import check_state, check_state_keys, parameters, timed_among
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


class Kinetics(AbstractKinetics):
    system: ReactionSystem = eqx.field(static=True)
    signed: frozenset[str] = eqx.field(static=True)

    def check_state(self, y: PyTree) -> None:
        check_state(self.system, y)

    def bind(self, args: PyTree, dtype: Any) -> Callable[[Any, Array], Array]:
        values = parameters(self.system, args)
        field = self.system.field(timed_among(values)).bind(values, dtype)
        return lambda t, y: jnp.asarray(field(t, y))

    def rate_constants(self, t: ArrayLike, args: PyTree) -> tuple[list[str], Array]:
        names, values = self.system.rate_constants, parameters(self.system, args)
        program = self.system.program(names, timed_among(values))
        rates = program.bind(values, jnp.result_type(float))(t, None)
        return list(names), jnp.asarray(rates)

    def jump_times(self, args: PyTree, span: tuple[float, float] | None = None) -> Any:
        return jump_times_of(self.system, args, span)

    def switches(self, args: PyTree) -> WrittenSwitches:
        return switches_of(self.system, args)

    def flows(self) -> Flows | None:
        system = self.system
        if system.stoichiometric and len(set(system.sizes.values())) == 1:
            return OneWayFlows(system, self.signed).directions()
        return None


def term_of(
    system: ReactionSystem, signed: Collection[str] = ()
) -> MassActionTerm | NonlocalTerm:
    kinetics, domain = Kinetics(system, frozenset(signed)), domain_of(system, signed)
    if degree(system.definitions, system.laws) <= 2:
        return MassActionTerm(kinetics, domain)
    return NonlocalTerm.from_vector_field(kinetics, domain)


@standard_promotion()
def values_of(
    system: ReactionSystem,
    formulas: Mapping[str, Expression],
    t: ArrayLike,
    y: PyTree,
    args: PyTree,
) -> dict[str, Array]:
    """At one time, or at each of an array of them."""
    check_state_keys(system, y, "y")
    if isinstance(y, PackedDict):
        flat = jnp.asarray(y.array)
    else:
        flat = jnp.stack([jnp.asarray(y[name]) for name in system.states], axis=-1)
    flat, values = flat.astype(jnp.result_type(flat, float)), parameters(system, args)
    if np.shape(t) not in ((), flat.shape[:-1]):
        raise ValueError(
            f"`t` has shape {np.shape(t)}, but each entry of `y` has shape "
            f"{flat.shape[:-1]}. Pass one time and one state, or `sol.ts` and `sol.ys`."
        )
    program = system.program(list(formulas.values()), timed_among(values))
    at = program.bind(values, flat.dtype)
    evaluate = lambda t, y: jnp.asarray(at(t, y))
    for _ in flat.shape[:-1]:
        evaluate = jax.vmap(evaluate)
    results = evaluate(jnp.broadcast_to(jnp.asarray(t, float), flat.shape[:-1]), flat)
    return dict(zip(formulas, jnp.unstack(results, axis=-1), strict=True))
