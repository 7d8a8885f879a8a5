"""A loop that updates one entry of a vector for each row of a table.

XLA compiles it into one small function, however long the table is.
"""

import functools as ft
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

at = ft.partial(lax.dynamic_index_in_dim, keepdims=False)


def for_each_row(update: Callable[..., Array]) -> Callable[..., Array]:
    """Makes a function `loop(table, *constants, v)` that gives the updated `v`.

    For each row k of the table in turn, `update(k, row, *constants, v)` gives the new
    value of `v[row[0]]`.
    """

    @custom_vmap
    def loop(table: Array, *arrays: Array) -> Array:
        def advance(now: tuple[Array, Array]) -> tuple[Array, Array]:
            k, v = now
            row = jnp.unstack(at(table, k))
            value = update(k, row, *arrays[:-1], v)
            return k + 1, lax.dynamic_update_index_in_dim(v, value, row[0], 0)

        # JAX checks whether a signed index wraps round, which would take a third of the
        # time. The counter of a `fori_loop` is signed, so this loop keeps its own.
        unfinished = lambda now: now[0] < len(table)
        return lax.while_loop(unfinished, advance, (jnp.uint32(0), arrays[-1]))[1]

    @loop.def_vmap
    def _(size: int, batched: list[bool], table: Array, *arrays: Array) -> tuple:
        # With the batch last, each update runs along contiguous memory.
        spread = lambda x: jnp.broadcast_to(x[..., None], (*x.shape, size))
        moved = [
            jnp.moveaxis(x, 0, -1) if has_batch else spread(x)
            for x, has_batch in zip(arrays, batched[1:], strict=True)
        ]
        return jnp.moveaxis(loop(table, *moved), -1, 0), True

    return loop
