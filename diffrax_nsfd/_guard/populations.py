"""Follows small populations in relative terms, whatever the absolute tolerance."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.rounding import ULPS
from .trial import Trial

# The local error allowed in a population, relative to its own size. At order 2 these
# take about four and nine steps to grow or decay by a factor of e, and lose 0.5% and
# 0.1% in doing so.
_LOOSEST_RTOL, _TIGHTEST_RTOL = 1e-3, 1e-4
# The controller already holds a larger state to `rtol`, but in a norm that many states
# can dilute. This limits that.
_DILUTION = 10
# With h/2 J below this on its diagonal, a step resolves a state's own growth and decay.
_RESOLVED = 0.05
# A step that damps a fast mode, growing or decaying, leaves less than this of it.
_SUSTAINED = 1 / 4
# An error from below the floor has spoilt the solve once it has grown to these
# fractions of the state's seed and of the state.
_VISIBLE, _SPOILT = 1e-9, 0.1
# Below this fraction of the state, it is no worse than the error of a step.
_WASHED_OUT = _TIGHTEST_RTOL


def population_rtol(rtol: Array, atol: Array, y: Array) -> Array:
    """It tightens as the controller's `rtol` goes from 1e-4 to 1e-6."""
    between = jnp.clip(jnp.sqrt(rtol) / 10, _TIGHTEST_RTOL, _LOOSEST_RTOL)
    small = rtol * jnp.abs(y) <= atol
    return jnp.where(small, 1, _DILUTION) * jnp.maximum(rtol, between)


def _underflow(y: Array, eps: float) -> float:
    """Below this, a state's last digits are lost to underflow."""
    return float(jnp.finfo(y.dtype).tiny) / eps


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

    def after(self, y: Array) -> "Populations":
        """Without a domain a state can go negative, and is then no population."""
        y = lax.stop_gradient(y)
        peak = jnp.maximum(self.peak, jnp.max(jnp.abs(y)))
        seeds = jnp.where(y < 0, jnp.inf, self.seeds)
        return dataclasses.replace(self, seeds=seeds, peak=peak)

    def _scales(self, size: Array, eps: float) -> tuple[Array, Array]:
        """Each state's seed, or with none the peak; and its floor."""
        peak = jnp.maximum(self.peak, jnp.max(size))
        scale = jnp.where(self.seeds > 0, self.seeds, peak)
        return scale, self.floor * scale + _underflow(size, eps)

    def carry_error(self, trial: Trial) -> tuple["Populations", Array]:
        """Grows errors from below the floor at each state's own rate.

        Also says whether a state has come back from there, and so is not known.
        """
        y0, y1, error = lax.stop_gradient((trial.y0, trial.y1, trial.estimate.error))
        size = jnp.maximum(jnp.abs(y0), jnp.abs(y1))
        scale, floor = self._scales(size, trial.eps)
        rate = 2 * lax.stop_gradient(trial.proposal.rounding(size).diagonal)
        carried = jnp.where(self.carried > 0, self.carried * jnp.exp(rate), 0)
        carried += jnp.where(y0 <= floor, jnp.minimum(error, floor), 0)
        # A state that has truly run out is known exactly.
        drained = (rate <= 0) & (y0 > _underflow(y0, trial.eps))
        ran_out = (y1 == 0) & (y0 > 0) & (trial.emptied | drained) & (not trial.smooth)
        washed_out = (y1 > floor) & (carried < _WASHED_OUT * y1)
        known = ran_out | washed_out | jnp.isinf(self.seeds)
        carried = jnp.where(known, 0, carried)
        lost = jnp.any((carried > _VISIBLE * scale) & (carried > _SPOILT * y1))
        return dataclasses.replace(self, carried=carried), lost

    def error_ratio(self, trial: Trial, rtol: Array | float) -> Array:
        """The largest ratio of a population's error to what is allowed it."""
        y0, y1, estimate = lax.stop_gradient((trial.y0, trial.y1, trial.estimate))
        # A fast state that others keep topped up forgets its own error.
        error = jnp.where(y1 > _SUSTAINED * y0, estimate.lasting_error, estimate.error)
        size = jnp.maximum(jnp.abs(y0), jnp.abs(y1))
        _, floor = self._scales(size, trial.eps)

        rounding = trial.proposal.rounding(size)
        noise = jnp.max(jnp.abs(y1 - y0)) if rounding.normwise else rounding.noise
        # A state that grows by itself can come to matter from any size.
        ignored = jnp.where(
            rounding.diagonal > _RESOLVED, _underflow(y0, trial.eps), floor
        )
        ratio = error / (rtol * (jnp.abs(y1) + ignored) + ULPS * trial.eps * noise)
        # A state that fills from empty as a high power of time has the same relative
        # error at any step, and later inflow washes it out.
        filling = (y0 <= floor) & (jnp.abs(rounding.diagonal) <= _RESOLVED)
        followed = jnp.isfinite(self.seeds) & ~filling
        return lax.stop_gradient(jnp.max(jnp.where(followed, ratio, 0)))
