"""A domain with its numbers filled in, and the tests that keep a step inside it."""

import functools as ft
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.private import unvmap_any
from .._core.reductions import FEW_STATES, any_of, inner, largest, total
from .._core.rounding import ULPS, round_to

# A decaying state overshoots zero only in a step so long that it should have fallen by
# e² or more. So it is put back at no more than this fraction of its start.
_DECAY_IF_OVERSHOT = 1 / 8


class Faces(NamedTuple):
    """Something for each face of the domain: at zero, at a cap, or at `upper`."""

    states: Array
    caps: Array
    uppers: Array | None = None

    def joined(self) -> Array:
        return jnp.hstack([x for x in self if x is not None])


class Trends(NamedTuple):
    """The states that the field has never been seen to lower, and never to raise."""

    rising: Array
    falling: Array

    def consistent_with(self, rates: Array, among: Array | bool = True) -> "Trends":
        """Less the states that some row of `rates` moves the other way."""
        seen = lambda signs: among & ft.reduce(jnp.logical_or, jnp.unstack(signs))
        return Trends(self.rising & ~seen(rates < 0), self.falling & ~seen(rates > 0))


def _excess(room: Array, used: Array, noise: Array) -> Array:
    """The fraction of `used` that is beyond `room`, unless that is just `noise`."""
    blocked = used > room + noise
    return jnp.where(blocked, used - room, 0) / jnp.where(blocked, used, 1)


def _worst_cap(weights: Array, sizes: Array) -> Array:
    """For each state, the largest of the `sizes` of the caps that it is under."""
    return jax.vmap(largest)(jnp.where(weights.T > 0, sizes, 0))


class Region(eqx.Module):
    """`y >= 0` but where `signed`, `y <= upper` and `weights @ y <= bounds`."""

    weights: Array
    bounds: Array
    eps: float = eqx.field(static=True)
    enforced: Array  # False backwards in time, where the domain is not invariant.
    signed: Array | None = None
    upper: Array | None = None
    trends: Trends | None = None  # Set only within a solve. See `_guard/trends.py`.

    @property
    def extent(self) -> Array:
        """The most that each state could be, if it were alone."""
        capped = 1 / _worst_cap(self.weights, self.weights.T / jnp.abs(self.bounds))
        return capped if self.upper is None else jnp.minimum(capped, abs(self.upper))

    @property
    def cap_tolerance(self) -> float:
        """The relative amount by which a rounded total may pass its bound."""
        return self.eps * (4 * ULPS + math.isqrt(self.weights.shape[1]))

    def totals(self, y: Array) -> Array:
        if y.shape[-1] > FEW_STATES:
            # XLA would fuse a transpose into the product, and make it ten times slower.
            return inner(y, self.weights)
        return total(self.weights * y[..., None, :])

    def unsigned(self, condition: Array) -> Array:
        """`condition`, for the states that must not be negative."""
        return condition if self.signed is None else condition & ~self.signed

    def above(self, y: Array, slack: Array | float = 0) -> Array | None:
        """The states that are beyond `upper`, if there is one."""
        return None if self.upper is None else ~(y <= self.upper + slack)

    def at_upper(self, y: Array, condition: Array) -> Array | None:
        return None if self.upper is None else (y >= self.upper) & condition

    def if_enforced(self, trends: Trends) -> Trends:
        """Backwards in time no state is held to its trend."""
        return Trends(trends.rising & self.enforced, trends.falling & self.enforced)

    def margin(self, y: Array) -> Array:
        """For each cap, how far rounding can carry the total of `y`."""
        if self.signed is None:
            return self.cap_tolerance * self.bounds
        size = jnp.maximum(jnp.abs(self.bounds), self.totals(jnp.abs(y)))
        return self.cap_tolerance * size

    def full(self, y: Array) -> Array:
        """For each cap, whether `y` has reached it, to rounding."""
        return self.totals(y) >= self.bounds - self.margin(y)

    def overfull(self, y: Array) -> Array:
        """For each cap, whether `y` is beyond it by more than rounding."""
        return ~(self.totals(y) <= self.bounds + self.margin(y))

    def _drifted(self, y: Array) -> Array:
        return self.totals(y) > self.bounds + self.margin(y) / 2

    def contains(self, y0: Array, y1: Array) -> Array:
        """Whether a step to `y1` needs nothing from `project`."""
        lost = self.unsigned(y1 < self.eps * y0)
        lost = lost if (above := self.above(y1)) is None else lost | above
        return ~any_of(lost) & ~any_of(self._drifted(y1))

    def outgrown(self, y0: Array, increment: Array, noise: Array) -> Array:
        """For each cap, whether a step takes its total past it by more than `noise`.

        This is judged on `increment`, whose rounding error shrinks with the step, so
        that many small steps cannot hide a real violation.
        """
        room = jnp.maximum(self.bounds - self.totals(y0), 0)
        return ~(self.totals(increment) <= room + noise)

    def admits(self, y0: Array, increment: Array, slack: Faces) -> Array:
        """Whether `y0 + increment` is inside, or past no face by more than `slack`."""
        started_inside = self.bounds - self.totals(y0) >= -2 * self.margin(y0)
        outgrown = self.outgrown(y0, increment, slack.caps) | ~started_inside
        outside = self.unsigned(y0 + increment < -slack.states)
        if (above := self.above(y0 + increment, slack.states)) is not None:
            outside |= above
        return ~any_of(outside) & ~any_of(outgrown)

    def project(
        self, y0: Array, y1: Array, ran_out: Array | bool = False, damp: bool = True
    ) -> Array:
        """Removes the rounding that `admits` let through, so that it cannot add up.

        A state that was positive is reflected, as zero would end it for good, unless it
        `ran_out`. It may also `damp` that state.
        """
        start, end = jax.lax.stop_gradient((y0, y1))
        most = _DECAY_IF_OVERSHOT * start if damp else jnp.where(start > 0, jnp.inf, 0)
        reflected = jnp.clip(-end, self.eps * start, most)
        lifted = jnp.where(ran_out, 0, reflected)
        y = jnp.where(self.unsigned(end < self.eps * start), lifted, end)
        y = y if self.upper is None else jnp.minimum(y, self.upper)
        if len(self.bounds):
            drifted = unvmap_any(any_of(self._drifted(y)))
            y = jax.lax.cond(drifted, lambda: self._under_caps(y), lambda: y)
        # Without the barrier, XLA repeats all of this for each use of the result.
        y = jax.lax.optimization_barrier(jnp.where(self.enforced, y, end))
        return round_to(y1, y)

    def _under_caps(self, y: Array) -> Array:
        excess = (self.totals(y) - self.bounds) / self.totals(jnp.abs(y))
        excess = jnp.where(self._drifted(y), excess, 0)
        return y - jnp.abs(y) * _worst_cap(self.weights, excess)

    def overshoots(
        self, point: Array, offset: Array, scale: Array
    ) -> tuple[Array, Array]:
        """The fraction of `offset` that takes `point` out, for each state and cap.

        A state may pass zero by the rounding error of `scale`.
        """
        down = jnp.where(self.unsigned(offset < 0) & self.enforced, -offset, 0)
        up = jnp.where(self.enforced, self.totals(offset), 0)
        room = jnp.maximum(self.bounds - self.totals(point), 0)
        states = _excess(jnp.maximum(point, 0), down, self.eps * scale)
        if self.upper is not None:
            rise, gap = jnp.where(self.enforced, offset, 0), self.upper - point
            above = _excess(jnp.maximum(gap, 0), rise, ULPS * self.eps * abs(point))
            states = jnp.maximum(states, above)
        return states, _excess(room, up, self.margin(point) / 2)

    def clipped(self, points: Array) -> Array:
        """Removes the rounding that `overshoots` let through."""
        inside = jnp.where(self.unsigned(points < 0), 0, points)
        inside = inside if self.upper is None else jnp.minimum(inside, self.upper)
        return round_to(points, jnp.where(self.enforced, inside, points))
