"""Keeps an adaptive step from passing over a whole pulse, where its times are known."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.rounding import NEAR_SHORTEST, shortest_step
from .._core.status import OK
from .._guard.trial import Outcome


def reject_if_skipping(out: Outcome, t: Array, h: Array, switches: Array) -> Outcome:
    """A step samples both sides of one switch, but may never see between two."""
    assert out.error is not None
    t, h, switches = lax.stop_gradient((t, h, switches.astype(t.dtype)))
    margin = NEAR_SHORTEST * jnp.maximum(shortest_step(t), shortest_step(t + h))
    start, end = jnp.minimum(t, t + h), jnp.maximum(t, t + h)
    within = (switches > start) & (switches < end)
    first = jnp.min(jnp.where(within, switches, end))
    skips = jnp.any(within & (switches > first + margin))
    return out._replace(error=jnp.where(skips & (out.status == OK), jnp.inf, out.error))
