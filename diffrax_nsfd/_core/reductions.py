"""The reductions that every fixed step needs, written out for a few states.

On CPU, XLA hands each reduction of a batch to a library call, which for a handful of
states costs more than the rest of the step. Written out, they fuse with their inputs.
That is slow to compile, so the rest of the guard uses JAX's own.
"""

import functools as ft

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# Up to this many states, writing out an operation on each is quick to compile.
SHORT = 12


def total(x: Array) -> Array:
    if 0 < x.shape[-1] <= SHORT:
        return ft.reduce(lax.add, jnp.unstack(x, axis=-1))
    return jnp.sum(x, axis=-1)


def largest_size(x: Array) -> Array:
    """`max(abs(x))`. Taking a short vector apart first spares XLA from forming it."""
    if x.size <= SHORT:
        return ft.reduce(lax.max, map(lax.abs, jnp.unstack(x)))
    return jnp.max(jnp.abs(x))
