"""What a solve can show to have been too loose, and how it is then made stricter."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.reductions import any_of, largest
from ..._core.rounding import NEGLIGIBLE
from ..._loop.failures import Failure, Reason
from ..._loop.retries import Retry
from .tolerances import Peaks


class Following(enum.IntEnum):
    """Which states are followed in relative terms, and how far."""

    TO_FLOOR = 0
    TO_UNDERFLOW = 1
    EVERY_STATE = 2  # To underflow too.


class Strictness(NamedTuple):
    ceilings: Float[Array, " states"]  # See `default_atol`.
    following: Int[Array, ""]

    @classmethod
    def at_first(cls, y: Array, following: Following) -> "Strictness":
        return cls(jnp.full_like(y, jnp.inf), jnp.int32(following))

    def review(
        self,
        peaks: Peaks,
        presumed: Float[Array, " states"],
        failure: Failure,
        magnified_by_event: Bool[Array, ""] | bool = False,
    ) -> Retry["Strictness"]:
        """See `AbsoluteTolerance` for the sizes that were `presumed`."""
        shown = ~peaks.filling & (peaks.sizes > NEGLIGIBLE * largest(peaks.sizes))
        ceilings = jnp.fmin(self.ceilings, jnp.where(shown, peaks.sizes, jnp.inf))
        # A tighter tolerance could only take more steps.
        loose = any_of(shown & (peaks.sizes < presumed))
        loose &= failure.reason != Reason.STEPS
        lost = failure.reason == Reason.LOST_POPULATION
        wanted = jnp.where(lost, Following.TO_UNDERFLOW, Following.TO_FLOOR)
        wanted = jnp.where(magnified_by_event, Following.EVERY_STATE, wanted)
        following = jnp.maximum(self.following, wanted.astype(jnp.int32))
        needed = loose | (following > self.following)
        return Retry(needed, Strictness(ceilings, following))
