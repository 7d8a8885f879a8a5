"""A field's switches, and the programs that read and lock them."""

import dataclasses
import functools as ft
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core.private import nondifferentiable
from .analysis import NO_FORWARD_MODE
from .continuity import SWITCHING, may_jump_unseen
from .intervals import Bounder, Interval
from .locking import Hidden, Locker, Site
from .operations import CALLBACKS, equations, name_of, names_in
from .rewriting import Rewritten, Source, Tagged, pruned, retrace, tag_inputs
from .tracing import CACHED_PROGRAMS, Traced, variables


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


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _survey(jaxpr: Any, count: int, signed: bool) -> _Survey:
    suspect = lambda eqn: name_of(eqn) in SWITCHING | CALLBACKS or may_jump_unseen(eqn)
    if not any(map(suspect, equations(jaxpr))):
        return _Survey()
    locker = Locker(None)
    run = lambda *inputs: _run(locker, jaxpr, inputs, count, signed).array
    jax.make_jaxpr(run)(*(v.aval for v in jaxpr.invars))
    return _Survey(tuple(locker.sites), tuple(locker.hidden))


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
            locker = Locker(mode if locked else None, result is None)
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
    for hidden in find_hidden(f, signed):
        if hidden.differentiable:
            message = _HIDDEN.format(hidden.name, hidden.place)
            return nondifferentiable((f, carrier), msg=message)[1]
    return carrier


_HIDDEN = (
    "The time or the state passes through a `{}` operation, at {}. It may make a jump "
    "that cannot be located, and a derivative would miss the movement of that jump. "
    "Write a loop as `jax.lax.scan`. If the operation makes no jump, give the function "
    "that holds it a `jax.custom_jvp` rule, or in a loop's test compare "
    "`jax.lax.stop_gradient(x)`."
)
