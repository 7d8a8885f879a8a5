"""Maxima of linear functions over the domain, taken one cap at a time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.reductions import maximum, total
from .._program.sparsity import take
from .region import Region


def positive_part(coefficient: Array, extent: Array) -> Array:
    """The maximum of `coefficient * x` over `0 <= x <= extent <= inf`."""
    return jnp.where((coefficient > 0) & (extent > 0), coefficient * extent, 0)


class Simplices(NamedTuple):
    """A region that contains the domain, and over which maxima are easy to find.

    Each state is put in the group of the one cap that limits it most, and each group is
    a simplex. If no caps overlap, this region is the domain itself.
    """

    extent: Array  # The most that each state can be.
    group: Array
    groups: int

    def maxima(self, values: Array, columns: np.ndarray) -> Array:
        """The largest of the `values` in each group, or 0, along a new last axis."""
        member = take(self.group, columns)[..., None] == jnp.arange(self.groups)
        return maximum(jnp.where(member, values[..., None], 0), axis=-2)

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
