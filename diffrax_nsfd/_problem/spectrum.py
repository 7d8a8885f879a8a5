"""The fastest rate in a field, without forming its Jacobian."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .field import Field


def spectral_radius(field: Field, t: Array, y: Array, iterations: int) -> Array:
    """The largest size of an eigenvalue, roughly, by the power method.

    The first half of the iterations only lets the slower modes die away.
    """
    field, t, y = lax.stop_gradient((field, t, y))
    if field.structure.has_jacobian:
        _, J = jax.linearize(lambda y: field.f(t, y), y)
    else:
        change = field.layout.eps**0.5 * jnp.where(y.any(), jnp.max(jnp.abs(y)), 1)
        J = lambda v: (field.f(t, y + change * v) - field.f(t, y)) / change

    def power_step(v: Array, _: None) -> tuple[Array, Array]:
        size = jnp.linalg.norm(image := J(v))
        return image / jnp.where(size > 0, size, 1), size

    start = jnp.cos(jnp.arange(y.size, dtype=y.dtype))
    growth = lax.scan(power_step, start, length=iterations)[1]
    return jnp.exp(jnp.mean(jnp.log(growth[iterations // 2 :])))


def time_scale(field: Field, t: Array, y: Array) -> Array:
    """Roughly the time scale of the fastest mode, or 1 if the field shows none."""
    time = 1 / spectral_radius(field, t, y, iterations=4)
    return jnp.where(jnp.isfinite(time) & (time > 0), time, 1)
