"""Gives a root the slope of its chord, in a step that takes its base to or from zero.

The slope of `u**0.3` is infinite at zero, so no step's few samples of it add up to the
change in the root. A derivative would then be wrong, however right the values were.
"""

import functools as ft
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._core.rounding import underflow
from .operations import CALLS, name_of, names_in
from .rewriting import (
    VARYING,
    Rewriter,
    Rewritten,
    Tagged,
    is_float,
    pruned,
    retrace,
    tag_inputs,
)
from .tables import sample
from .tracing import CACHED_PROGRAMS, Traced

_EXPONENTS = {"pow": None, "sqrt": 1 / 2, "cbrt": 1 / 3, "rsqrt": -1 / 2}
# A step's samples do follow the slope while the base changes by less than this factor.
_RESOLVED = 3
# Otherwise the base is kept above this share of its larger end. The derivative for the
# exponent has its logarithm, which one sample at zero would make huge.
_FLOOR = 1 / 64
# The slope differs from the chord's by at most this share, so that a stiff decay stays
# one throughout the step.
_BEND = 1 / 2
# A root has ended if its base has fallen to this share in one step.
_ENDED = 1e-4


class _Roots(Rewriter):
    """It notes each base. Given them at a step's `ends`, it puts in the chords."""

    def __init__(self, ends: Iterator[tuple[Array, Array]] | None = None):
        self.ends, self.bases, self.steep = ends, [], jnp.zeros(2, bool)

    def _root(self, eqn: Any, inputs: list[Tagged]) -> Sequence[Tagged]:
        (u, source), *rest = inputs
        exponent = rest[0].array if rest else _EXPONENTS[name_of(eqn)]
        known = not isinstance(exponent, jax.core.Tracer)
        smooth = known and np.all((exponent >= 1) | (np.mod(exponent, 1) == 0))
        if smooth or not source & VARYING or not is_float(eqn.outvars[0].aval):
            return self.default(eqn, inputs)
        self.bases.append(u)
        if self.ends is None:
            return self.default(eqn, inputs)
        fixed = lax.stop_gradient(u)
        first, last, exponent = lax.stop_gradient((*next(self.ends), exponent))
        low, high = jnp.minimum(first, last), jnp.maximum(first, last)
        least = underflow(u, float(jnp.finfo(u.dtype).eps))
        steep = (high > _RESOLVED * abs(low) + least) & (exponent >= 0) & (exponent < 1)
        self.steep |= jnp.stack(
            [jnp.any(steep), jnp.any(steep & (last < _ENDED * high))]
        )
        high = jnp.where(steep, high, 1)
        low = jnp.where(steep, jnp.maximum(low / high, 0), 0)
        chord = _chord(low, jnp.where(steep, exponent, 1), u / high, fixed / high)
        base = jnp.where(steep, jnp.maximum(fixed, _FLOOR * high), u)
        [root] = self.default(eqn, [Tagged(base, source), *rest])
        moved = root.array + jnp.where(steep, high**exponent * chord, 0).astype(u.dtype)
        return [root._replace(array=moved)]

    # What a loop or a branch holds cannot be taken out of it.
    rules = dict.fromkeys(CALLS, Rewriter.enter) | dict.fromkeys(_EXPONENTS, _root)


def _chord(low: Array, power: Array, x: Array, fixed: Array) -> Array:
    """Zero, with the slope of a parabola that meets `x**power` at `low` and at 1.

    It has the same area beneath it too, as far as `_BEND` allows.
    """
    width, start = 1 - low, low**power
    mean = (1 - low * start) / ((1 + power) * width)
    bend = jnp.minimum(6 * mean - 3 * (1 + start), _BEND * (1 - start))
    moved, middle = (x - fixed) / width, ((x + fixed) / 2 - low) / width
    return moved * (1 - start + bend * (1 - 2 * middle))


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _with_chords(jaxpr: Any, only_whether: bool = False) -> Rewritten | None:
    if names_in(jaxpr).isdisjoint(_EXPONENTS):
        return None
    *constants, t, y = (v.aval for v in jaxpr.invars)
    found = []

    def function(ends: list, constants: list, *point: Array) -> Array:
        run = lambda roots, *x: roots.run(jaxpr, tag_inputs(x, len(constants)))[0].array
        for end in ends:
            found.append(_Roots())
            run(found[-1], *constants, *end)
        roots = _Roots(zip(*(x.bases for x in found), strict=True))
        out = run(roots, *constants, *point)
        return roots.steep if only_whether else out

    program = retrace(function, [[(t, y)] * 2, constants, t, y])
    return pruned(program, not only_whether) if found[0].bases else None


def has_roots(f: Traced) -> bool:
    """Whether it may take a power below one, of the time or of the state."""
    return _with_chords(f.jaxpr) is not None


def needs_chords(f: Traced, ends: tuple[Array, ...]) -> Bool[Array, "2"]:
    """Whether any root does, and whether one does because it ends in this step."""
    assert (program := _with_chords(f.jaxpr, only_whether=True)) is not None
    return sample(program.of((*ends, *f.constants)), *ends[:2])


def with_chords(f: Traced, ends: tuple[Array, ...] | None) -> Traced:
    """For a step whose `ends` are a time and a state, and then another of each."""
    if ends is None or (rewritten := _with_chords(f.jaxpr)) is None:
        return f
    return rewritten.of((*ends, *f.constants))
