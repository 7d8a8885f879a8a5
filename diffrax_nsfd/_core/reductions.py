"""The reductions that every step needs, in the forms that XLA runs fastest on CPU.

JAX's own go to a library, or through a tree of windows, once they are batched or have
more than a few dozen entries. Either costs more than the rest of an explicit step. And
each reduction in a program, even one that is never run, adds 0.5 µs to every call.
On one core, the library also holds on to some memory at each use until the solve ends.
"""

import functools as ft
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike

# Up to this many states, writing out an operation on each is quick to compile.
FEW_STATES = 12
# XLA leaves a reduction of up to this many entries as a plain loop.
_PLAIN = 32
# One of up to this many, as over a domain's caps, is cheaper with no loop at all.
_WRITTEN_OUT = 3


def total(x: Array, axis: int = -1) -> Array:
    if 0 < x.shape[axis] <= FEW_STATES:
        return ft.reduce(lax.add, jnp.unstack(x, axis=axis))
    return jnp.sum(x, axis=axis)


def maximum(x: Array, axis: int = -1) -> Array:
    if 0 < x.shape[axis] <= FEW_STATES:
        return ft.reduce(lax.max, jnp.unstack(x, axis=axis))
    return jnp.max(x, axis=axis)


def inner(a: ArrayLike, b: ArrayLike) -> Array:
    """`jnp.inner` to full precision. For a matrix and a vector, it is their product."""
    # By default a GPU rounds the factors to fewer digits. A CPU never does, but takes
    # "highest" to mean adding the terms one at a time, which is ten times slower.
    on_cpu = jax.default_backend() == "cpu"
    return jnp.inner(a, b, precision="default" if on_cpu else "highest")


def _reduction(combine: Callable[[Array, Array], Array]) -> Callable[[Array], Array]:
    """Over all entries, starting from zero."""

    def fused(x: Array) -> Array:
        # A reduction with several results always fuses with its inputs.
        zeros = (np.zeros((), x.dtype),) * 2
        pairwise = lambda a, b: tuple(map(combine, a, b))
        return combine(*lax.reduce((x, x), zeros, pairwise, range(x.ndim)))

    @custom_vmap
    def plain(x: Array) -> Array:
        return lax.reduce(x, np.zeros((), x.dtype), combine, range(x.ndim))

    plain.def_vmap(lambda size, batched, x: (jax.vmap(fused)(x), True))

    def reduce(x: Array) -> Array:
        if 0 < x.size <= _WRITTEN_OUT:
            return ft.reduce(combine, jnp.unstack(x.ravel()))
        return plain(x) if x.size <= _PLAIN else fused(x)

    return reduce


any_of = _reduction(lax.bitwise_or)
largest_integer = _reduction(lax.max)


def largest(x: Array) -> Array:
    """`max(abs(x))`, or NaN if there is one. It has no derivative."""
    # Sizes are in the same order as their bits, and those are far quicker to compare.
    integer = np.dtype(f"int{8 * x.dtype.itemsize}")
    bits = lax.bitcast_convert_type(lax.abs(lax.stop_gradient(x)), integer)
    return lax.bitcast_convert_type(largest_integer(bits), x.dtype)
