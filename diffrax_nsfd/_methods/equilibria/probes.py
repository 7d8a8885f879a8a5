"""States in no special position, at which to see what a field conserves."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core.rounding import scattered

# Each state is lowered by up to twice this fraction, so that caps are still kept.
_SPREAD = 1 / 8


def probe_between(visited: Array, y: Array) -> Array:
    """Near two states of a solution, with a little of any species that both lack."""
    middle = lax.stop_gradient(visited + y) / 2
    least = jnp.min(jnp.where(middle == 0, jnp.inf, jnp.abs(middle)))
    filler = _SPREAD * jnp.where(jnp.isinf(least), 1, least)
    return scattered(jnp.where(middle == 0, filler, middle) * (1 - _SPREAD), _SPREAD)
