"""Looks for outflow from the domain by evaluating a field that is not quadratic."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._model.field import Field
from .._model.region import Region

# Each colour costs one evaluation of the field.
_MAX_COLOURS = 256


def probe_faces(
    field: Field, region: Region, t: Array, y: Array
) -> tuple[Array, Array]:
    """Which states' zero faces, and which caps, leak at the point beside `y`.

    A leak that is found is real. Finding none proves nothing.
    """
    field, t = jax.lax.stop_gradient((field, t))

    def flow(point: Array) -> tuple[Array, Array]:
        f, scale = jax.jvp(lambda x: field.f(t, x), (point,), (point,))
        # The derivative stands in for the size of the terms that cancel in `f`.
        return f, region.eps**0.5 * (jnp.abs(f) + jnp.abs(scale))

    def leaking_states(emptied: Array) -> Array:
        f, noise = flow(y * (1 - emptied))
        return (emptied > 0) & (f < -jnp.max(noise))

    def leaking_cap(weights: Array, bound: Array, total: Array) -> Array:
        point = jnp.where(weights > 0, y * bound / total, y)
        f, noise = flow(point)
        inside = ~jnp.any(region.overfull(point))
        return inside & (jnp.sum(weights * f) > jnp.sum(weights * noise))

    sparsity, states = field.structure.sparsity, jnp.zeros(y.size, bool)
    if sparsity.width <= _MAX_COLOURS:
        # States of one colour do not affect each other, so they are emptied together.
        states = jnp.any(jax.vmap(leaking_states)(sparsity.seeds(y.dtype)), axis=0)
    return states, jax.vmap(leaking_cap)(
        region.weights, region.bounds, region.totals(y)
    )
