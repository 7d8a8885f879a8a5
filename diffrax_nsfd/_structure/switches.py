"""A field's switches, and the programs that read and lock them."""

import dataclasses
import functools as ft
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .analysis import NO_FORWARD_MODE
from .intervals import Interval, bound
from .locking import MAY_SWITCH, Locker
from .rewriting import Rewritten, Source, Tagged, retrace, tag_inputs
from .sites import Site
from .tracing import CACHED_PROGRAMS, Traced, equations, variables


@dataclasses.dataclass(frozen=True, eq=False)
class Switches:
    """Each program takes the field's constants, the kept knots, a mode, `t` and `y`."""

    sites: tuple[Site, ...]
    timed: bool  # Whether the field depends on time even with its mode locked.
    kept_shape: tuple[int, int]
    field: Rewritten
    own_mode: Rewritten  # The mode that the field takes if nothing is locked.
    outcomes: Rewritten  # See `Reading`, for these and for the levels.
    levels: Rewritten
    bounds: Rewritten  # On the outcomes. Its `t` and `y` each stack two bounds.
    knots_to_keep: Rewritten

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
        *constants, _kept, _mode, _t, _y = inputs
        return [v in read for v in constants]

    @ft.cached_property
    def levels_have_forward_mode(self) -> bool:
        names = {eqn.primitive.name for eqn in equations(self.levels.program.jaxpr)}
        return not names & NO_FORWARD_MODE


def _pruned(rewritten: Rewritten, effects: bool = False) -> Rewritten:
    """Without the work that the result does not need. Only the field keeps effects."""
    jaxpr = rewritten.program.jaxpr
    needed, eqns = set(variables(jaxpr.outvars)), []
    for eqn in reversed(jaxpr.eqns):
        if needed.intersection(eqn.outvars) or (effects and eqn.effects):
            eqns.append(eqn)
            needed.update(variables(eqn.invars))
    program = Traced(jaxpr.replace(eqns=eqns[::-1]), rewritten.program.constants)
    return Rewritten(program)


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _find(jaxpr: Any, count: int, signed: bool, max_knots: int) -> Switches | None:
    if not any(eqn.primitive.name in MAY_SWITCH for eqn in equations(jaxpr)):
        return None
    avals = [v.aval for v in jaxpr.invars]

    def run(locker: Locker, inputs: tuple) -> Tagged:
        def with_sign(x: Tagged) -> Tagged:
            population = Source.STATE in x.source and not signed
            sign = Source.NONE if population else Source.SIGNED
            return Tagged(x.array, x.source | sign | Source.NONZERO)

        return locker.run(jaxpr, list(map(with_sign, tag_inputs(inputs, count))))[0]

    survey, found = Locker(None, None, max_knots), []
    jax.make_jaxpr(lambda *inputs: found.append(run(survey, inputs).source))(*avals)
    size = sum(x.size for x in survey.sites)
    kept_shape = len(survey.chosen), max_knots
    if size == 0:
        return None
    kept = jax.ShapeDtypeStruct(kept_shape, jnp.int32)
    fixed = [*avals[:count], kept, jax.ShapeDtypeStruct((size,), survey.dtype)]

    def program(
        result: Callable[[Locker], Array] | None, locked: bool = True
    ) -> Rewritten:
        def function(*inputs: Array) -> Array:
            kept, mode = inputs[count : count + 2]
            locker = Locker(mode if locked else None, kept, max_knots, result is None)
            out = run(locker, inputs[:count] + inputs[count + 2 :])
            return out.array if result is None else result(locker)

        return _pruned(retrace(function, fixed + avals[count:]), effects=result is None)

    outcomes = program(lambda locker: locker.reading.outcome)

    def bounds(*inputs: Array) -> Array:
        varying = [Interval(*x) for x in inputs[len(fixed) :]]
        constants = *outcomes.program.constants, *inputs[: len(fixed)]
        return jnp.stack(bound(outcomes.program.jaxpr, constants, varying))

    pairs = [jax.ShapeDtypeStruct((2, *x.shape), x.dtype) for x in avals[count:]]
    return Switches(
        sites=tuple(survey.sites),
        timed=Source.TIME in found[0],
        kept_shape=kept_shape,
        field=program(None),
        own_mode=program(lambda locker: locker.reading.outcome, locked=False),
        outcomes=outcomes,
        levels=program(lambda locker: jnp.stack(locker.reading[1:])),
        bounds=retrace(bounds, fixed + pairs),
        knots_to_keep=program(
            lambda x: jnp.array(x.chosen, jnp.int32).reshape(kept_shape), locked=False
        ),
    )


def find_switches(f: Traced, signed: bool, max_knots: int) -> Switches | None:
    """For a function of `t` and some states. Unless `signed`, none of them is negative.

    A table of data switches at no more than `max_knots` of its knots.
    """
    return _find(f.jaxpr, len(f.constants), signed, max_knots)
