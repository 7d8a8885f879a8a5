"""Finds the moment at which a trigger may change, and how that moment moves.

A trigger is built from comparisons, as a switch in the field is. So the same bounds
show whether one changes within a step, even if it changes back before the step ends.
"""

import dataclasses
import functools as ft
import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._core.private import nextafter
from ..._core.reductions import any_of, total
from ..._problem.horizon import Horizon
from ..._problem.modes import Modes
from ..._program.locking import ALL_KNOTS
from ..._program.switches import find_hidden, find_switches
from ..._program.tracing import Traced
from ..saltation import change_of, derivative_only
from ..search import Watch, first_change, hull

# `z` at a time within one step.
Curve = Callable[[Array], Array]

# Any solver's dense output is read at these fractions of a stretch. The Bézier curve
# through those points is the same curve if its degree is four or less, as most are.
_NODES = np.linspace(0, 1, 5)
_TO_CONTROLS = np.linalg.inv(
    [[math.comb(4, k) * s**k * (1 - s) ** (4 - k) for k in range(5)] for s in _NODES]
)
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
            switches = find_switches(truth, True, ALL_KNOTS)
            kept = switches and jnp.zeros(switches.kept_shape, jnp.int32)
            return switches and Modes(switches, truth.constants, kept)  # pyright: ignore

        self.truths, self.modes = tuple(truths), tuple(map(modes_of, truths))

    def hold(self, t: Array, z: Array) -> Array:
        self, t, z = lax.stop_gradient((self, t, z))
        # XLA may round the trigger itself in another way than the search for its
        # changes, which would then disagree on the last digit of the moment.
        truths = [
            modes.field(modes.own(t, z)) if modes else truth
            for truth, modes in zip(self.truths, self.modes, strict=True)
        ]
        return jnp.array([truth(t, z) != 0 for truth in truths], bool)

    def watch_from(self, t: Array, z: Array, end: Array) -> list[Watch]:
        """A `Watch` for each trigger that depends on the time or the state."""
        spacing = Horizon.between(t, end).spacing
        modes = filter(None, lax.stop_gradient(self.modes))
        modes = (dataclasses.replace(x, spacing=spacing) for x in modes)
        return [Watch(x, x.own(t, z), jnp.ones(x.switches.size, bool)) for x in modes]

    def delays(
        self,
        watches: Sequence[Watch],
        t: Array,
        z: Array,
        later: Callable[[Array, Array], Array],
        fired: Array,
    ) -> Array:
        """Zero for each trigger, with the derivative of the time at which it `fired`.

        `later(z, delay)` is the solution near `t`. It is a PyTree, and not a closure.
        """
        zero, delays, watching = jnp.zeros_like(t), [], iter(watches)
        for modes, wanted in zip(self.modes, fired, strict=True):
            inputs = modes and (modes, next(watching).mode, t, z, later, wanted)
            moved = lambda inputs=inputs: derivative_only(_delay, zero, inputs, bool)
            delays.append(moved() if modes else zero)
        return jnp.array(delays, t.dtype)


def _delay(zero: Array, inputs: tuple) -> Array:
    modes, mode, t, z, later, wanted = inputs
    new = modes.own(t, z)
    entry, wanted = jnp.argmax(new != mode), wanted & any_of(new != mode)

    def level(point: tuple, delay: Array) -> Array:
        modes, z, later = point
        value = modes.levels(mode, new > mode, t + delay, later(z, delay))[entry]
        return jnp.where(jnp.isfinite(value), value, 0).astype(t.dtype)

    point = modes, z, later
    fixed = ft.partial(level, lax.stop_gradient(point))
    rate = jax.jvp(fixed, (zero,), (jnp.ones_like(zero),))[1]
    # A solution that only touches a threshold gives its moment no derivative.
    scale = jnp.where(wanted, jnp.where(rate == 0, jnp.nan, 1 / rate), 0)
    # Each of Newton's steps makes one more derivative exact.
    newton = lambda delay, _: (delay - scale * change_of(level(point, delay)), None)
    return lax.scan(newton, zero, length=2)[0]


def _probe(
    watches: Sequence[Watch], curve: Curve, start: Array, end: Array
) -> tuple[Array, Array]:
    times = jnp.append(start + (end - start) * _NODES[:-1].astype(end.dtype), end)
    points = jax.vmap(curve)(times)
    # The weights act on differences from the first point, so that a constant state is
    # not changed by rounding.
    weights = jnp.asarray(_TO_CONTROLS, points.dtype)[..., None]
    box = hull(points[0] + total(weights * (points - points[0]), axis=1))
    verdicts = [x.probe(jnp.stack([start, end]), box, points[-1]) for x in watches]
    stays, left = map(jnp.stack, zip(*verdicts, strict=True))
    return ~any_of(~stays), any_of(left)


def beyond_change(
    watches: Sequence[Watch], curve: Curve, start: Array, end: Array
) -> Array:
    """Some time in a step by which a comparison has changed, or infinity."""
    examine = ft.partial(_probe, watches, curve)
    spacing = watches[0].modes.spacing
    return first_change(examine, start, end, _FINEST, spacing, locate=False)


def moment_of_change(
    watches: Sequence[Watch], curve: Curve, start: Array, beyond: Array
) -> Array:
    """The first time, to the last digit, at which a comparison has changed.

    That digit matters, as `t >= 5` changes at a saved time of 5 and `t > 5` after it.
    """
    examine = ft.partial(_probe, watches, curve)
    high = first_change(examine, start, beyond, _FINEST, watches[0].modes.spacing)
    high = jnp.minimum(high, beyond)
    low = jnp.maximum(high - _ROUNDING_WINDOW * (beyond - start), start)
    least = _ROUNDING_ULPS * jnp.spacing(abs(high))
    low = jnp.maximum(jnp.minimum(low, high - least), start)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.maximum(low + (high - low) / 2, nextafter(low))
        z = curve(middle)
        changes = [any_of(x.modes.own(middle, z) != x.mode) for x in watches]
        changed = any_of(jnp.stack(changes))
        return jnp.where(changed, low, middle), jnp.where(changed, middle, high)

    apart = lambda bracket: nextafter(bracket[0]) < bracket[1]
    return lax.while_loop(apart, halve, (low, high))[1]


_HIDDEN = (
    "An event's condition takes a truth value or an integer from a `{}` operation, at "
    "{}, so the moment at which it changes cannot be found. Have that operation give a "
    "real number, and compare it outside."
)
