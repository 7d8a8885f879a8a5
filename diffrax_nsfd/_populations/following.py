"""Follows small populations in relative terms, whatever the absolute tolerance."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.private import unvmap_any
from .._core.reductions import any_of, largest
from .._core.rounding import ULPS, underflow
from .._guard.trial import Trial
from .growth import discount_filling, is_rising, own_factors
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
# Below its floor a state is not followed, so it picks up an error that can grow later.
# The solve fails once that error is above both of these fractions, of the state's seed
# and of the state itself.
_VISIBLE, _SPOILT = 1e-9, 0.1
# Such an error is forgotten once it is below this fraction of the state, as it is then
# no worse than the error of one step.
_WASHED_OUT = _TIGHTEST_RTOL


def population_rtol(rtol: Array, atol: Array, y: Array) -> Array:
    """The relative error that is allowed in each population, in one step.

    It tightens as the controller's `rtol` goes from 1e-4 to 1e-6.
    """
    between = jnp.clip(jnp.sqrt(rtol) / 10, _TIGHTEST_RTOL, _LOOSEST_RTOL)
    small = rtol * jnp.abs(y) <= atol
    return jnp.where(small, 1, _DILUTION) * jnp.maximum(rtol, between)


class Populations(eqx.Module):
    """What is remembered from step to step about the states that are followed."""

    # Each state at the start of the solve, or infinity if it is not followed.
    seeds: Array
    peak: Array  # The largest that any state has been.
    carried: Array  # The error that each state has picked up below its floor.
    # A state is followed down to this fraction of its seed, or with none, of the peak.
    floor: float = eqx.field(static=True)

    @classmethod
    def starting_at(cls, y0: Array, followed: Array, floor: float) -> "Populations":
        y0 = lax.stop_gradient(y0)
        seeds, peak = jnp.where(followed, y0, jnp.inf), jnp.zeros((), y0.dtype)
        return cls(seeds, peak, jnp.zeros_like(y0), floor).after(y0)

    @classmethod
    def unfollowed(cls, y: Array) -> "Populations":
        """What a first solve resumes from."""
        return cls.starting_at(y, jnp.zeros(y.shape, bool), 0.0)

    def after(self, y: Array) -> "Populations":
        """Without a domain a state can go negative, and is then no population."""
        y = lax.stop_gradient(y)
        peak = jnp.maximum(self.peak, largest(y))
        seeds = jnp.where(y < 0, jnp.inf, self.seeds)
        return dataclasses.replace(self, seeds=seeds, peak=peak)

    def resuming(self, earlier: "Populations", changed: Array) -> "Populations":
        """In a solve that goes on from another. The `changed` states start afresh."""
        kept = ~changed & jnp.isfinite(self.seeds) & jnp.isfinite(earlier.seeds)
        return Populations(
            jnp.where(kept, earlier.seeds, self.seeds),
            jnp.maximum(self.peak, earlier.peak),
            # Adding to a state does not put right an error in it.
            jnp.where(kept | (self.seeds > 0), earlier.carried, 0),
            self.floor,
        )

    def _scales(self, trial: Trial) -> tuple[Array, Array]:
        """Each state's seed, or with none the peak; and its floor."""
        scale = jnp.where(self.seeds > 0, self.seeds, self.after(trial.y1).peak)
        return scale, self.floor * scale + underflow(scale, trial.eps)

    def error_ratio(self, trial: Trial, rtol: Array | float) -> Array:
        """The largest ratio of a population's error to what is allowed it."""
        y0, y1, estimate = lax.stop_gradient((trial.y0, trial.y1, trial.estimate))
        followed, (_, floor) = jnp.isfinite(self.seeds), self._scales(trial)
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

    def carry_error(self, trial: Trial) -> tuple["Populations", Array]:
        """Grows errors from below the floor at each state's own rate.

        Also says whether a state has come back from there, and so is not known.
        """
        y0, y1, error = lax.stop_gradient((trial.y0, trial.y1, trial.estimate.error))
        (scale, floor), least = self._scales(trial), underflow(y0, trial.eps)

        def carry(factors: Array, error: Array) -> tuple[Array, Array]:
            carried = jnp.where(self.carried > 0, self.carried * factors, 0)
            carried += jnp.where(y0 <= floor, jnp.minimum(error, floor), 0)
            # A state that has truly run out is known exactly.
            drained = trial.emptied | ((factors <= 1) & (y0 > least))
            ran_out = (y1 == 0) & (y0 > 0) & drained & (not trial.smooth)
            washed_out = (y1 > floor) & (carried < _WASHED_OUT * y1)
            known = ran_out | washed_out | jnp.isinf(self.seeds)
            carried = jnp.where(known, 0, carried)
            # A seed can be so small that it underflows by merely decaying.
            visible = jnp.maximum(_VISIBLE * scale, least)
            spoilt = (carried > visible) & (carried > _SPOILT * y1)
            return carried, any_of(spoilt)

        def carry_explicitly() -> tuple[Array, Array]:
            factors = own_factors(trial, (self.carried > 0) & (y1 >= y0))
            # A rising state is followed at any size, so it picks up no such error.
            unchecked = jnp.where(y1 < least, jnp.maximum(y0, error), error)
            return carry(factors, jnp.where(is_rising(trial), 0, unchecked))

        if trial.proposal.explicit is None:
            diagonal = lax.stop_gradient(trial.rounding.diagonal)
            carried, lost = carry(jnp.exp(2 * diagonal), error)
        else:
            sinking = jnp.isfinite(self.seeds) & (y0 <= floor) & ~is_rising(trial)
            carried, lost = lax.cond(
                unvmap_any(any_of(sinking | (self.carried > 0))),
                carry_explicitly,
                lambda: (jnp.zeros_like(y0), jnp.asarray(False)),
            )
        return dataclasses.replace(self, carried=carried), lost
