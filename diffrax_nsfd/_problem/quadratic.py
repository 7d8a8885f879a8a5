"""The coefficients of a quadratic field, stored row by row."""

import functools as ft
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from .._program.sparsity import Sparsity, padded_rows, take
from .field import Field

# The most numbers in one table of coefficients.
_MAX_ENTRIES = 2**24
# The most numbers to work on at once, which is about what a core's cache holds.
_MAX_BATCHED = 2**14


class Tables(NamedTuple):
    """Index arrays that say which states each stored coefficient belongs to."""

    # The states that each row of the Jacobian involves, padded, and which are real.
    columns: np.ndarray
    real: np.ndarray
    # Likewise for the states that each state shares a row with.
    partners: np.ndarray
    real_partners: np.ndarray
    # For each pair of a row's columns, its flat position in `partners`.
    pair_slots: np.ndarray


@ft.lru_cache(maxsize=4)
def _tables(sparsity: Sparsity) -> Tables | None:
    size = sparsity.size
    if size * sparsity.width**2 > _MAX_ENTRIES:
        return None
    pairs = sp.csr_array(sparsity.pattern.T @ sparsity.pattern)
    pairs.sort_indices()
    if size * np.diff(pairs.indptr).max() > _MAX_ENTRIES:
        return None
    columns, real = padded_rows(sparsity.pattern)
    partners, real_partners = padded_rows(pairs)
    keys = (np.arange(size)[:, None] * size + partners)[real_partners]
    wanted = columns[:, :, None].astype(np.int64) * size + columns[:, None, :]
    found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    slots = np.flatnonzero(real_partners)[found].astype(np.int32)
    return Tables(columns, real, partners, real_partners, slots)


def map_rows(function: Callable[[Any], Any], rows: Any, entries_each: int) -> Any:
    """`vmap` while that is small, and a loop once it would take much memory."""
    if len(jax.tree.leaves(rows)[0]) * entries_each <= _MAX_BATCHED:
        return jax.vmap(function)(rows)
    return jax.lax.map(function, rows)


class Quadratic(NamedTuple):
    """`f[i] = b[i] + A[i] @ x + x @ H[i] @ x / 2`, with `x = y[tables.columns[i]]`."""

    b: Array
    A: Array
    H: Array
    tables: Tables

    def by_state(self, values: Array) -> Array:
        """Sums an array shaped like `A` over the rows, to one number for each state."""
        return jnp.zeros_like(self.b).at[self.tables.columns].add(values)

    def by_pair(self, values: Array) -> Array:
        """Sums an array shaped like `H` over the rows, to the shape of `partners`."""
        partners = self.tables.partners
        sums = jnp.zeros(partners.size, values.dtype)
        return sums.at[self.tables.pair_slots].add(values).reshape(partners.shape)


def coefficients(field: Field, t: Array) -> Quadratic | None:
    """The coefficients at time `t`, unless the field is too large or not quadratic."""
    tables = _tables(field.structure.sparsity) if field.quadratic else None
    return None if tables is None else Quadratic(*_differentiate(field, t), tables)


@eqx.filter_jit
def _differentiate(field: Field, t: Array) -> tuple[Array, Array, Array]:
    sparsity, dtype = field.structure.sparsity, field.layout.dtype
    tables = _tables(sparsity)
    assert tables is not None
    f = ft.partial(jax.lax.stop_gradient(field).f, jax.lax.stop_gradient(t))
    colours = sparsity.colours[tables.columns]
    slots = colours * sparsity.size + np.arange(sparsity.size)[:, None]
    entries = lambda x: take(x.reshape(-1, *x.shape[2:]), slots)

    def jacobian(y: Array) -> Array:
        compressed = sparsity.compress(lambda v: jax.jvp(f, (y,), (v,))[1], dtype)
        return jnp.where(tables.real, entries(compressed), 0)

    zero = jnp.zeros(sparsity.size, dtype)
    slope = lambda seed: jax.jvp(jacobian, (zero + 1,), (seed,))[1]
    slopes = map_rows(slope, sparsity.seeds(dtype), colours.size)
    H = jnp.where(tables.real[:, :, None], entries(slopes), 0)
    return f(zero), jacobian(zero), H
