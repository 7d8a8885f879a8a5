"""A Jacobian's non-zeros, and how to evaluate them with few directional derivatives."""

import functools as ft
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

# Columns that share no row have one colour, and one evaluation of the field probes them
# all. A check that would need more evaluations than this is left out.
MAX_COLOURS = 256
# Up to this many terms in one sum, padding them all costs less than a scatter.
_MAX_PADDED = 32
# The longest sums are taken apart from the rest if that saves this much padding.
_MIN_SAVING = 200


def take(array: Array, rows: np.ndarray) -> Array:
    """`array[rows]`. Without the checks it is traced and compiled much sooner."""
    others = tuple(range(rows.ndim, rows.ndim + array.ndim - 1))
    dimensions = jax.lax.GatherDimensionNumbers(others, (0,), (0,))
    rows, sizes = rows.astype(np.uint32)[..., None], (1, *array.shape[1:])
    return jax.lax.gather(array, rows, dimensions, sizes, mode="promise_in_bounds")


def padded_rows(pattern: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each row's columns, padded to one width, and a mask of the real ones."""
    counts = np.diff(pattern.indptr)
    real = np.arange(counts.max()) < counts[:, None]
    columns = np.zeros(real.shape, np.int32)
    columns[real] = pattern.indices
    return columns, real


def sparse_product(matrix: sp.csr_array, x: Any) -> Any:
    """`matrix @ x`, in NumPy or in JAX as `x` is."""
    if not isinstance(x, jax.Array):
        return (matrix @ x).astype(x.dtype)
    # Without the barrier, XLA works an entry out again for each sum that it is in.
    x, blocks = jax.lax.optimization_barrier(x), _by_length(np.diff(matrix.indptr))
    if len(blocks) == 1:
        return _block_product(matrix, x)
    sums = jnp.concatenate([_block_product(matrix[rows], x) for rows in blocks])
    return take(jax.lax.optimization_barrier(sums), np.argsort(np.concatenate(blocks)))


def _by_length(counts: np.ndarray) -> list[np.ndarray]:
    """The rows in blocks, so that one long row does not pad all the others."""
    order = np.argsort(counts, kind="stable")

    def divide(rows: np.ndarray) -> list[np.ndarray]:
        savings = (counts[rows[-1]] - counts[rows]) * np.arange(1, len(rows) + 1)
        if savings.max() < _MIN_SAVING:
            return [rows]
        short, long = np.split(rows, [savings.argmax() + 1])
        return divide(short) + divide(long)

    return divide(order)


def _block_product(matrix: sp.csr_array, x: Array) -> Array:
    columns, real = padded_rows(matrix)
    if real.shape[1] <= _MAX_PADDED:
        # Unlike a matrix product or a scatter, this fuses into one small kernel.
        weights = np.zeros(real.shape, x.dtype)
        weights[real] = matrix.data
        terms = jnp.where(real.T, weights.T * take(x, columns.T), 0)
        return ft.reduce(jnp.add, jnp.unstack(terms), jnp.zeros(len(real), x.dtype))
    entries = matrix.tocoo()
    terms = entries.data.astype(x.dtype) * take(x, entries.col)
    return jax.ops.segment_sum(terms, entries.row, len(real), indices_are_sorted=True)


def colour_columns(pattern: sp.csr_array) -> np.ndarray:
    """A colour for each column, such that no row holds one colour twice."""
    by_column: Any = pattern.tocsc()
    rows, starts = by_column.indices.tolist(), by_column.indptr.tolist()
    taken = [0] * by_column.shape[0]  # For each row, its colours so far as a bit set.
    colours = []
    for start, stop in zip(starts, starts[1:], strict=False):
        used = 0
        for row in rows[start:stop]:
            used |= taken[row]
        lowest_free = ~used & (used + 1)
        for row in rows[start:stop]:
            taken[row] |= lowest_free
        colours.append(lowest_free.bit_length() - 1)
    return np.array(colours)


class Sparsity:
    """The pattern of a square matrix. It always includes the diagonal."""

    def __init__(self, pattern: sp.csr_array | None, size: int):
        self._pattern = pattern
        self.size = size
        # The most non-zeros in one row.
        self.width = size if pattern is None else int(np.diff(pattern.indptr).max())
        self.nonzeros = size**2 if pattern is None else pattern.nnz

    @ft.cached_property
    def pattern(self) -> sp.csr_array:
        if self._pattern is None:
            return sp.csr_array(np.ones((self.size, self.size), bool))
        return self._pattern

    @ft.cached_property
    def colours(self) -> np.ndarray:
        if self.width == self.size:
            return np.arange(self.size)
        return colour_columns(self.pattern)

    def seeds(self, dtype: Any) -> Array:
        """One vector for each colour, with ones in the columns of that colour."""
        colours = jnp.asarray(self.colours, np.int32)
        palette = jnp.arange(self.colours.max() + 1, dtype=np.int32)
        return (palette[:, None] == colours).astype(dtype)

    def compress(self, linear_map: Callable[[Array], Array], dtype: Any) -> Array:
        """An array that holds the map's entry `(i, j)` at `[colours[j], i]`."""
        return jax.vmap(linear_map)(self.seeds(dtype))

    def entries(
        self, linear_map: Callable, dtype: Any, rows: np.ndarray, columns: np.ndarray
    ) -> Array:
        slots = self.colours[columns] * self.size + rows
        return take(self.compress(linear_map, dtype).ravel(), slots)

    def spread(self, nonzeros: Array) -> Array:
        """The matrix that has these entries, row by row."""
        slots = np.full((self.size, self.size), len(nonzeros))
        slots[self.pattern.nonzero()] = np.arange(len(nonzeros))
        return take(jnp.append(nonzeros, 0), slots)

    def dense(self, compressed: Array) -> Array:
        if len(compressed) == self.size:
            return compressed.T
        return jnp.where(self.pattern.toarray(), take(compressed, self.colours).T, 0)


@ft.lru_cache(maxsize=16)
def _cached(indices: bytes | None, starts: bytes, size: int) -> Sparsity:
    if indices is None:
        return Sparsity(None, size)
    columns, ends = (np.frombuffer(x, np.int32).copy() for x in (indices, starts))
    entries = (np.ones(len(columns), bool), columns, ends)
    return Sparsity(sp.csr_array(entries, shape=(size, size)), size)


def sparsity_of(links: Any, size: int) -> Sparsity:
    """One shared `Sparsity` for each pattern, as Diffrax traces a step many times."""
    if links is None:
        return _cached(None, b"", size)
    pattern = sp.csr_array(links + sp.eye_array(size, dtype=bool))
    pattern.sort_indices()
    indices, starts = (np.int32(x).tobytes() for x in (pattern.indices, pattern.indptr))
    return _cached(indices, starts, size)
