"""The span of a solve, which sets how finely time is sampled where nothing else can."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

# Where bounds cannot rule a pulse out, a span is sampled at this many times or more.
_SAMPLES = 1024


class Horizon(NamedTuple):
    ends: Float[Array, "2"]

    @classmethod
    def between(cls, start: Array, end: Array) -> "Horizon":
        """An end that is infinite is taken to be the start, until time has passed."""
        end = jnp.where(jnp.isfinite(end), end, start).astype(start.dtype)
        return cls(lax.stop_gradient(jnp.stack([start, end])))

    def reaching(self, t: Array) -> "Horizon":
        """For a solve that has no end, or that was resumed beyond it."""
        start, end = self.ends
        return Horizon.between(
            start, jnp.where(abs(t - start) > abs(end - start), t, end)
        )

    @property
    def spacing(self) -> Array:
        return abs(self.ends[1] - self.ends[0]) / _SAMPLES
