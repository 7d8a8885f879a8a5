"""How the solution moves near an event, for derivatives alone.

A sweep keeps the derivative of the state at a fixed time. But a parameter can move an
event by a delay, which is zero in value. So the state is carried forward by that delay,
updated, and carried back. Events that coincide then need no care of their own.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.instants import shortest_step
from ..._problem.field import Field
from ..._problem.problem import Problem
from ..._program.tables import sample
from ..crossing import carry
from ..saltation import derivative_only


class Motion(eqx.Module):
    field: Field  # Of the states, which come first in `z`.
    t: Float[Array, ""]
    # How the solution's velocity differs from the field, where it was read from between
    # the steps. In a stiff state the field magnifies the error of the curve.
    drift: Float[Array, " states"]

    @classmethod
    def of(cls, problem: Problem, drift: Array, slide: Array | None = None) -> "Motion":
        """`slide` has the entries of a mode that slide, and NaN for the others."""
        self = cls(problem.field, problem.t, drift)
        if slide is None:
            return self
        field, point = problem.with_switches().field, (self.before, problem.y)
        mode = jnp.where(jnp.isnan(slide), field.modes.own(*point), slide)
        return cls(field.locked(mode, *point), problem.t, drift)

    @property
    def before(self) -> Array:
        # A switch in the field at the time of an event comes after it.
        return self.t - shortest_step(self.t)

    def slope(self, y: Array) -> Array:
        """With no drift, and no derivative."""
        return sample(self.field.in_time, self.before, y)

    def __call__(self, z: Array, delay: Array) -> Array:
        field, size = self.field, self.drift.size
        timed = field.structure.differentiable_in_time
        y = carry(field.in_time, timed, self.before, z[:size], delay, self.drift)
        return y if z.size == size else jnp.concatenate([y, z[size:]])

    def carry(self, z: Array, delay: Array) -> Array:
        """`self(z, delay)`, skipping all work if the delay has no derivative."""
        move = lambda z, x: x[0](z, x[1])
        return derivative_only(move, z, (self, delay), lambda x: x[1] is not None)
