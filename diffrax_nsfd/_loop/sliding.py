"""When a state begins to slide along a threshold, and when it leaves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.reductions import any_of
from .._core.rounding import nudged, scattered
from .._problem.modes import Modes, between_sides, is_sliding, sides_of
from .._program.sliding import MAX_REACH
from .._program.tables import evaluate
from .crossing import Crossing

# Two entries are one threshold if their levels change in the same ratio in any
# direction, to within this fraction.
_PARALLEL = 1e-3
# A state that leaves is moved to its side in no more than this share of the time left.
_FURTHEST = 1e-2


def _fields(modes: Modes, sides: Array, t: Array, y: Array) -> Float[Array, "2 states"]:
    return lax.map(lambda mode: evaluate(modes.locked(mode), t, y), sides)


def _rates(
    modes: Modes, sides: Array, t: Array, y: Array, dts: Array, dys: Array
) -> Array:
    """Of each level, in each of these directions."""
    levels = lambda t, y: modes.levels(sides[0], sides[1] > sides[0], t, y)
    return lax.map(lambda x: jax.jvp(levels, (t, y), x)[1], (dts.astype(t.dtype), dys))


def pushes(modes: Modes, sides: Array, t: Array, y: Array) -> tuple[Array, Array]:
    """The field on each side, and how fast each moves the level that is between."""
    f, lead = _fields(modes, sides, t, y), jnp.argmax(sides[0] != sides[1])
    return f, _rates(modes, sides, t, y, jnp.ones(2), f)[:, lead]


def lets_go(modes: Modes, mode: Array, t: Array, y: Array) -> Bool[Array, ""]:
    """While it slides, the first side raises the level and the other lowers it."""
    first, second = pushes(modes, sides_of(mode), t, y)[1]
    return ~((first > 0) & (second < 0))


class Resolution(NamedTuple):
    mode: Float[Array, " entries"]
    y: Float[Array, " states"]
    left: Bool[Array, " entries"]  # The thresholds that have just let it go.


def _threshold(
    modes: Modes, sides: Array, old: Array, t: Array, y: Array, ratios: Array
) -> tuple[Bool[Array, " entries"], Bool[Array, ""]]:
    """Its entries, and whether it is one threshold, which the state is still on."""
    apart, rising = sides[0] != sides[1], sides[1] > sides[0]
    read = lambda mode: (modes.levels(mode, rising, t, y), modes.outcomes(mode, t, y))
    lead = jnp.argmax(apart)
    levels, outcomes = lax.map(read, jnp.vstack([sides, old]))
    # An entry whose level differs is one that the threshold's own outcome acts on.
    own = apart & (levels[0] == levels[1])
    valid = ~any_of(~own & (outcomes[:2] != sides)) & (
        levels[2, lead] == levels[0, lead]
    )
    valid &= any_of(apart) & ~any_of(abs(sides[1] - sides[0]) > MAX_REACH)
    parallel = abs(ratios - ratios[lead]) <= _PARALLEL * abs(ratios[lead])
    return own, valid & ~any_of(own & ~parallel)


def resolve(crossing: Crossing, y: Array) -> Resolution:
    """The mode to go on in, where the field by itself would take `crossing.new`."""
    modes, old, own = crossing.modes, crossing.old, crossing.new
    t, slid = crossing.time(jnp.nan * old), is_sliding(old)
    sliding, changed = any_of(slid), (old != own) & ~slid
    apart = jnp.where(sliding, slid, changed & modes.on_state)
    sides = jnp.where(
        apart, jnp.where(sliding, sides_of(old), jnp.stack([old, own])), own
    )
    points = jnp.stack([y, nudged(y)])
    f, nearby = lax.map(lambda y: _fields(modes, sides, t, y), points)
    jump, across = f[0] - f[1], scattered(abs(y) + abs(f[0] - f[1]), 1)
    directions = jnp.vstack(
        [f, f[0] + crossing.drift, jump, nearby[0] - nearby[1], across]
    )
    rates = _rates(modes, sides, t, y, jnp.array([1, 1, 1, 0, 0, 0]), directions)
    on_threshold, single = _threshold(modes, sides, old, t, y, rates[5] / rates[3])
    push, (arrival, gap, gap_nearby, _) = jnp.split(rates[:, jnp.argmax(apart)], [2])

    # At a kink the two sides differ only by rounding.
    holds = (push[0] * push[1] < 0) & (abs(gap) > abs(gap - gap_nearby))
    # With no other change, the piece was cut because one side let go.
    goes_on = (push[0] > 0) & any_of(changed)
    holds &= jnp.where(sliding, goes_on, arrival * push[0] > 0)
    between = between_sides(jnp.where(push[0] > 0, sides, sides[::-1]), on_threshold)

    leaves, side = sliding & single & ~holds, (push.sum() > 0).astype(jnp.int32)
    mode = jnp.where(single & holds, between, jnp.where(leaves, sides[side], own))
    onwards = jnp.sign(crossing.h).astype(y.dtype) * f[1 - side]
    y = _moved_to_its_side(modes, mode, leaves & apart, t, y, onwards, abs(crossing.h))
    return Resolution(mode, y, leaves & apart)


def _moved_to_its_side(
    modes: Modes, mode: Array, among: Array, t: Array, y: Array, f: Array, span: Array
) -> Array:
    """A state slides only as exactly as it is solved, so may be just on the other.

    It leaves along a tangent, and would otherwise seem to cross again.
    """
    span = span.astype(y.dtype)
    short = lambda time: any_of(among & (modes.own(t, y + time * f) != mode))
    going = lambda time: short(time) & (time < _FURTHEST * span)
    least = jnp.finfo(y.dtype).eps ** 2 * span + jnp.finfo(y.dtype).tiny
    time = lax.while_loop(going, lambda time: 2 * time + least, jnp.zeros_like(span))
    return jnp.where((time > 0) & (time < _FURTHEST * span), y + time * f, y)
