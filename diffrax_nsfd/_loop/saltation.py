"""The derivative of a solution across a switch.

A parameter can move the moment of a switch, by a delay d. The solution then follows the
old field for d longer, and the new one for d less. Automatic differentiation of the
steps misses this, as it sees only which branch was taken. So at each switch the state
is carried forward by d in the old mode, and back by d in the new. The delay is zero in
value, so this changes nothing but the derivative.

A rate may start there as a root of the time since, whose slope is infinite. So in such
a field the state is not carried back. The steps that follow are later by d instead,
which is their *lead*, and meet the same rates however the switch moves.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._core.in_turn import batched_with
from .._core.private import standard_promotion
from .._core.reductions import any_of
from .._core.trees import floats_of
from .._problem.modes import is_sliding, sides_of
from .crossing import Crossing, ModalField
from .sliding import pushes

# Where one side lets a sliding state go, its share of the field is below this.
_LET_GO = 1e-2


@jax.custom_jvp
def change_of(x: Array) -> Array:
    """Zero, with the derivative of `x`."""
    return batched_with(jnp.zeros_like(x), x)


change_of.defjvp(lambda primals, tangents: (change_of(*primals), tangents[0]))


def changes_of(tree: PyTree) -> PyTree:
    """With `None` for each leaf that can have no derivative."""
    return jax.tree.map(change_of, floats_of(tree))


def derivative_only(
    function: Callable[[Any, PyTree], Any],
    y: Any,
    inputs: PyTree,
    moves: Callable[[PyTree], bool],
) -> Any:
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


def _cross(start: tuple[Array, Array | None], crossing: Crossing) -> tuple:
    (flow, old, new, _, _, drift), (y, lead) = crossing, start
    reciprocal_rate, before = crossing.reciprocal_rates(y, old), crossing.time(old)
    before = before if lead is None else flow.later(before, lead)

    def jump(so_far: tuple, mode: Array, flipped: Array, entry: Array) -> tuple:
        def excess(t: Array, y: Array) -> Array:
            level = flow.modes.levels(mode, new > mode, t, y)[entry]
            return change_of(jnp.where(jnp.isfinite(level), level, 0))

        # Each of Newton's steps makes one more derivative of the delay exact.
        scale = jnp.where(any_of(mode != new), reciprocal_rate(mode, entry), 0)
        delay = -scale * excess(before, y)
        there = flow.carry(old, before, y, delay, drift)
        delay -= scale * excess(flow.later(before, delay), there) * flow.follows_time
        # The solution arrives along the last step's curve, and leaves along the field.
        (now, ahead), arrival = so_far, jnp.where(any_of(mode != old), 0, drift)
        if lead is None:
            times = crossing.time(mode), flow.later(crossing.time(flipped), delay)
            both = (mode, flipped), times, (delay, -delay), (arrival, 0 * drift)
            carry = lambda now, x: (flow.carry(x[0], x[1], now, *x[2:]), None)
            now = lax.scan(carry, now, tuple(map(jnp.stack, both)))[0]
        else:
            delay, time = lead + delay.astype(lead.dtype), crossing.time(mode) + ahead
            now, ahead = flow.carry(mode, time, now, delay - ahead, arrival), delay
        # If `scale` is NaN, the derivative must be NaN too. Where the level has no
        # tangent, JAX would drop the terms above, so this one carries the NaN.
        return now + 0 * scale.astype(y.dtype) * change_of(y), ahead

    if flow.modes.slides:
        start = y + _on_leaving(crossing, before, y), lead
    return crossing.for_each_flip(jump, start, y, reverse_mode=True)


def _on_leaving(crossing: Crossing, t: Array, y: Array) -> Array:
    """The second derivative that a state gains where one side lets it go."""
    flow, old, new, *_ = crossing
    leaves = any_of(is_sliding(old)) & ~any_of((old != new) & ~is_sliding(old))

    def shares(t: Array, y: Array) -> tuple[Array, Array]:
        f, (first, second) = pushes(flow.modes, sides_of(old), t, y)
        return (first / jnp.where(leaves, first - second, 1)).astype(y.dtype), f

    share, f = shares(t, y)
    (time, state), velocity = lax.stop_gradient(((t, y), f[0] + share * (f[1] - f[0])))
    along = jnp.ones_like(t), velocity
    rate = lax.stop_gradient(jax.jvp(shares, (time, state), along)[1][0])
    gain = lax.stop_gradient(jnp.where(leaves & (rate != 0), (f[0] - f[1]) / rate, 0))
    # Otherwise some jump that has no level ended the slide.
    unexplained = leaves & ~(jnp.minimum(abs(share), abs(1 - share)) < _LET_GO)
    gain = gain * change_of(jnp.where(leaves, share, 0)) ** 2 / 2
    return gain + jnp.where(unexplained, jnp.nan, 0).astype(y.dtype) * change_of(y)


def cross(crossing: Crossing, y: Array, lead: Array | None) -> tuple[Array, Any]:
    """`y` and the lead, with the derivatives that they have after the crossing."""
    switches = crossing.modes.switches

    def moves(tangent: Crossing) -> bool:
        pairs = zip(switches.moved_by, tangent.flow.modes.constants, strict=True)
        perturbed = any(read and x is not None for read, x in pairs)
        return perturbed or lead is not None or bool(switches.each("on_state").any())

    return derivative_only(_cross, (y, lead), crossing, moves)


def with_nan_derivative_if(y: Array, condition: Array) -> Array:
    """`y`, whose derivative is NaN if `condition`."""
    spoil = lambda y, condition: y * jnp.where(condition, jnp.nan, 1).astype(y.dtype)
    return derivative_only(spoil, y, condition, lambda _: True)
