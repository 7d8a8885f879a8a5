"""Looks for outflow from the domain by evaluating the field at its boundary.

A leak that is found is real. Finding none proves nothing.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.rounding import NEGLIGIBLE
from .._model.field import Field
from .._model.region import Region

# Each colour costs one evaluation of the field.
MAX_COLOURS = 256


def leaks_at(field: Field, region: Region, t: Array, y: Array) -> tuple[Array, Array]:
    """The empty states that are falling at `y`, and the full caps that are rising."""
    field, t, y = jax.lax.stop_gradient((field, t, y))
    f, scale = jax.jvp(lambda x: field.f(t, x), (y,), (y,))
    # The derivative stands in for the size of the terms that cancel in `f`.
    noise = region.eps**0.5 * (jnp.abs(f) + jnp.abs(scale))
    falling = f < -jnp.max(noise + NEGLIGIBLE * jnp.abs(y))
    full = region.totals(y) >= region.bounds - region.margin(y)
    rising = region.totals(f) > region.totals(noise)
    return region.unsigned((y == 0) & falling), full & rising


def probe_faces(
    field: Field, region: Region, t: Array, y: Array
) -> tuple[Array, Array]:
    """Which states' zero faces, and which caps, leak at the point beside `y`."""

    def leaking_states(emptied: Array) -> Array:
        return leaks_at(field, region, t, y * (1 - emptied))[0]

    def leaking_cap(index: Array, weights: Array, scale: Array) -> Array:
        point = jnp.where(weights > 0, y * scale, y)
        inside = (scale >= 0) & ~jnp.any(region.overfull(point))
        return inside & leaks_at(field, region, t, point)[1][index]

    sparsity = field.structure.sparsity
    states, caps = jnp.zeros(y.size, bool), jnp.zeros(0, bool)
    if sparsity.width <= MAX_COLOURS:
        # States of one colour do not affect each other, so they are emptied together.
        states = jnp.any(jax.vmap(leaking_states)(sparsity.seeds(y.dtype)), axis=0)
    if count := len(region.bounds):
        scales = region.bounds / region.totals(y)
        caps = jax.vmap(leaking_cap)(jnp.arange(count), region.weights, scales)
    return states, caps
