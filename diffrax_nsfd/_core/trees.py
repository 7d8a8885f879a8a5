"""Operations on arrays, and on every array in a PyTree."""

import functools as ft
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
import numpy as np
from jax import lax
from jaxtyping import Array

from .private import unvmap_any


def choose(condition: Array, a: Any, b: Any) -> Any:
    return jtu.tree_map(ft.partial(jnp.where, condition), a, b)


def choose_lazily(condition: Array, work_out: Callable[[], Any], otherwise: Any) -> Any:
    """As `choose`, but a batch skips the work unless one of its members needs it."""
    chosen = lambda: choose(condition, work_out(), otherwise)
    return lax.cond(unvmap_any(condition), chosen, lambda: otherwise)


def floats_of(tree: Any) -> Any:
    """With `None` for each leaf that can have no derivative."""
    return eqx.filter(tree, eqx.is_inexact_array)


def zeros_like(shapes: Any) -> Any:
    """For a tree of arrays, or of their shapes and types."""
    return jtu.tree_map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


def stop_gradient_of_arrays(tree: Any) -> Any:
    """`lax.stop_gradient`, for a tree that also has leaves such as functions."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(lax.stop_gradient(arrays), rest)


def through_arrays(transform: Callable, function: Callable, *inputs: Any) -> Any:
    """`transform(function)(*inputs)`, where the transform handles only arrays."""
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    static = []

    def on_arrays(*arrays: Any) -> Any:
        out = function(*eqx.combine(arrays, rest))
        static.append(eqx.filter(out, eqx.is_array, inverse=True))
        return eqx.filter(out, eqx.is_array)

    return eqx.combine(transform(on_arrays)(*arrays), static[-1])


def namespace(*values: Any) -> Any:
    """NumPy for as long as nothing is JAX's, so that known values stay known."""
    return jnp if any(isinstance(x, jax.Array) for x in values) else np
