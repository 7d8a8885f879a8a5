"""The coefficients of a quadratic field, and maxima over the domain of its slopes."""

import functools as ft
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from .._core.reductions import maximum, total
from .._program.sparsity import Sparsity, padded_rows, take
from .field import Field
from .region import Region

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


def positive_part(coefficient: Array, extent: Array) -> Array:
    """The maximum of `coefficient * x` over `0 <= x <= extent <= inf`."""
    return jnp.where((coefficient > 0) & (extent > 0), coefficient * extent, 0)


class Simplices(NamedTuple):
    """A region that contains the domain, and over which maxima are easy to find.

    Each state is put in the group of the one cap that limits it most, and each group is
    a simplex. If no caps overlap, this region is the domain itself. A state that its
    own upper bound limits most is in no group, and varies by itself.
    """

    extent: Array  # The most that each state can be.
    group: Array
    groups: int
    boxed: bool = False  # Whether any state can be in no group.

    def maxima(self, values: Array, columns: np.ndarray) -> Array:
        """The largest of the `values` in each group, or 0, along a new last axis.

        If it is `boxed`, their sum over the states in no group comes last.
        """
        group = take(self.group, columns)
        member = group[..., None] == jnp.arange(self.groups)
        found = maximum(jnp.where(member, values[..., None], 0), axis=-2)
        if not self.boxed:
            return found
        alone = total(jnp.where(group < 0, jnp.maximum(values, 0), 0))
        return jnp.concatenate([found, alone[..., None]], axis=-1)

    def support(self, coefficients: Array, columns: np.ndarray) -> Array:
        """The maximum of `coefficients @ y[columns]`."""
        values = positive_part(coefficients, take(self.extent, columns))
        return total(self.maxima(values, columns))

    def without(self, states: Array) -> "Simplices":
        return self._replace(extent=jnp.where(states, 0, self.extent))


def extents(weights: Array, bounds: Array) -> Array:
    """How far each state can go on its own under each cap."""
    weighted = weights > 0
    return jnp.where(
        weighted, bounds[..., None] / jnp.where(weighted, weights, 1), jnp.inf
    )


def weighs_signed(region: Region) -> Array | bool:
    """For each cap, whether its total includes a signed state."""
    if region.signed is None:
        return False
    return jnp.any((region.weights > 0) & region.signed, axis=1)


def simplices_of(region: Region) -> Simplices:
    extent, group, groups, _ = capped = _of_caps(region)
    if region.upper is None:
        return capped
    alone = region.upper < extent
    extent, group = jnp.where(alone, region.upper, extent), jnp.where(alone, -1, group)
    return Simplices(extent, group, groups, boxed=True)


def _of_caps(region: Region) -> Simplices:
    count, size = region.weights.shape
    if count == 0:
        unlimited = jnp.full(size, jnp.inf, region.weights.dtype)
        return Simplices(unlimited, jnp.zeros(size, np.int32), 1)
    # A signed state can make any amount of room under its cap.
    bounds = jnp.where(weighs_signed(region), jnp.inf, region.bounds)
    each = extents(region.weights, bounds)
    extent = -maximum(-each, axis=0)
    first = jnp.where(each > extent, 0, np.arange(count, 0, -1)[:, None])
    return Simplices(extent, count - maximum(first, axis=0), count)
