"""How the solution moves near an event, for derivatives alone.

The loop keeps the derivative of the state at a fixed time. But a parameter can move an
event by a delay, which is zero in value. So the state is carried forward by that delay,
updated, and carried back. Events that coincide then need no care of their own.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core.rounding import shortest_step
from ..._problem.flattening import build_field, unwrap
from ..._program.singularities import regularise
from ..._program.tracing import Traced, trace
from ..crossing import carry
from ..saltation import derivative_only
from .system import System


def _before(t: Array) -> Array:
    # A switch in the field at the time of an event belongs to the next solve.
    return t - shortest_step(t)


class Velocity(eqx.Module):
    """`dz/dt`, as a function of `t` and `z`."""

    f: Traced
    follows_time: bool = eqx.field(static=True)

    def __init__(self, system: System, t: Array, z: Array):
        structures = []

        def rate(t: Array, z: Array) -> Array:
            terms, y = unwrap(system.term)[0], system.state(z)
            field = build_field(terms, t, y, system.arguments(z))
            structures.append(field.structure)
            f = regularise(field.written, "time")(t, field.layout.flatten(y))
            return system.with_state(jnp.zeros_like(z), f)

        self.f = trace(rate, t, z)
        self.follows_time = structures[0].differentiable_in_time

    def before(self, t: Array, z: Array) -> Array:
        """Its value alone, with no derivative."""
        return lax.stop_gradient(self.f)(_before(t), z)


class Motion(eqx.Module):
    velocity: Velocity
    t: Array
    # How the solution's velocity differs from the field, where it was read from between
    # the steps. In a stiff state the field magnifies the error of the curve.
    drift: Array

    def __call__(self, z: Array, delay: Array) -> Array:
        f, follows_time = self.velocity.f, self.velocity.follows_time
        return carry(f, follows_time, _before(self.t), z, delay, self.drift)

    def carry(self, z: Array, delay: Array) -> Array:
        """`self(z, delay)`, skipping all work if the delay has no derivative."""
        move = lambda z, x: x[0](z, x[1])
        return derivative_only(move, z, (self, delay), lambda x: x[1] is not None)
