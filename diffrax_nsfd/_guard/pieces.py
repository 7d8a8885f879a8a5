"""The dense output of a step in a field that switches."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.reductions import total
from .bezier import Curve, chord_points

# Every step returns room for this many curves.
MAX_PIECES = 12


class Pieces(NamedTuple):
    """A Bézier curve for each stretch of a divided step.

    Neighbours meet in value. But the derivative of the state with respect to a
    parameter jumps at a switch, so each keeps both of its own ends.
    """

    used: Array  # How many. It is zero if the step was not divided.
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
        """Adds a curve. Two that together are shorter than `finest` become a chord."""
        last = jnp.maximum(self.used - 1, 0)
        short = (self.used > 0) & (end - self._start(last) < finest)
        joins = short | (self.used == MAX_PIECES)
        y0, y1 = self.points[last, 0], points[-1]
        chord = jnp.stack([y0, *chord_points(y0, y1, len(points) - 2), y1])
        index = jnp.where(joins, last, self.used)
        here = accepted & (jnp.arange(MAX_PIECES) == index)
        curve = jnp.where(joins, chord, points)
        return self._replace(
            used=jnp.where(accepted, index + 1, self.used),
            ends=jnp.where(here, end, self.ends),
            points=jnp.where(here[:, None, None], curve, self.points),
        )

    def at(self, s: Array, rounding: Array) -> Curve:
        """The piece that holds the fraction `s` of the step.

        A time within `rounding` of a switch counts as being before it.
        """
        passed = (self.ends + rounding < s) & (jnp.arange(MAX_PIECES) < self.used - 1)
        index = total(passed.astype(jnp.int32))
        start, end = self._start(index), self.ends[index]
        along = clip_value((s - start) / jnp.where(end > start, end - start, 1))
        return list(jnp.unstack(self.points[index])), along


def clip_value(s: Array) -> Array:
    """Brings `s` into [0, 1], and leaves its derivative as it is."""
    fixed = lax.stop_gradient(s)
    return jnp.clip(fixed, 0, 1) + jnp.where(jnp.isfinite(fixed), s - fixed, 0)
