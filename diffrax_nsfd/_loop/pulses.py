"""Looks for a smooth pulse in time that a step's own samples of the field would miss.

Bounds on the field's shapes only say where to look: see `_program/forcing.py`. The
verdict comes from the field itself, so a loose bound costs samples, and never steps.
"""

import dataclasses
import functools as ft
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.instants import NEAR_SHORTEST, shortest_step
from .._core.reductions import any_of, total
from .._core.rounding import ULPS
from .._core.trees import choose_lazily
from .._problem.field import Field
from .._problem.modes import Horizon
from .._program.forcing import Forcing, Kind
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
# The base of a low power may change by this many times its least value in one step,
# unless that step is less than this share of the span.
_BASE_CHANGE, _NEGLIGIBLE_STEP = 2, 1e-7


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


class _Examination(NamedTuple):
    """Of one step, with the state held at `y`. It looks closer only where it must."""

    field: Field
    forcing: Forcing
    horizon: Horizon
    t: Float[Array, ""]
    h: Float[Array, ""]
    y: Float[Array, " states"]
    allowed: Float[Array, " states"]
    halved: Bool[Array, ""] | bool | None

    @property
    def _unit(self) -> np.ndarray:
        return np.isin(self.forcing.kinds, [Kind.FRONT, Kind.WAVE])

    @property
    def _coarsest(self) -> np.ndarray:
        lenient = (self.forcing.kinds == Kind.WAVE) | (self.halved is None)
        return np.where(lenient, _RESOLVED, _COARSE)

    @property
    def _never(self) -> Array:
        return jnp.full_like(self.h, jnp.inf)

    @property
    def _spacing(self) -> Array:
        return self.horizon.spacing / abs(self.h)

    def _needs_samples(self, share: Array | float) -> Array:
        return (share > self._spacing) & (not self.forcing.bounded)

    def _time(self, share: Array) -> Array:
        return self.field.clipped(self.t + share * self.h)

    def _bounds(self, times: Array) -> Array:
        bounds = self.field.shape_bounds(hull(times), self.y)
        return jnp.where(self.forcing.kinds == Kind.BASE, 0, bounds)

    def as_a_whole(self) -> Array:
        """In most steps every shape barely moves, which one look shows."""
        low, high = self._bounds(self._time(jnp.array([0, 1], self.h.dtype)))
        size = jnp.where(self._unit, 1, jnp.minimum(abs(low), abs(high)))
        moves = any_of(high - low > self._coarsest * size) | self._needs_samples(1 / 4)
        moves |= False if self.halved is None else self.halved
        return choose_lazily(moves & (self.h != 0), self._by_quarters, self._never)

    def _by_quarters(self) -> Array:
        seen = self._time(jnp.asarray(_SEEN, self.h.dtype))
        # A front is measured against its whole height, which the solve's ends show.
        points = jnp.concatenate([seen, self.horizon.ends])
        pairs = jnp.append(seen[:-1], points), jnp.append(seen[1:], points)
        quarters, values = jnp.split(lax.map(self._bounds, jnp.stack(pairs, 1)), [4])
        quarters, values = quarters.swapaxes(0, 1), values[:, 0]
        sizes = self._sizes(quarters, values)
        doubtful = sizes.unresolved(quarters, jnp.stack([values[:4], values[1:5]]))
        doubtful = any_of(doubtful) | self._needs_samples(1 / 4)
        refining = jnp.asarray(False)
        if self.halved is not None:
            top, (least, outer) = values[1:4].max(axis=0), hull(values[0:5:4])
            peaks = (top > outer) & (top > _PROMINENT * abs(least)) & ~self._unit
            # Waves make a pulse only by way of some other shape.
            only_waves = np.all(self.forcing.kinds == Kind.WAVE)
            share = jnp.where(self.halved & ~only_waves, _FINE, self._coarsest)
            refining = any_of(peaks | sizes.steep(quarters, share))
        search = lambda: self._by_samples(seen, sizes, refining)
        return choose_lazily(doubtful | refining, search, self._never)

    def _sizes(self, quarters: Array, values: Array) -> _Sizes:
        most = lambda x: jnp.where(jnp.isnan(x), 0, abs(x)).max(axis=0, initial=0)
        of_fronts = jnp.maximum(most(values), most(most(quarters)))
        of_fronts = jnp.where(self.forcing.kinds == Kind.PEAK, jnp.inf, of_fronts)
        return _Sizes(
            of_fronts=jnp.where(self._unit, 1, of_fronts),
            of_peaks=jnp.where(self._unit, 1, most(values[: len(_SEEN)])),
            relative=~self._unit,
        )

    def _by_samples(self, seen: Array, sizes: _Sizes, refining: Array) -> Array:
        # The times here are those that the field reads, with its origin in them.
        field = dataclasses.replace(self.field, origin=None)
        y, length = self.y, abs(self.h).astype(self.y.dtype)
        f = lax.map(lambda t: field.sample(t, y), seen)
        weights = jnp.asarray(_TO_COEFFICIENTS, y.dtype)[..., None]
        coefficients, (low, high) = total(weights * (f - f[0]), axis=1), hull(f)
        noise = ULPS * field.layout.eps * jnp.maximum(abs(low), abs(high))

        def examine(a: Array, b: Array) -> tuple[Array, Array]:
            first, last = self._time(a), self._time(b)
            pairs = jnp.array([[first, last], [first, first], [last, last]])
            found = lax.map(self._bounds, pairs)
            unresolved = any_of(sizes.unresolved(found[0], found[1:, 0]))
            horner = lambda value, row: value * b.astype(y.dtype) + row
            expected = f[0] + ft.reduce(horner, jnp.unstack(coefficients))
            surprise = abs(field.sample(last, y) - expected)
            surprise -= _MISFIT * (high - low) + noise
            missed = surprise * length * (b - a).astype(y.dtype) > self.allowed
            return ~unresolved & ~self._needs_samples(b - a), any_of(missed)

        span = jnp.zeros_like(self.h), jnp.ones_like(self.h)
        found = first_change(
            examine, *span, FINEST_IN_TIME, self._spacing, locate=False
        )
        # This is about the error of a rule of order 2, such as the paper's.
        bends = length * (abs(jnp.diff(f, 2, axis=0)).max(axis=0) - noise)
        return jnp.where(refining & any_of(bends > self.allowed), 1, found)


def onset_ratio(field: Field, t: Array, h: Array, y: Array) -> Array | None:
    """A step's length, over the longest that resolves a power of time near its zero.

    The values need not show that zero, as those of `t**0` do not.
    """
    forcing, horizon = field.forcing, field.horizon
    if horizon is None or forcing is None or Kind.BASE not in forcing.kinds:
        return None
    field, t, h, y = lax.stop_gradient((field, t, h, y))
    times = hull(field.clipped(jnp.stack([t, t + h])))
    low, high = field.shape_bounds(times, y)[:, forcing.kinds == Kind.BASE]
    change = jnp.max(jnp.where((low >= 0) & (high > low), high / low - 1, 0))
    shortest = _NEGLIGIBLE_STEP * abs(horizon.ends[1] - horizon.ends[0])
    shortest += NEAR_SHORTEST * shortest_step(times[1])
    return jnp.minimum(change / _BASE_CHANGE, abs(h) / shortest).astype(y.dtype)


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
    if (horizon := field.horizon) is None or (forcing := field.forcing) is None:
        return None
    field, t, h, y, allowed = lax.stop_gradient((field, t, h, y, allowed))
    return _Examination(field, forcing, horizon, t, h, y, allowed, halved).as_a_whole()
