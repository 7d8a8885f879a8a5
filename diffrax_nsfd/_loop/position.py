"""A point of a solve with its mode, and the passage from one mode to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.instants import shortest_step
from .._core.reductions import any_of
from .._core.rounding import ULPS
from .._guard.bezier import slope_at
from .._problem.modes import Modes
from .backsolve import Backsolve
from .crossing import Crossing, Flow
from .saltation import cross
from .search import Watch


class Position(NamedTuple):
    """What is known of the switches at one point of a solve."""

    y: Array
    mode: Array
    # These entries are not locked, and no longer looked for.
    released: Array
    crossed: Array  # How many knots of data, and how many thresholds, so far.

    def watch(self, modes: Modes) -> Watch:
        return Watch(modes, self.mode, ~self.released)


class Arrival(NamedTuple):
    """The slope of a curve where it was cut at a threshold, and its rounding error."""

    velocity: Array
    noise: Array

    @classmethod
    def unknown(cls, y: Array) -> "Arrival":
        return cls(jnp.zeros_like(y), jnp.full_like(y, jnp.inf))

    @classmethod
    def along(cls, points: Array, s: Array, h: Array, eps: float) -> "Arrival":
        """At the fraction `s` of a Bézier curve that takes the time `h`."""
        per_time = 1 / jnp.where(h == 0, 1, h).astype(s.dtype)
        noise = ULPS * len(points) * eps * jnp.abs(points[0] * per_time)
        return cls(slope_at(points, s) * per_time, noise)

    def drift(self, f: Array) -> Array:
        """How the slope differs from the field, where that is not just rounding."""
        return jnp.where(jnp.abs(self.velocity - f) > self.noise, self.velocity - f, 0)


def enter(
    flow: Flow,
    at: Position,
    t: Array,
    h: Array,
    backsolve: Backsolve | None,
    arrival: Arrival,
) -> Position:
    """Puts the field into the mode that it has just after `t`."""
    switches, after = flow.modes.switches, t + jnp.sign(h) * shortest_step(t)
    new = flow.modes.own(after, at.y)
    old = jnp.where(at.released, new, at.mode)
    crossing = Crossing(flow, old, new, t, h, jnp.zeros_like(at.y))
    released, on_state = at.released, switches.each("on_state")
    if on_state.any():
        drift = lax.stop_gradient(arrival.drift(crossing.velocity(old, at.y)))
        crossing = crossing._replace(drift=drift)
        # A state that slides along a threshold would cross it without end.
        released |= crossing.sliding(at.y)
    y = cross(crossing, at.y) if backsolve is None else backsolve.cross(crossing, at.y)
    changed = lambda entries: any_of((old != new) & entries)
    counts = jnp.stack([changed(switches.each("knot")), changed(on_state)])
    return Position(y, new, released, at.crossed + counts)
