"""Follows small populations in relative terms, whatever the absolute tolerance."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.reductions import largest
from .._core.rounding import ULPS, underflow
from .._problem.regrowth import Roles
from .growth import discount_filling, is_rising
from .trial import Trial
from .washout import RESOLVED, discount_empty, discount_inflow

# The local error allowed in a population, relative to its own size. At order 2 these
# take about four and nine steps to grow or decay by a factor of e, and lose 0.5% and
# 0.1% in doing so.
_LOOSEST_RTOL, _TIGHTEST_RTOL = 1e-3, 1e-4
# A large population is already held to `rtol` by the controller, but only on average
# over all states. So that many accurate states cannot hide it, it is also held to this
# multiple of a small population's tolerance.
_DILUTION = 10
# A state that keeps more than this fraction of itself over a step is taken to be fed by
# others. A step that wrongly damped a fast mode would leave less.
_SUSTAINED = 1 / 4
# A source is followed until it has fallen this much further from its peak than any
# population that is seeded has. Its error is then too small to show in that population.
_SOURCE_MARGIN = 1e-6


def population_rtol(rtol: Array, atol: Array, y: Array) -> Array:
    """The relative error that is allowed in each population, in one step.

    It tightens as the controller's `rtol` goes from 1e-4 to 1e-6.
    """
    between = jnp.clip(jnp.sqrt(rtol) / 10, _TIGHTEST_RTOL, _LOOSEST_RTOL)
    small = rtol * jnp.abs(y) <= atol
    return jnp.where(small, 1, _DILUTION) * jnp.maximum(rtol, between)


class History(NamedTuple):
    """What is remembered of each state, from step to step and across events."""

    starts: Float[Array, " states"]  # Infinite for a state that is not followed.
    peaks: Float[Array, " states"]
    carried: Float[Array, " states"]  # See `carried_error.py`.

    @classmethod
    def empty(cls, y: Array) -> "History":
        return cls(jnp.full_like(y, jnp.inf), jnp.zeros_like(y), jnp.zeros_like(y))


class Populations(eqx.Module):
    roles: Roles
    history: History
    # A state is followed down to this fraction of its start. If it starts empty, the
    # largest that any state has been is used instead.
    floor: Float[Array, ""]

    @classmethod
    def starting_at(
        cls, y0: Array, roles: Roles, floor: Array | float
    ) -> "Populations":
        y0 = lax.stop_gradient(y0)
        starts = jnp.where(roles.followed & (y0 >= 0), y0, jnp.inf)
        history = History(starts, jnp.abs(y0), jnp.zeros_like(y0))
        return cls(roles, history, jnp.asarray(floor, y0.dtype))

    @property
    def followed(self) -> Array:
        return jnp.isfinite(self.history.starts)

    def resuming(self, earlier: History, changed: Array) -> "Populations":
        """In a solve that goes on from another. The `changed` states start afresh."""
        kept = ~changed & self.followed & jnp.isfinite(earlier.starts)
        history = History(
            starts=jnp.where(kept, earlier.starts, self.history.starts),
            peaks=jnp.maximum(self.history.peaks, earlier.peaks),
            carried=earlier.carried,
        )
        return dataclasses.replace(self, history=history)

    def scales(self, y: Array) -> Array:
        """What each state's floor is a fraction of."""
        starts, peaks, _ = self.history
        peak = largest(jnp.maximum(peaks, jnp.abs(y)))
        return jnp.where((starts > 0) & self.followed, starts, peak)

    def lowest_floors(self, y: Array, eps: float) -> Array:
        return self.floor * self.scales(y) + underflow(y, eps)

    def floors(self, y: Array, eps: float) -> Array:
        """The level down to which each state is followed, while the states are `y`."""
        floors, peaks = self.lowest_floors(y, eps), self.history.peaks
        if self.roles.seeded is None:
            return floors
        fallen = jnp.where(y > 0, peaks / y, jnp.inf)
        deepest = largest(jnp.where(self.roles.seeded & self.followed, fallen, 1))
        relaxed = ~self.roles.populations & (self.floor > 0)
        return floors + jnp.where(relaxed, _SOURCE_MARGIN * peaks / deepest, 0)

    def sensitive_to(
        self, y: Array, allowed: Array, rtol: Array, eps: float
    ) -> tuple[Array, Array]:
        """A state at which to sample the field, and the change in it that would matter.

        An input can revive a population that has underflowed, so the error that each
        one carries is added to it.
        """
        carried = self.history.carried
        own = jnp.where(carried > 0, carried, rtol * (abs(y) + self.floors(y, eps)))
        return y + carried, jnp.where(self.followed, jnp.minimum(allowed, own), allowed)

    def error_ratio(self, trial: Trial, rtol: Array | float) -> Array:
        """The largest ratio of a population's error to what is allowed it."""
        y0, y1, estimate = lax.stop_gradient((trial.y0, trial.y1, trial.estimate))
        followed, floor = self.followed, self.floors(y1, trial.eps)
        # A state that grows by itself can come to matter from any size.
        allowed = lambda growing: (
            rtol * (jnp.abs(y1) + jnp.where(growing, underflow(y0, trial.eps), floor))
        )
        if trial.proposal.explicit is not None:
            rising = followed & is_rising(trial)
            ratios = jnp.where(followed, estimate.error / allowed(rising), 0)
            return discount_filling(trial, ratios, rising, floor, rtol)
        # A fast state that others keep feeding soon forgets an error, so only the part
        # that lasts is counted.
        error = jnp.where(y1 > _SUSTAINED * y0, estimate.lasting_error, estimate.error)
        rounding = trial.rounding
        noise = largest(y1 - y0) if rounding.normwise else rounding.noise
        noise *= ULPS * trial.eps
        ratios = error / (allowed(rounding.diagonal > RESOLVED) + noise)
        ratios = jnp.where(followed, ratios, 0)
        return discount_inflow(trial, discount_empty(trial, ratios, y0 <= floor), rtol)
