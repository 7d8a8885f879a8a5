"""The loops in which a solve spends its time."""

import functools as ft
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.experimental import xla_metadata
from jaxtyping import Array

from .in_turn import on_cpu
from .private import while_loop
from .trees import through_arrays

_State = TypeVar("_State")

# To support reverse mode, Equinox makes a loop from nested scans. Each level of nesting
# is slow to compile, so one scan takes up to this many passes.
_MAX_SCAN = 64
# With more states there is little to gain from one function, and it is slow to compile.
# It would also keep XLA from sharing a large operation among cores.
_MAX_STATES = 256
# Earlier versions of JAX decide for themselves, and do not take the request.
_SINCE_JAX = 0, 12, 2


def loop_while(
    running: Callable[[_State], Any],
    advance: Callable[[_State], _State],
    start: _State,
    buffers: Callable[[_State], Any] | None = None,
) -> _State:
    """The `buffers` are only written to, by `write`. A batch never copies them."""
    if on_cpu():
        # There the members of a batch are taken in turn. See `in_turn.py`.
        return lax.while_loop(running, advance, start)
    return while_loop(running, advance, start, buffers=buffers, kind="lax")


def bounded_loop(
    running: Callable, advance: Callable, start: _State, most: int, reverse_mode: bool
) -> _State:
    """A `while_loop` of at most so many passes."""
    if not reverse_mode:
        return while_loop(running, advance, start, max_steps=most, kind="lax")
    depth = max(math.ceil(math.log(most, _MAX_SCAN)), 1)
    base = max(math.ceil(most ** (1 / depth)), 2)
    return while_loop(
        running, advance, start, max_steps=most, kind="bounded", base=base
    )


def write(buffer: Any, index: Array, row: Array) -> Any:
    if not isinstance(buffer, jax.Array):
        return buffer.at[index].set(row)
    # An indexed update would first read the row, in case the index is out of range.
    return lax.dynamic_update_index_in_dim(buffer, row, index.astype(jnp.uint32), 0)


def as_one_function(
    states: int, function: Callable[..., _State], *inputs: Any
) -> _State:
    """`function(*inputs)`, compiled whole on a CPU, for a model of so many `states`.

    Otherwise XLA dispatches each of a step's hundreds of operations by itself, which
    can take longer than their arithmetic. It does so anyway if one calls a library.
    """
    possible = on_cpu() and jax.__version_info__ >= _SINCE_JAX
    if not possible or states > _MAX_STATES:
        return function(*inputs)
    tag = xla_metadata.xla_metadata_call(  # pyright: ignore
        xla_cpu_small_call=True, inlineable=False
    )
    return through_arrays(tag, function, *inputs)


at = ft.partial(lax.dynamic_index_in_dim, keepdims=False)


def for_each_row(update: Callable[..., Array]) -> Callable[..., Array]:
    """Makes a function `loop(table, *constants, v)` that gives the updated `v`.

    For each row k of the table in turn, `update(k, row, *constants, v)` gives the new
    value of `v[row[0]]`. It is as quick to compile however long the table is.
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
