"""The checks and corrections that a proposed step can be put through."""

import functools as ft
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.reductions import largest, largest_size
from .._core.status import NONFINITE, OK, OUTSIDE, UNDECIDED, status_if
from .._model.region import ULPS, Region
from .proposal import AbstractMethod, Estimate

# A fixed step has no tolerance, but an error above this fraction of the largest state
# means that it has jumped the onset of stiffness, and landed far from the solution.
_GROSS_ERROR = 1 / 50


class Outcome(NamedTuple):
    y1: Array  # The starting point again, if the step failed.
    status: Array
    controls: Array | None = None  # The interpolant's inner Bézier control points.
    error: Array | None = None  # Infinite if the step failed.


class Trial:
    """A proposed step on its way through the checks. The first failure stands."""

    def __init__(
        self,
        method: AbstractMethod,
        region: Region | None,
        t: Array,
        h: Array,
        y0: Array,
    ):
        self.proposal = proposal = method.propose(t, h, y0)
        self.region, self.y0, self.status = region, y0, proposal.status
        self.correction = jnp.zeros_like(y0)
        if region is not None and proposal.low_order_increment is not None:
            self.correction = _limit_undershoot(
                region, y0, proposal.increment, proposal.low_order_increment
            )
        self.increment = proposal.increment + self.correction
        self.y1 = y0 + self.increment
        self._fail_if(~jnp.all(jnp.isfinite(self.y1)), NONFINITE)

    def _fail_if(self, condition: Array, failure: int) -> None:
        self.status = status_if((self.status == OK) & condition, failure, self.status)

    @ft.cached_property
    def _estimate(self) -> Estimate:
        error, offsets = self.proposal.estimate(self.increment)
        return Estimate(jnp.abs(error) + jnp.abs(self.correction), offsets)

    def check_gross_error(self, applies: Array | bool = True) -> None:
        if self.region is None:
            return
        size = largest(jnp.maximum(jnp.abs(self.y0), jnp.abs(self.y1)))
        gross = largest(self._estimate.error) > _GROSS_ERROR * size
        started = jnp.any(self.y0 != 0)
        self._fail_if(self.region.enforced & applies & gross & started, OUTSIDE)

    def check_domain_exactly(self) -> None:
        """The cheap check. It leaves undecided a step that may be out by rounding."""
        if self.region is not None:
            outside = ~self.region.contains(self.y1)
            self._fail_if(self.region.enforced & outside, UNDECIDED)

    def check_domain_to_rounding(self, normwise: Array | bool) -> None:
        """Fails a step that is outside by more than rounding, and projects the rest.

        Rounding is judged on each state's own scale, so that a small one is never
        clipped because another is large. That is too strict where terms of `f` cancel,
        and for a state below the rounding error of the largest. `normwise` allows for
        both.
        """
        if (region := self.region) is None:
            return
        y0, increment = lax.stop_gradient((self.y0, self.increment))
        size = jnp.abs(y0) + jnp.abs(increment)
        flux, noise = self.proposal.rounding(size)
        slack = ULPS * (region.eps * (size + noise) + jnp.finfo(y0.dtype).tiny)
        negligible = jnp.minimum(jnp.abs(y0), region.eps * largest(size))
        slack += jnp.where(normwise, region.eps * largest(noise) + negligible, 0)
        outside = ~region.admits(y0, increment, slack, flux)
        self._fail_if(region.enforced & outside, OUTSIDE)
        self.y1 = region.project(self.y1)

    def outcome(self) -> Outcome:
        return Outcome(jnp.where(self.status == OK, self.y1, self.y0), self.status)

    def outcome_with_estimate(self) -> Outcome:
        """Adds the error estimate, and an interpolant that stays in the domain."""
        error, offsets = self._estimate
        along = np.linspace(0, 1, len(offsets) + 2, dtype=self.y0.dtype)[1:-1, None]
        chord = self.y0 * (1 - along) + self.y1 * along
        controls = chord + offsets
        if self.region is not None:
            limited = self.region.limit_offsets(chord, offsets)
            # Straightening the curve makes the dense output worse, so it counts.
            error += largest(jnp.abs(controls - limited).T) / 2
            controls = limited
        ok = self.status == OK
        return self.outcome()._replace(
            controls=jnp.where(ok, controls, self.y0),
            error=lax.stop_gradient(jnp.where(ok, error, jnp.inf)),
        )


def _limit_undershoot(
    region: Region, y0: Array, increment: Array, low_order: Array
) -> Array:
    """The least shift towards the low-order step that lifts an undershoot to zero.

    A state that decays much faster than the step can end just below zero at any long
    step. Rejecting such steps would stall the solve.
    """
    y1, gain = y0 + increment, low_order - increment
    lifted = region.enforced & (y1 < -region.eps * largest_size(y0)) & (gain >= -y1)
    return largest(jnp.where(lifted, -y1, 0) / jnp.where(lifted, gain, 1)) * gain
