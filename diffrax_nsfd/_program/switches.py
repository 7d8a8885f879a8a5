"""A field's switches, and the programs that read and lock them."""

import dataclasses
import functools as ft
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core.orders import up_to_order
from .analysis import NO_FORWARD_MODE
from .continuity import SWITCHING, UNLOCATED_KINKS, may_jump_unseen
from .intervals import Bounder, Interval
from .locking import Locker
from .operations import CALLBACKS, equations, name_of, names_in
from .rewriting import Rewritten, Source, Tagged, pruned, retrace, tag_inputs
from .sites import Hidden, Site
from .tracing import CACHED_PROGRAMS, Traced, variables

# Each kink that the state crosses costs a search and a step. A neural network has so
# many that it would crawl, so no more than this are located.
_MAX_KINKS = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Switches:
    """Each program takes the field's constants, a mode, `t` and `y`."""

    sites: tuple[Site, ...]
    bounded: bool  # Whether `bounds` hold between the ends of a stretch too.
    field: Rewritten
    own_mode: Rewritten  # The mode that the field takes if nothing is locked.
    outcomes: Rewritten  # See `Reading`, for these and for the levels.
    levels: Rewritten
    bounds: Rewritten  # On the outcomes. Its `t` and `y` each stack two bounds.

    @property
    def size(self) -> int:
        return sum(site.size for site in self.sites)

    def each(self, attribute: str) -> np.ndarray:
        """An attribute of the sites, for each entry of the mode."""
        values = [getattr(site, attribute) for site in self.sites]
        return np.repeat(values, [site.size for site in self.sites])

    @ft.cached_property
    def moved_by(self) -> list[bool]:
        """For each constant of the field, whether a level depends on it."""
        program = self.levels.program
        read = {v for eqn in program.jaxpr.eqns for v in variables(eqn.invars)}
        inputs = program.jaxpr.invars[len(program.constants) :]
        *constants, _mode, _t, _y = inputs
        return [v in read for v in constants]

    @ft.cached_property
    def levels_have_forward_mode(self) -> bool:
        return not names_in(self.levels.program.jaxpr) & NO_FORWARD_MODE


def _run(locker: Locker, jaxpr: Any, inputs: tuple, count: int, signed: bool) -> Tagged:
    def with_sign(x: Tagged) -> Tagged:
        population = Source.STATE in x.source and not signed
        sign = Source.NONE if population else Source.SIGNED
        return Tagged(x.array, x.source | sign | Source.NONZERO)

    return locker.run(jaxpr, list(map(with_sign, tag_inputs(inputs, count))))[0]


class _Survey(NamedTuple):
    sites: tuple[Site, ...] = ()
    hidden: tuple[Hidden, ...] = ()
    unlocated: tuple[str, ...] = ()  # See `Locker`, for this and the next.
    most_kinks: int = 0


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _survey(jaxpr: Any, count: int, signed: bool, most: int = _MAX_KINKS) -> _Survey:
    """If there are too many kinks, the operations that have the most are left out."""
    notable = SWITCHING | CALLBACKS | UNLOCATED_KINKS
    suspect = lambda eqn: name_of(eqn) in notable or may_jump_unseen(eqn)
    if not any(map(suspect, equations(jaxpr))):
        return _Survey()
    locker = Locker(None, most)
    run = lambda *inputs: _run(locker, jaxpr, inputs, count, signed).array
    jax.make_jaxpr(run)(*(v.aval for v in jaxpr.invars))
    kinks = [x.size * x.reach for x in locker.sites if x.kink and x.on_state]
    if sum(kinks) > _MAX_KINKS:
        return _survey(jaxpr, count, signed, max(kinks) - 1)
    sites, hidden = tuple(locker.sites), tuple(locker.hidden)
    return _Survey(sites, hidden, tuple(locker.unlocated), most)


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _find(jaxpr: Any, count: int, signed: bool) -> Switches | None:
    survey = _survey(jaxpr, count, signed)
    avals, size = [v.aval for v in jaxpr.invars], sum(x.size for x in survey.sites)
    if size == 0:
        return None
    fixed = [
        *avals[:count],
        jax.ShapeDtypeStruct((size,), jnp.result_type(float)),
    ]

    def program(
        result: Callable[[Locker], Array] | None, locked: bool = True
    ) -> Rewritten:
        def function(*inputs: Array) -> Array:
            mode = inputs[count]
            locker = Locker(mode if locked else None, survey.most_kinks, result is None)
            out = _run(
                locker, jaxpr, inputs[:count] + inputs[count + 1 :], count, signed
            )
            return out.array if result is None else result(locker)

        return pruned(retrace(function, fixed + avals[count:]), effects=result is None)

    outcomes = program(lambda locker: locker.reading.outcome)

    bounder = Bounder()

    def bounds(*inputs: Array) -> Array:
        varying = [Interval(*x) for x in inputs[len(fixed) :]]
        constants = *outcomes.program.constants, *inputs[: len(fixed)]
        values = [*map(bounder.constant, constants), *varying]
        return jnp.stack(bounder.run(outcomes.program.jaxpr, values)[0])

    pairs = [jax.ShapeDtypeStruct((2, *x.shape), x.dtype) for x in avals[count:]]
    on_outcomes = retrace(bounds, fixed + pairs)
    return Switches(
        sites=survey.sites,
        bounded=bounder.bounded,
        field=program(None),
        own_mode=program(lambda locker: locker.reading.outcome, locked=False),
        outcomes=outcomes,
        levels=program(lambda locker: jnp.stack(locker.reading[1:])),
        bounds=on_outcomes,
    )


def find_switches(f: Traced, signed: bool) -> Switches | None:
    """For a function of `t` and some states. Unless `signed`, none is negative."""
    return _find(f.jaxpr, len(f.constants), signed)


def find_hidden(f: Traced, signed: bool) -> tuple[Hidden, ...]:
    return _survey(f.jaxpr, len(f.constants), signed).hidden


def refuse_hidden_derivative(f: Traced, signed: bool, carrier: PyTree) -> PyTree:
    """`carrier`, but no derivative may reach it or `f` if `f` may hide a switch."""
    survey = _survey(f.jaxpr, len(f.constants), signed)
    for hidden in survey.hidden:
        if hidden.differentiable:
            message = _HIDDEN.format(hidden.name, hidden.place)
            return up_to_order(0, message, carrier, f)
    for place in survey.unlocated:
        return up_to_order(1, _UNLOCATED.format(place, _MAX_KINKS), carrier, f)
    return carrier


_UNLOCATED = (
    "A second derivative would miss the movement of a kink in the state, at {}. No "
    "more than {} kinks are located, and none within a `while_loop`, `cummax` or the "
    "like. Use a smooth function, such as `softplus` for `relu`, or write the kink "
    "with `jnp.where`, which is always located."
)
_HIDDEN = (
    "The time or the state passes through a `{}` operation, at {}. It may make a jump "
    "that cannot be located, and a derivative would miss the movement of that jump. "
    "Write a loop as `jax.lax.scan`. If the operation makes no jump, give the function "
    "that holds it a `jax.custom_jvp` rule, or in a loop's test compare "
    "`jax.lax.stop_gradient(x)`."
)
