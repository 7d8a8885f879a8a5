"""Looks for a smooth pulse in time that a step's own samples of the field would miss.

Bounds on the field's shapes only say where to look: see `_structure/forcing.py`. The
verdict comes from the field itself, so a loose bound costs samples, and never steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.reductions import any_of, total
from .._core.rounding import ULPS
from .._core.trees import choose_lazily
from .._model.field import Field
from .._structure.forcing import Kind
from .search import FINEST_IN_TIME, first_change, hull

# Any method's own samples tell it about as much as the polynomial through these does.
_SEEN = np.linspace(0, 1, 5)
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_SEEN))
# A stretch of time is resolved if no shape changes by more than this share of its size.
_RESOLVED = 1 / 2
# The field may differ from that polynomial by this share of what the samples show. An
# error as small as that is the method's to judge.
_MISFIT = 1e-3
# Nothing else judges a fixed step, so one that barely resolves a pulse is held to a
# tolerance. That is so if any shape but a wave changes by the first of these shares in
# a quarter of the step, or once the step has been halved, if any does by the second.
_COARSE, _FINE = _RESOLVED / 8, _RESOLVED / 128
# It is also so if a shape peaks within the step, this many times higher than at an end.
_PROMINENT = 1.1


class _Sizes(NamedTuple):
    """What changes in each shape are measured against, in one step."""

    of_fronts: Float[Array, " shapes"]
    of_peaks: Float[Array, " shapes"]
    relative: np.ndarray

    def unresolved(self, bounds: Array, ends: Array) -> Array:
        """Given the `bounds` over a stretch, and the values at its `ends`."""
        (low, high), (lowest, highest) = bounds, hull(ends)
        seen = jnp.where(self.relative, jnp.maximum(abs(lowest), abs(highest)), 0)
        unseen = jnp.maximum(high - highest, lowest - low)
        peaks = unseen > _RESOLVED * jnp.maximum(self.of_peaks, seen)
        return peaks | self.steep(bounds, _RESOLVED)

    def steep(self, bounds: Array, share: Array | float) -> Array:
        return bounds[1] - bounds[0] > share * self.of_fronts


def first_unseen(
    field: Field,
    t: Float[Array, ""],
    h: Float[Array, ""],
    y: Float[Array, " states"],
    allowed: Float[Array, " states"],
    halved: Bool[Array, ""] | bool | None = None,
) -> Float[Array, ""] | None:
    """How far into a step it has missed more than is `allowed`, or else infinity.

    It is `None` if the field can make no pulse. A fixed step says if it was `halved`.
    """
    if field.horizon is None or (forcing := field.forcing) is None:
        return None
    field, t, h, y, allowed = lax.stop_gradient((field, t, h, y, allowed))
    assert field.horizon is not None
    time = lambda s: field.clipped(t + s * h)
    bounds = lambda times: field.shape_bounds(hull(times), y)
    wave, never = forcing.kinds == Kind.WAVE, jnp.full_like(h, jnp.inf)
    unit = wave | (forcing.kinds == Kind.FRONT)
    coarsest = np.where(wave | (halved is None), _RESOLVED, _COARSE)
    spacing = field.horizon.spacing / jnp.abs(h)
    unsampled = lambda share: (share > spacing) & (not forcing.bounded)

    def examine_quarters() -> Array:
        seen = time(jnp.asarray(_SEEN, h.dtype))
        points = jnp.concatenate([seen, field.horizon.ends])  # pyright: ignore
        pairs = jnp.append(seen[:-1], points), jnp.append(seen[1:], points)
        quarters, values = jnp.split(lax.map(bounds, jnp.stack(pairs, 1)), [4])
        quarters, values = quarters.swapaxes(0, 1), values[:, 0]
        most = lambda x: jnp.where(jnp.isnan(x), 0, abs(x)).max(axis=0, initial=0)
        of_fronts = jnp.maximum(most(values), most(most(quarters)))
        of_fronts = jnp.where(forcing.kinds == Kind.PEAK, jnp.inf, of_fronts)
        of_peaks = most(values[: len(_SEEN)])
        of_fronts, of_peaks = (jnp.where(unit, 1, x) for x in (of_fronts, of_peaks))
        sizes = _Sizes(of_fronts, of_peaks, relative=~unit)
        ends = jnp.stack([values[:4], values[1:5]])
        doubtful = any_of(sizes.unresolved(quarters, ends)) | unsampled(1 / 4)
        refining = jnp.asarray(False)
        if halved is not None:
            top, (least, outer) = values[1:4].max(axis=0), hull(values[0:5:4])
            peaks = (top > outer) & (top > _PROMINENT * abs(least)) & ~unit
            share = jnp.where(halved, _FINE, coarsest)
            refining = any_of(peaks | sizes.steep(quarters, share))
        search = lambda: search_step(seen, sizes, refining)
        return choose_lazily(doubtful | refining, search, never)

    def search_step(seen: Array, sizes: _Sizes, refining: Array) -> Array:
        f, length = lax.map(lambda t: field.sample(t, y), seen), abs(h).astype(y.dtype)
        weights = jnp.asarray(_TO_COEFFICIENTS, y.dtype)[..., None]
        coefficients, (low, high) = total(weights * (f - f[0]), axis=1), hull(f)
        noise = ULPS * field.layout.eps * jnp.maximum(abs(low), abs(high))

        def examine(a: Array, b: Array) -> tuple[Array, Array]:
            first, last = time(a), time(b)
            pairs = jnp.array([[first, last], [first, first], [last, last]])
            found = lax.map(bounds, pairs)
            unresolved = any_of(sizes.unresolved(found[0], found[1:, 0]))
            expected = f[0]
            for power, row in enumerate(jnp.unstack(coefficients)[::-1]):
                expected += row * b.astype(y.dtype) ** power
            surprise = abs(field.sample(last, y) - expected)
            surprise -= _MISFIT * (high - low) + noise
            missed = surprise * length * (b - a).astype(y.dtype) > allowed
            return ~unresolved & ~unsampled(b - a), any_of(missed)

        start, end = jnp.zeros_like(h), jnp.ones_like(h)
        found = first_change(examine, start, end, FINEST_IN_TIME, spacing, locate=False)
        # This is about the error of a rule of order 2, such as the paper's.
        bends = length * (abs(jnp.diff(f, 2, axis=0)).max(axis=0) - noise)
        return jnp.where(refining & any_of(bends > allowed), 1, found)

    # In most steps every shape barely moves, which one look shows.
    low, high = bounds(time(jnp.array([0, 1], h.dtype)))
    size = jnp.where(unit, 1, jnp.minimum(abs(low), abs(high)))
    moves = any_of(high - low > coarsest * size) | unsampled(1 / 4)
    moves |= False if halved is None else halved
    return choose_lazily(moves & (h != 0), examine_quarters, never)
