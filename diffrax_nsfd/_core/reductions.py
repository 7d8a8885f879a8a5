"""Reductions over the last axis, written out when it is short.

On CPU, XLA hands each reduction of a batch to a library call, which for a handful of
states costs more than the rest of the step. Written out, they fuse with their inputs.
"""

import functools as ft
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# Up to this many states, writing out an operation on each is quick to compile.
SHORT = 12


def _reduction(pairwise: Callable, whole: Callable) -> Callable[[Array], Array]:
    def reduce(x: Array) -> Array:
        if 0 < x.shape[-1] <= SHORT:
            return ft.reduce(pairwise, jnp.unstack(x, axis=-1))
        return whole(x, axis=-1)

    return reduce


total = _reduction(lax.add, jnp.sum)
largest = _reduction(lax.max, jnp.max)
smallest = _reduction(lax.min, ft.partial(jnp.min, initial=jnp.inf))


def largest_size(x: Array) -> Array:
    """`max(abs(x))`. Taking a short vector apart first spares XLA from forming it."""
    if x.size <= SHORT:
        return ft.reduce(lax.max, map(lax.abs, jnp.unstack(x)))
    return jnp.max(jnp.abs(x))
