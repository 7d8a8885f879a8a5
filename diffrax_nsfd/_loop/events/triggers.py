"""Finds the moment at which a trigger may change, and how that moment moves.

A trigger is built from comparisons, as a switch in the field is. So the same bounds
show whether one changes within a step, even if it changes back before the step ends.
"""

import dataclasses
import functools as ft
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.private import nextafter
from ..._core.reductions import any_of
from ..._core.trees import choose
from ..._guard.bezier import monotone_value_at, part_of
from ..._problem.modes import Modes
from ..._program.switches import find_hidden, find_switches
from ..._program.tracing import Traced
from ..pieces import Piece
from ..saltation import change_of
from ..search import Watch, first_change, hull
from .motion import Motion

# A stretch that is this fraction of a step, and still in doubt, is judged by its end.
_FINEST = 2.0**-24
# The search finds a change only once it is larger than rounding. So the exact moment is
# then looked for within this fraction of the step before that, or if it is longer,
# within this many last places of the time.
_ROUNDING_WINDOW, _ROUNDING_ULPS = 2.0**-16, 64


class Triggers(eqx.Module):
    truths: tuple[Traced, ...]
    modes: tuple[Modes | None, ...]  # `None` for one that only an event can change.

    def __init__(self, truths: Sequence[Traced]):
        def modes_of(truth: Traced) -> Modes | None:
            for hidden in find_hidden(truth, True):
                if hidden.discrete:
                    raise ValueError(_HIDDEN.format(hidden.name, hidden.place))
            switches = find_switches(truth, True)
            return switches and Modes(switches, truth.constants)

        self.truths, self.modes = tuple(truths), tuple(map(modes_of, truths))

    def hold(self, t: Array, z: Array) -> Array:
        # XLA may round the trigger itself in another way than the search for its
        # changes, which would then disagree on the last digit of the moment.
        truths = [
            modes.field(modes.own(t, z)) if modes else truth
            for truth, modes in zip(self.truths, self.modes, strict=True)
        ]
        return jnp.array([truth(t, z) != 0 for truth in truths], bool)

    def modes_at(self, t: Array, z: Array) -> tuple[Array, ...]:
        """For each trigger that depends on the time or the state."""
        return tuple(x.own(t, z) for x in filter(None, self.modes))

    def watches(self, modes: Sequence[Array], spacing: Array) -> list[Watch]:
        pairs = zip(filter(None, self.modes), modes, strict=True)
        return [
            Watch(
                dataclasses.replace(x, spacing=spacing),
                mode,
                jnp.ones(mode.shape, bool),
            )
            for x, mode in pairs
        ]

    def delay(
        self, trigger: Array, before: Sequence[Array], motion: Motion, z: Array
    ) -> Array:
        """Zero, with the derivative of the time at which the solution set it off.

        The triggers had the modes `before` until then.
        """
        t, zero, earlier, levels = motion.t, jnp.zeros_like(motion.t), iter(before), []
        for modes in self.modes:
            if modes is None:
                levels.append(lambda later, z: zero)
            else:
                levels.append(ft.partial(_level, modes, next(earlier), modes.own(t, z)))
        level = lambda delay: lax.switch(trigger, levels, t + delay, motion(z, delay))
        fixed, still = lax.stop_gradient((z, motion))
        velocity = still.slope(fixed[: still.drift.size])
        velocity = jnp.nan_to_num(velocity, posinf=0, neginf=0) + still.drift
        direction = jnp.ones_like(t), jnp.pad(velocity, (0, z.size - velocity.size))
        at = lambda t, z: lax.switch(trigger, levels, t, z)
        rate = lax.stop_gradient(jax.jvp(at, (t, fixed), direction)[1])
        # A solution that only touches a threshold gives its moment no derivative.
        scale = jnp.where(rate == 0, jnp.nan, 1 / rate)
        # Each of Newton's steps makes one more derivative exact.
        newton = lambda delay, _: (change_of(delay - scale * level(delay)), None)
        return lax.scan(newton, zero, length=2)[0]


def _level(modes: Modes, old: Array, new: Array, t: Array, z: Array) -> Array:
    """That of the first comparison to have changed."""
    value = modes.levels(old, new > old, t, z)[jnp.argmax(new != old)]
    return jnp.where(jnp.isfinite(value), value, 0).astype(t.dtype)


class Interruption(NamedTuple):
    """The first point of a piece at which a comparison has changed."""

    found: Bool[Array, ""]
    t: Float[Array, ""]
    share: Float[Array, ""]  # Of the piece.
    y: Float[Array, " states"]


class _Point(NamedTuple):
    offset: Float[Array, ""]  # From the start of the piece.
    t: Float[Array, ""]


def find_interruption(
    watches: Sequence[Watch], piece: Piece, settings: Array
) -> Interruption:
    """It is found to the last digit of the time.

    That digit matters, as `t >= 5` changes at a saved time of 5 and `t > 5` after it.
    """
    length, points = jnp.where(piece.accepted, piece.length, 0), piece.points
    # Bounds on an infinite number would be NaN.
    far = jnp.finfo(settings.dtype).max / 2
    with_settings = lambda y: jnp.concatenate([y, settings.clip(-far, far)])
    share = lambda u: (u / jnp.where(length > 0, length, 1)).astype(points.dtype)
    curve = lambda u: monotone_value_at(jnp.unstack(points), share(u))

    def time(u: Array) -> Array:
        inner = jnp.minimum(piece.origin + (piece.start + u), piece.end)
        return jnp.where(u < length, inner, piece.end)

    def examine(a: Array, b: Array) -> tuple[Array, Array]:
        part = jax.vmap(with_settings)(part_of(points, share(a), share(b)))
        inputs = jnp.stack([time(a), time(b)]), hull(part), part[-1]
        stays, left = map(
            jnp.stack, zip(*(x.probe(*inputs) for x in watches), strict=True)
        )
        return ~any_of(~stays), any_of(left)

    beyond = first_change(
        examine, 0 * length, length, _FINEST, watches[0].modes.spacing
    )
    found, high = jnp.isfinite(beyond), jnp.minimum(beyond, length)
    window = _ROUNDING_WINDOW * length + _ROUNDING_ULPS * jnp.spacing(abs(time(high)))
    low, eps = jnp.maximum(high - window, 0), jnp.finfo(length.dtype).eps
    apart = lambda low, high: high.offset - low.offset > eps * length

    def halve(bracket: tuple[_Point, _Point, Array]) -> tuple[_Point, _Point, Array]:
        low, high, y = bracket
        # Near zero, the time has more digits than the offset.
        offset = low.offset + (high.offset - low.offset) / 2
        between = jnp.maximum(low.t + (high.t - low.t) / 2, nextafter(low.t))
        middle = choose(
            apart(low, high), _Point(offset, time(offset)), _Point(high.offset, between)
        )
        there = lax.optimization_barrier(curve(middle.offset))
        z = with_settings(there)
        changes = [any_of(x.modes.own(middle.t, z) != x.mode) for x in watches]
        return choose(
            any_of(jnp.stack(changes)), (low, middle, there), (middle, high, y)
        )

    def unfinished(bracket: tuple[_Point, _Point, Array]) -> Array:
        low, high, _ = bracket
        return found & (apart(low, high) | (nextafter(low.t) < high.t))

    start = _Point(low, time(low)), _Point(high, time(high)), curve(high)
    _, end, y = lax.while_loop(unfinished, halve, start)
    # The bounds can see a change a digit before the trigger does, so time must go on.
    t = jnp.maximum(end.t, nextafter(piece.origin))
    return Interruption(found, t, share(end.offset), y)


_HIDDEN = (
    "An event's condition takes a truth value or an integer from a `{}` operation, at "
    "{}, so the moment at which it changes cannot be found. Have that operation give a "
    "real number, and compare it outside."
)
