"""The derivative of a solution across a switch.

A parameter can move the moment of a switch, by a delay d. The solution then follows the
old field for d longer, and the new one for d less. Automatic differentiation of the
steps misses this, as it sees only which branch was taken. So at each switch the state
is carried forward by d in the old mode, and back by d in the new. The delay is zero in
value, so this changes nothing but the derivative.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._core.in_turn import batched_with
from .._core.private import standard_promotion
from .._core.reductions import any_of
from .._core.trees import floats_of
from .crossing import Crossing, ModalField


@jax.custom_jvp
def change_of(x: Array) -> Array:
    """Zero, with the derivative of `x`."""
    return batched_with(jnp.zeros_like(x), x)


change_of.defjvp(lambda primals, tangents: (change_of(*primals), tangents[0]))


def changes_of(tree: PyTree) -> PyTree:
    """With `None` for each leaf that can have no derivative."""
    return jax.tree.map(change_of, floats_of(tree))


def derivative_only(
    function: Callable[[Array, PyTree], Array],
    y: Array,
    inputs: PyTree,
    moves: Callable[[PyTree], bool],
) -> Array:
    """`function(y, inputs)`, which is `y` in value, so is run only for its derivative.

    Even that is the derivative of `y` unless `moves`, given the tangents of `inputs`.
    """

    @eqx.filter_custom_jvp
    def call(y: Array, inputs: PyTree) -> Array:
        return batched_with(y, inputs)

    @call.def_jvp
    @standard_promotion()
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array | None]:
        if not moves(tangents[1]):
            return call(*primals), tangents[0]
        return call(*primals), eqx.filter_jvp(function, primals, tangents)[1]

    return call(y, inputs)


def move_in_time(
    flow: ModalField, mode: Array, t: Array, y: Array, delay: Array
) -> Array:
    """`y` at a time that is later by `delay`, which is zero in value."""
    move = lambda y, x: x[0].carry(x[1], x[2], y, x[3])
    return derivative_only(move, y, (flow, mode, t, delay), lambda x: x[3] is not None)


def _cross(y: Array, crossing: Crossing) -> Array:
    flow, old, new, _, _, drift = crossing
    reciprocal_rate, before = crossing.reciprocal_rates(y, old), crossing.time(old)

    def jump(now: Array, mode: Array, flipped: Array, entry: Array) -> Array:
        def excess(t: Array, y: Array) -> Array:
            level = flow.modes.levels(mode, new > mode, t, y)[entry]
            return change_of(jnp.where(jnp.isfinite(level), level, 0))

        # Each of Newton's steps makes one more derivative of the delay exact.
        scale = jnp.where(any_of(mode != new), reciprocal_rate(mode, entry), 0)
        delay = -scale * excess(before, y)
        there = flow.carry(old, before, y, delay, drift)
        delay -= scale * excess(flow.later(before, delay), there) * flow.follows_time
        sides = jnp.stack([mode, flipped])
        times = jnp.stack(
            [crossing.time(mode), flow.later(crossing.time(flipped), delay)]
        )
        # The solution arrives along the last step's curve, and leaves along the field.
        drifts = jnp.stack([jnp.where(any_of(mode != old), 0, drift), 0 * drift])
        carry = lambda now, x: (flow.carry(x[0], x[1], now, *x[2:]), None)
        delays = jnp.stack([delay, -delay])
        now = lax.scan(carry, now, (sides, times, delays, drifts))[0]
        # If `scale` is NaN, the derivative must be NaN too. Where the level has no
        # tangent, JAX would drop the terms above, so this one carries the NaN.
        return now + 0 * scale.astype(y.dtype) * change_of(y)

    return crossing.for_each_flip(jump, y, reverse_mode=True)


def cross(crossing: Crossing, y: Array) -> Array:
    """`y`, with the derivative that it has after the crossing."""
    switches = crossing.modes.switches

    def moves(tangent: Crossing) -> bool:
        pairs = zip(switches.moved_by, tangent.flow.modes.constants, strict=True)
        perturbed = any(read and x is not None for read, x in pairs)
        return perturbed or bool(switches.each("on_state").any())

    return derivative_only(_cross, y, crossing, moves)


def with_nan_derivative_if(y: Array, condition: Array) -> Array:
    """`y`, whose derivative is NaN if `condition`."""
    spoil = lambda y, condition: y * jnp.where(condition, jnp.nan, 1).astype(y.dtype)
    return derivative_only(spoil, y, condition, lambda _: True)
