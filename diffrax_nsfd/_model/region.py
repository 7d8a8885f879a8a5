"""A domain with its numbers filled in, and the tests that keep a step inside it."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.reductions import largest, smallest, total

# How many units in the last place still count as rounding.
ULPS = 16


@jax.custom_jvp
def _round_to(y: Array, rounded: Array) -> Array:
    # Undoing a rounding error must not cut the gradient at an empty compartment.
    return rounded


_round_to.defjvp(lambda primals, tangents: (_round_to(*primals), tangents[0]))


def _fraction(room: Array, used: Array, noise: Array) -> Array:
    """The least `room / used` among the entries that overrun by more than `noise`."""
    blocked = used > room + noise
    return smallest((jnp.where(blocked, room, 1) / jnp.where(blocked, used, 1)).ravel())


class Region(eqx.Module):
    """`y >= 0` and `weights @ y <= bounds`, for flat `y`."""

    weights: Array
    bounds: Array
    eps: float = eqx.field(static=True)
    enforced: Array  # False backwards in time, where the domain is not invariant.

    @property
    def cap_tolerance(self) -> float:
        """The relative amount by which a rounded total may pass its bound."""
        return self.eps * (4 * ULPS + math.isqrt(self.weights.shape[1]))

    def totals(self, y: Array) -> Array:
        # Not a matrix product, so that it fuses and keeps full precision everywhere.
        return total(self.weights * y[..., None, :])

    def overfull(self, y: Array) -> Array:
        """For each cap, whether `y` is beyond it by more than rounding."""
        return ~(self.totals(y) <= self.bounds * (1 + self.cap_tolerance))

    def contains(self, y: Array) -> Array:
        """Whether `y` is inside as it stands, with nothing for `project` to do."""
        return jnp.all(y >= 0) & ~jnp.any(self._drifted(self.totals(y)))

    def _drifted(self, totals: Array) -> Array:
        return totals > self.bounds * (1 + self.cap_tolerance / 2)

    def admits(self, y0: Array, increment: Array, slack: Array, flux: Array) -> Array:
        """Whether `y0 + increment` is inside, given that it may undershoot by `slack`.

        Caps are judged on `increment`, whose rounding error shrinks with the step, so
        that many small steps cannot hide a real violation. `flux` is the size of the
        terms that were summed to give `increment`.
        """
        room = self.bounds - self.totals(y0)
        noise = self.cap_tolerance * self.totals(flux + jnp.abs(increment))
        capped = self.totals(increment) <= jnp.maximum(room, 0) + noise
        started_inside = room >= -2 * self.cap_tolerance * self.bounds
        return jnp.all(y0 + increment >= -slack) & jnp.all(capped & started_inside)

    def project(self, y: Array) -> Array:
        """Removes the rounding that `admits` let through, so that it cannot add up."""
        rounded = jnp.maximum(jax.lax.stop_gradient(y), 0)
        if len(self.bounds):
            totals = self.totals(rounded)
            shrink = jnp.where(self._drifted(totals), self.bounds / totals, 1)
            rounded *= smallest(jnp.where(self.weights.T > 0, shrink, 1))
        return _round_to(y, jnp.where(self.enforced, rounded, y))

    def limit_offsets(self, chord: Array, offsets: Array) -> Array:
        """`chord + s * offsets`, for the largest `s <= 1` that keeps every row in."""
        room = jnp.maximum(self.bounds - self.totals(chord), 0)
        limits = [
            (jnp.maximum(chord, 0), -offsets, self.eps * largest(chord[0])),
            (room, self.totals(offsets), self.cap_tolerance / 2 * self.bounds),
        ]
        kept = jnp.minimum(*(_fraction(*limit) for limit in limits))
        points = chord + jnp.where(self.enforced, kept, 1) * offsets
        return _round_to(points, jnp.where(self.enforced & (points < 0), 0, points))
