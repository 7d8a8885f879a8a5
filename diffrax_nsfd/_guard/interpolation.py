"""Dense output that cannot leave the domain."""

from typing import Any, NamedTuple

import diffrax as dfx
import jax.numpy as jnp
import jax.tree_util as jtu
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core.instants import shortest_step
from .._core.layout import Layout
from .._core.private import standard_promotion
from .._core.reductions import total
from .._core.trees import choose_lazily
from .bezier import Curve, chord_points, monotone_value_at


class SplineSlot(NamedTuple):
    """Where in a `Spline` a piece goes."""

    number: Int[Array, ""]
    joins: Bool[Array, ""]  # Whether it makes one chord with what is there.

    def filled(
        self, curves: Array, points: Array, wanted: Array | bool = True
    ) -> Array:
        y0, y1 = curves[self.number, 0], points[-1]
        chord = jnp.stack([y0, *chord_points(y0, y1, len(points) - 2), y1])
        here = wanted & (jnp.arange(len(curves)) == self.number)
        return jnp.where(
            here[:, None, None], jnp.where(self.joins, chord, points), curves
        )


class Spline(NamedTuple):
    """A Bézier curve for each stretch of a divided step.

    Neighbours meet in value. But the derivative of the state with respect to a
    parameter jumps at a switch, so each keeps both of its own ends.
    """

    used: Int[Array, ""]  # How many. It is zero if the step was not divided.
    ends: Float[Array, " slots"]  # As fractions of the step.
    curves: Float[Array, "slots points states"]

    @classmethod
    def empty(cls, y: Array, slots: int, degree: int) -> "Spline":
        curves = jnp.zeros((slots, degree + 1, y.size), y.dtype)
        return cls(jnp.int32(0), jnp.zeros(slots, y.dtype), curves)

    def _start(self, index: Array) -> Array:
        return jnp.where(index > 0, self.ends[jnp.maximum(index - 1, 0)], 0)

    def slot_for(self, end: Array, shares: Array) -> SplineSlot:
        """A piece that `shares` joins the last, if the two are short enough."""
        slots, last = len(self.ends), jnp.maximum(self.used - 1, 0)
        short = shares & (self.used > 0) & (end - self._start(last) < 2 / (slots + 2))
        joins = short | (self.used == slots)
        return SplineSlot(jnp.where(joins, last, self.used), joins)

    def adding(
        self, slot: SplineSlot, end: Array, points: Array, wanted: Array
    ) -> "Spline":
        here = wanted & (jnp.arange(len(self.ends)) == slot.number)
        return Spline(
            used=jnp.where(wanted, slot.number + 1, self.used),
            ends=jnp.where(here, end, self.ends),
            curves=slot.filled(self.curves, points, wanted),
        )

    def at(self, s: Array, rounding: Array) -> Curve:
        """The curve that holds the fraction `s` of the step.

        A time within `rounding` of a switch counts as being before it.
        """
        inner = jnp.arange(len(self.ends)) < self.used - 1
        index = total(((self.ends + rounding < s) & inner).astype(jnp.int32))
        start, end = self._start(index), self.ends[index]
        along = clip_value((s - start) / jnp.where(end > start, end - start, 1))
        return list(jnp.unstack(self.curves[index])), along


class ConvexInterpolation(dfx.AbstractLocalInterpolation):
    """A Bézier curve over a whole step, or over each stretch of a divided one.

    Every value is a convex combination of points that lie in the domain and have the
    step's linear invariants, so it does too.
    """

    t0: Any
    t1: Any
    y0: Array
    y1: Array
    controls: Array | None
    spline: Spline | None
    layout: Layout
    # Given for a field that switches, whose derivatives are those at fixed times. It is
    # `h f` as it was before any switch at the very start.
    first_slope: Array | None = None

    @standard_promotion()
    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> PyTree[Array]:
        if t1 is not None:
            return jtu.tree_map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        start, end, switches = self.t0, self.t1, self.first_slope is not None
        if switches:
            start, end = lax.stop_gradient((start, end))
        span = jnp.where(end == start, 1, end - start)
        s = ((t0 - start) / span).astype(self.y0.dtype)
        # In a batch, the saved times are shared. The NaN of a member that has failed
        # must not reach their gradient.
        s = jnp.where(jnp.all(jnp.isfinite(self.y0)), s, lax.stop_gradient(s))
        # Times can round to just outside the step, and the weights must stay positive.
        s, controls = clip_value(s), () if self.controls is None else self.controls
        curve: Curve = [self.y0, *controls, self.y1], s
        if (spline := self.spline) is None:
            return self.layout.unflatten(monotone_value_at(*curve))
        rounding = shortest_step(jnp.asarray(t0, span.dtype)) / span * switches
        part = lambda: spline.at(s, lax.stop_gradient(rounding).astype(s.dtype))
        # Looking a part up is slow in a batch, and most steps are whole.
        y = monotone_value_at(*choose_lazily(spline.used > 0, part, curve))
        if self.first_slope is not None:
            y = jnp.where(
                (spline.used > 0) & ~(s > 0), self.y0 + self.first_slope * s, y
            )
        return self.layout.unflatten(y)


def clip_value(s: Array) -> Array:
    """Brings `s` into [0, 1], and leaves its derivative as it is."""
    fixed = lax.stop_gradient(s)
    return jnp.clip(fixed, 0, 1) + jnp.where(jnp.isfinite(fixed), s - fixed, 0)
