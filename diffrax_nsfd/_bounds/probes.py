"""Looks for outflow from the domain by evaluating the field at its boundary.

A leak that is found is real. Finding none proves nothing.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.reductions import maximum
from .._core.rounding import NEGLIGIBLE
from .._model.field import Field
from .._model.region import Region

# Each colour costs one evaluation of the field.
MAX_COLOURS = 256
# A change in every state that is far above rounding, and small enough to show a slope.
_SHRINK = 2.0**-6


def rates_at(field: Field, times: Array, y: Array) -> tuple[Array, Array]:
    """The field at each time, and a bound on its rounding error."""
    field, times, y = jax.lax.stop_gradient((field, times, y))
    points = jnp.tile(times, 2), jnp.repeat(jnp.array([1, 1 - _SHRINK]), len(times))
    # In a loop, the field compiles once.
    rate = lambda point: field.written(point[0], point[1].astype(y.dtype) * y)
    f, nearby = jnp.split(jax.lax.map(rate, points), 2)
    # The change stands in for the size of the terms that cancel in `f`.
    change = jnp.nan_to_num(jnp.abs(f - nearby), posinf=0) / _SHRINK
    return f, field.layout.eps**0.5 * (jnp.abs(f) + change)


def leaks(region: Region, y: Array, f: Array, noise: Array) -> tuple[Array, Array]:
    """The empty states that fall, and the full caps that rise, in every row of `f`."""
    falling = f < -maximum(noise + NEGLIGIBLE * jnp.abs(y))[:, None]
    full = region.totals(y) >= region.bounds - region.margin(y)
    rising = jnp.all(region.totals(f) > region.totals(noise), axis=0)
    return region.unsigned((y == 0) & jnp.all(falling, axis=0)), full & rising


def leaks_at(field: Field, region: Region, t: Array, y: Array) -> tuple[Array, Array]:
    return leaks(region, y, *rates_at(field, jnp.reshape(t, 1), y))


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
