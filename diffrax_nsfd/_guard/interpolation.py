"""Dense output that cannot leave the domain."""

from typing import Any, NamedTuple

import diffrax as dfx
import jax.numpy as jnp
import jax.tree_util as jtu
from jax import lax
from jaxtyping import Array, PyTree

from .._core.instants import shortest_step
from .._core.layout import Layout
from .._core.promotion import standard_promotion
from .._core.reductions import total
from .._core.trees import choose_lazily
from .bezier import Curve, chord_points, monotone_value_at
from .pieces import Pieces, clip_value

# Every fixed step returns room for its knots, so a large state gets fewer.
_KNOTS, _KNOTS_IF_LARGE, _LARGE_STATE = 9, 5, 4096
# In units of the knots' spacing: far above rounding, and too little to matter.
_KNOT_TOLERANCE = 1e-3


class Knots(NamedTuple):
    """Points passed within a divided step, at increasing fractions of it.

    The fractions are all zero if the step was not divided.
    """

    fractions: Array
    states: Array
    # For the stretch that ends at each, the inner Bézier control points, if any.
    controls: Array

    @classmethod
    def starting_at(cls, y0: Array, inner_controls: int) -> "Knots":
        count = _KNOTS if y0.size <= _LARGE_STATE else _KNOTS_IF_LARGE
        controls = jnp.tile(y0, (count, inner_controls, 1))
        return cls(jnp.zeros(count, y0.dtype), jnp.tile(y0, (count, 1)), controls)

    def record(
        self, fraction: Array, y: Array, controls: Array | None, accepted: Array
    ) -> "Knots":
        """Each knot ends up as the last point at or before its even spacing.

        A stretch of one substep keeps that substep's curve, and any other is a chord.
        """
        slots = jnp.arange(len(self.fractions), dtype=y.dtype)
        ahead = slots >= fraction * (len(slots) - 1) - _KNOT_TOLERANCE
        overwrite = accepted & ahead & (slots > 0)
        curves = self.controls
        if controls is not None:
            before = jnp.sum(~ahead | (slots == 0)) - 1
            single = self.fractions[before] == self.fractions[-1]
            chord = jnp.stack(chord_points(self.states[before], y, len(controls)))
            curve = jnp.where(single, controls, chord)
            curves = jnp.where(overwrite[:, None, None], curve, curves)
        return Knots(
            jnp.where(overwrite, fraction, self.fractions),
            jnp.where(overwrite[:, None], y, self.states),
            curves,
        )

    def at(self, s: Array) -> Curve:
        """The stretch that holds the fraction `s` of the step."""
        passed = total((self.fractions < s).astype(jnp.int32))
        right = jnp.clip(passed, 1, len(self.fractions) - 1)
        start, end = self.fractions[right - 1], self.fractions[right]
        along = (s - start) / jnp.where(end > start, end - start, 1)
        controls = self.controls[right] if self.controls.size else ()
        points = [self.states[right - 1], *controls, self.states[right]]
        return points, _within_unit_interval(along)


class ConvexInterpolation(dfx.AbstractLocalInterpolation):
    """A Bézier curve over a whole step, or between each two knots of a divided one.

    Every value is a convex combination of points that lie in the domain and have the
    step's linear invariants, so it does too.
    """

    t0: Any
    t1: Any
    y0: Array
    y1: Array
    controls: Array | None
    knots: Knots | None
    layout: Layout
    # Given for a field that switches. Its derivatives are those at fixed times.
    pieces: Pieces | None = None

    @standard_promotion()
    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> PyTree[Array]:
        if t1 is not None:
            return jtu.tree_map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        start, end = self.t0, self.t1
        if self.pieces is not None:
            start, end = lax.stop_gradient((start, end))
        span = jnp.where(end == start, 1, end - start)
        s = ((t0 - start) / span).astype(self.y0.dtype)
        # In a batch, the saved times are shared. The NaN of a member that has failed
        # must not reach their gradient.
        s = jnp.where(jnp.all(jnp.isfinite(self.y0)), s, lax.stop_gradient(s))
        # Times can round to just outside the step, and the weights must stay positive.
        s = _within_unit_interval(s) if self.pieces is None else clip_value(s)
        controls = () if self.controls is None else self.controls
        curve: Curve = [self.y0, *controls, self.y1], s
        # Looking a part up is slow in a batch, and most steps are whole.
        if (knots := self.knots) is not None:
            curve = choose_lazily(knots.fractions[-1] > 0, lambda: knots.at(s), curve)
        if (pieces := self.pieces) is None:
            return self.layout.unflatten(monotone_value_at(*curve))
        rounding = shortest_step(jnp.asarray(t0, span.dtype)) / span
        piece = lambda: pieces.at(s, rounding.astype(s.dtype))
        y = monotone_value_at(*choose_lazily(pieces.used > 0, piece, curve))
        at_start = (pieces.used > 0) & ~(s > 0)
        y = jnp.where(at_start, self.y0 + pieces.first_slope * s, y)
        return self.layout.unflatten(y)


def _within_unit_interval(s: Array) -> Array:
    # Unlike `clip`, this keeps the whole derivative at 0 and at 1.
    return jnp.where(s < 0, 0, jnp.where(s > 1, 1, s))
