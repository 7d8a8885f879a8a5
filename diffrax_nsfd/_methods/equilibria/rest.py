"""An equilibrium that has been found, and what its derivative needs."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._linear.choice import LinearSolver
from ..._problem.field import Field
from ..._problem.probes import time_scale


def as_it_acts(field: Field, t: Array, y: Array, slide: Array | None) -> Field:
    """For a state that may rest on a threshold, as a `Field.held_on` it."""
    if slide is None:
        return field
    return field.held_on(slide, t, y, 1 / time_scale(field, t, y))


class Rest(eqx.Module):
    field: Field
    t: Float[Array, ""]
    y0: Float[Array, " states"]
    y: Float[Array, " states"]
    # A state in no special position, at which the field is defined.
    probe: Float[Array, " states"]
    found: Bool[Array, ""]
    method: LinearSolver
    among: Bool[Array, " states"]  # The others are held at zero.
    never_present: Bool[Array, " states"]
    slide: Float[Array, " entries"] | None  # See `Field.held_on`.
    throw: bool = eqx.field(static=True)
    # Whether it stands for all times, and not just for the field as it is at `t`.
    timeless: bool = eqx.field(static=True)

    @property
    def acting(self) -> Field:
        return as_it_acts(self.field, self.t, self.y, self.slide)

    def f(self, y: Array) -> Array:
        return self.acting.f(self.t, jnp.where(self.among, y, 0))


class Relaxation(NamedTuple):
    """With J the Jacobian at rest. Each of these functions is linear."""

    # Where `x' = J x + b` ends up from a given `x`, for a `b` that keeps the totals.
    limit: Callable[[Array, Array], Array]
    leak: Callable[[Array], Array]  # It is zero for a vector that changes no total.
    gross: Callable[[Array], Array]  # The same, but with no terms cancelling.
    noise: Float[Array, ""]  # Their relative error, if that is more than rounding.
