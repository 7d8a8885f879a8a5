"""What a solve did, as rows of numbers from which a sweep can do it again."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Int, PyTree

from .._core.loops import write

# A record is cleared each time that it is used, so it must not be too large. But each
# time that a long solve fills one, a gradient has to keep a checkpoint.
_MAX_BYTES, _MIN_ROWS = 2**25, 128
# One pass of a loop may add this many rows to a record that was not yet full.
_SPARE_ROWS = 3


class Record(eqx.Module):
    """A row holds the number of its kind, and then a PyTree of that kind's form."""

    rows: Any
    count: Int[Array, ""]
    complete: Bool[Array, ""]  # Whether it holds a whole solve.
    readers: tuple[tuple[Callable, int, Any], ...] = eqx.field(static=True)

    @classmethod
    def empty(cls, forms: Sequence[PyTree], expected_rows: int) -> "Record":
        flats, unravels = zip(*map(ravel_pytree, forms), strict=True)
        width, dtype = 1 + max(x.size for x in flats), jnp.result_type(*flats)
        affordable = max(_MAX_BYTES // (width * dtype.itemsize), _MIN_ROWS)
        rows = jnp.zeros((min(expected_rows, affordable) + _SPARE_ROWS, width), dtype)
        pairs = zip(unravels, flats, strict=True)
        readers = tuple((f, x.size, x.dtype) for f, x in pairs)
        return cls(rows, jnp.int32(0), jnp.asarray(False), readers)

    @property
    def has_room(self) -> Bool[Array, ""]:
        return ~self.complete & (self.count < self.rows.shape[0] - _SPARE_ROWS)

    def closed(self) -> "Record":
        """At the end of a solve that went on whether or not there was room."""
        return dataclasses.replace(self, complete=self.count < self.rows.shape[0])

    def cleared(self, unless: Array | bool = False) -> "Record":
        return dataclasses.replace(self, count=jnp.where(unless, self.count, 0))

    def adding(self, kind: Array | int, row: PyTree, wanted: Array) -> "Record":
        """A row that is not `wanted` is written over by the next."""
        flat = jnp.append(kind, ravel_pytree(row)[0]).astype(self.rows.dtype)
        flat = jnp.pad(flat, (0, self.rows.shape[1] - flat.size))
        rows = write(self.rows, self.count, flat)
        return dataclasses.replace(self, rows=rows, count=self.count + wanted)

    def kind(self, index: Array) -> Array:
        return self.rows[jnp.maximum(index, 0).astype(jnp.uint32), 0]

    def row(self, kind: int, index: Array) -> PyTree:
        unravel, size, dtype = self.readers[kind]
        flat = lax.dynamic_index_in_dim(self.rows, index.astype(jnp.uint32), 0, False)
        # Without the barrier each entry reads the whole record, and XLA then finds the
        # loop too large to compile into one function.
        flat = lax.optimization_barrier(flat)
        return unravel(flat[1 : 1 + size].astype(dtype))
