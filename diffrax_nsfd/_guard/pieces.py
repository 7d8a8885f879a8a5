"""The dense output of a step in a field that switches."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.reductions import total
from .bezier import chord_points, value_at

# Every step returns room for this many curves.
MAX_PIECES = 12


class Pieces(NamedTuple):
    """A Bézier curve for each stretch of a divided step.

    Neighbours meet in value. But the derivative of the state with respect to a
    parameter jumps at a switch, so each keeps both of its own ends.
    """

    count: Array  # Zero if the step was not divided.
    ends: Array  # As fractions of the step.
    points: Array
    first_slope: Array  # `h f` as it was before any switch at the very start.

    @classmethod
    def empty(cls, first_slope: Array, degree: int) -> "Pieces":
        points = jnp.zeros(
            (MAX_PIECES, degree + 1, first_slope.size), first_slope.dtype
        )
        ends = jnp.zeros(MAX_PIECES, first_slope.dtype)
        return cls(jnp.int32(0), ends, points, first_slope)

    def _start(self, index: Array) -> Array:
        return jnp.where(index > 0, self.ends[jnp.maximum(index - 1, 0)], 0)

    def record(
        self, end: Array, points: Array, accepted: Array, finest: Array
    ) -> "Pieces":
        """A stretch that makes less than `finest` with the last joins it, as a chord."""
        last = jnp.maximum(self.count - 1, 0)
        short = (self.count > 0) & (end - self._start(last) < finest)
        joins = short | (self.count == MAX_PIECES)
        y0, y1 = self.points[last, 0], points[-1]
        chord = jnp.stack([y0, *chord_points(y0, y1, len(points) - 2), y1])
        index = jnp.where(joins, last, self.count)
        here = accepted & (jnp.arange(MAX_PIECES) == index)
        curve = jnp.where(joins, chord, points)
        return self._replace(
            count=jnp.where(accepted, index + 1, self.count),
            ends=jnp.where(here, end, self.ends),
            points=jnp.where(here[:, None, None], curve, self.points),
        )

    def evaluate(self, y0: Array, s: Array, rounding: Array) -> Array:
        """A time within `rounding` of a switch counts as before it."""
        passed = (self.ends + rounding < s) & (jnp.arange(MAX_PIECES) < self.count - 1)
        index = total(passed.astype(jnp.int32))
        start, end = self._start(index), self.ends[index]
        along = clip_value((s - start) / jnp.where(end > start, end - start, 1))
        y = value_at(jnp.unstack(self.points[index]), along)
        return jnp.where(s > 0, y, y0 + self.first_slope * s)


def clip_value(s: Array) -> Array:
    """Brings `s` into [0, 1], and leaves its derivative as it is."""
    fixed = lax.stop_gradient(s)
    return jnp.clip(fixed, 0, 1) + jnp.where(jnp.isfinite(fixed), s - fixed, 0)
