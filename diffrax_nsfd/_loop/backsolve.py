"""The jump that `BacksolveAdjoint`'s adjoint makes at a switch.

That adjoint solves an equation of its own, backwards, whose state is the solution, its
adjoint λ, and the gradient so far. It is never differentiated, so `saltation.py` does
not reach it. Where a level g switches the field from f⁻ to f⁺, it needs the transpose:

    (λ, gradient) += λ·(f⁺ - f⁻) / (dg/dt) · ∂g/∂(y, parameters)
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
from jaxtyping import Array, PyTree

from .crossing import Crossing

# A state that stopped at a threshold is within this many units in the last place of it.
_NEAR = 64


@dataclasses.dataclass(frozen=True)
class Backsolve:
    """Where the parts of the adjoint equation's flat state lie."""

    states: int
    # For each constant of the field, where its gradient starts, if it has one.
    offsets: tuple[int | None, ...]

    @classmethod
    def of(cls, term: Any, y: PyTree, args: PyTree, constants: tuple) -> "Backsolve":
        states = sum(map(jnp.size, jtu.tree_leaves(y[0])))
        offsets, offset = {}, 2 * states
        for leaf in jtu.tree_leaves(
            eqx.filter((args, term.term), eqx.is_inexact_array)
        ):
            offsets.setdefault(id(leaf), offset)
            offset += leaf.size
        return cls(states, tuple(offsets.get(id(x)) for x in constants))

    def cross(self, crossing: Crossing, z: Array) -> Array:
        modes, n = crossing.modes, self.states
        # Backwards, the new mode is the one in which the solution arrived.
        reciprocal_rate = crossing.reciprocal_rates(z, crossing.new)
        places = [i for i, offset in enumerate(self.offsets) if offset is not None]

        def jump(now: Array, mode: Array, flipped: Array, entry: Array) -> Array:
            def level(z: Array, parameters: dict[int, Array]) -> Array:
                constants = [parameters.get(*x) for x in enumerate(modes.constants)]
                moved = dataclasses.replace(modes, constants=tuple(constants))
                return moved.levels(mode, crossing.new > mode, crossing.t, z)[entry]

            parameters = {i: modes.constants[i] for i in places}
            of_state, of_parameters = jax.grad(level, (0, 1))(z, parameters)
            slopes = jnp.zeros_like(z).at[n : 2 * n].set(of_state[:n])
            for i, slope in of_parameters.items():
                where = self.offsets[i] + jnp.arange(slope.size)
                slopes = slopes.at[where].add(slope.ravel().astype(z.dtype))
            change = crossing.velocity(mode, z) - crossing.velocity(flipped, z)
            size = jnp.sum(z[n : 2 * n] * change[:n])
            size = jnp.where(size == 0, 0, size * reciprocal_rate(mode, entry))
            return now + size.astype(z.dtype) * slopes

        return crossing.for_each_flip(jump, z, z, reverse_mode=False)

    def is_lost(self, resting: Crossing, z: Array) -> Array:
        """Whether the solution rests on a threshold, as in a tank that has filled.

        Going backwards from there, nothing says when it arrived.
        """
        modes, mode, n = resting.modes, resting.old, self.states
        near = _NEAR * (jnp.finfo(z.dtype).eps * jnp.abs(z) + jnp.finfo(z.dtype).tiny)
        times = jnp.stack([resting.time(mode)] * 2)
        low, high = modes.bounds(mode, times, jnp.stack([z - near, z + near]))
        velocity = resting.velocity(mode, z)
        rests = modes.on_state & (resting.rates(mode, z, velocity) == 0)
        other = jnp.where(rests, jnp.where(low != mode, low, high), mode)
        span = jnp.maximum(jnp.abs(resting.t), jnp.abs(resting.h))
        jump = span * (modes.field(other)(times[0], z) - velocity)
        return jnp.any(jnp.abs(jump[:n]) > _NEAR * near[:n])
