"""Follows small populations in relative terms, whatever the absolute tolerance."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.reductions import largest
from .._core.rounding import ULPS
from .trial import Trial

# The local error allowed in a population, relative to its own size. At order 2 these
# take about four and nine steps to grow or decay by a factor of e, and lose 0.5% and
# 0.1% in doing so.
_LOOSEST_RTOL, _TIGHTEST_RTOL = 1e-3, 1e-4
# With h/2 J below this on its diagonal, a step resolves a state's own growth and decay.
_RESOLVED = 0.05
# A step that damps a fast mode, growing or decaying, leaves less than this of it.
_SUSTAINED = 1 / 4


def population_rtol(rtol: Array) -> Array:
    """It tightens as the controller's `rtol` goes from 1e-4 to 1e-6."""
    between = jnp.clip(jnp.sqrt(rtol) / 10, _TIGHTEST_RTOL, _LOOSEST_RTOL)
    return jnp.maximum(rtol, between)


class Populations(eqx.Module):
    """What is remembered from step to step about the states that are followed."""

    # Each state at the start of the solve, or infinity if it is not followed.
    seeds: Array
    peak: Array  # The largest that any state has been.
    # A state is followed down to this fraction of its seed, or with none, of the peak.
    floor: float = eqx.field(static=True)

    @classmethod
    def starting_at(cls, y0: Array, followed: Array, floor: float) -> "Populations":
        y0 = lax.stop_gradient(y0)
        start = cls(jnp.where(followed, y0, jnp.inf), jnp.zeros((), y0.dtype), floor)
        return start.after(y0)

    def after(self, y: Array) -> "Populations":
        """Without a domain a state can go negative, and is then no population."""
        y = lax.stop_gradient(y)
        peak = jnp.maximum(self.peak, largest(jnp.abs(y)))
        return Populations(jnp.where(y < 0, jnp.inf, self.seeds), peak, self.floor)

    def error_ratio(self, trial: Trial, rtol: Array | float) -> Array:
        """The largest ratio of a population's error to what is allowed it."""
        y0, y1, estimate = lax.stop_gradient((trial.y0, trial.y1, trial.estimate))
        # A fast state that others keep topped up forgets its own error.
        error = jnp.where(y1 > _SUSTAINED * y0, estimate.lasting_error, estimate.error)
        size = jnp.maximum(jnp.abs(y0), jnp.abs(y1))
        eps, tiny = trial.eps, jnp.finfo(y0.dtype).tiny
        peak = jnp.maximum(self.peak, largest(size))
        floor = self.floor * jnp.where(self.seeds > 0, self.seeds, peak) + tiny / eps

        rounding = trial.proposal.rounding(size)
        noise = largest(jnp.abs(y1 - y0)) if rounding.normwise else rounding.noise
        ratio = error / (rtol * (jnp.abs(y1) + floor) + ULPS * eps * noise)
        # A state that fills from empty as a high power of time has the same relative
        # error at any step, and later inflow washes it out.
        filling = (y0 <= floor) & (jnp.abs(rounding.diagonal) <= _RESOLVED)
        followed = jnp.isfinite(self.seeds) & ~filling
        return lax.stop_gradient(largest(jnp.where(followed, ratio, 0)))
