"""A position within a stretch of equal parts, each of which may be halved."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

# Less than this is lost in the rounding of the part's length, even in float64.
_SMALLEST_FRACTION = 2.0**-60


class Ruler(NamedTuple):
    """Offsets and fractions are of one part. They are dyadic, and so exact."""

    parts: Array
    part: Array
    offset: Array
    fraction: Array  # The length of the next substep.

    @classmethod
    def of(cls, parts: Array, fraction: Array) -> "Ruler":
        zero = jnp.zeros_like(fraction)
        return cls(parts.astype(fraction.dtype), zero, zero, fraction)

    @property
    def finished(self) -> Array:
        return self.part >= self.parts

    @property
    def position(self) -> Array:
        """As a fraction of the whole stretch, as is `length`."""
        return (self.part + self.offset) / jnp.maximum(self.parts, 1)

    @property
    def length(self) -> Array:
        return self.fraction / jnp.maximum(self.parts, 1)

    @property
    def smallest(self) -> Array:
        """The least fraction that would still move the position."""
        eps = jnp.finfo(self.offset.dtype).eps
        return jnp.maximum(_SMALLEST_FRACTION, self.offset * eps)

    def after(self, ok: Array) -> "Ruler":
        """A substep that failed is halved, and the length doubles back afterwards."""
        offset = self.offset + jnp.where(ok, self.fraction, 0)
        doubled = 2 * self.fraction
        aligned = jnp.floor(offset / doubled) * doubled == offset
        grown = jnp.where(aligned, jnp.minimum(doubled, 1), self.fraction)
        return Ruler(
            self.parts,
            self.part + (offset == 1).astype(offset.dtype),
            jnp.where(offset == 1, 0, offset),
            jnp.where(ok, grown, self.fraction / 2),
        )
