"""Finds the first place in a step at which the field leaves its mode."""

import functools as ft
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.reductions import any_of
from .._core.trees import choose_lazily
from .._guard.bezier import part_of
from .._problem.modes import Modes, sides_of

# A state has crossed a threshold once it is this many units in the last place beyond
# it. Rounding would otherwise carry a state that rests there to and fro.
_HYSTERESIS = 8
# Bounds cannot always rule out a switch where there is none, as when two states that
# are compared move together. So the search stops halving at this fraction of the whole,
# and looks only at the end of that stretch.
FINEST_IN_TIME, _FINEST_IN_STATE = 2.0**-60, 2.0**-12
# That fraction doubles after this many probes, so that every search comes to an end,
# but never passes the spacing that the solve's horizon sets.
_PROBES_PER_DOUBLING = 16
# While the state slides, the push of each side is looked at this often in a step.
_SLIDE_SPACING = 1 / 8


class Watch(NamedTuple):
    """The field is locked in `mode`, and only the `watched` entries may leave it."""

    modes: Modes
    mode: Array
    watched: Array

    def _judge(self, times: Array, states: Array) -> tuple[Array, Array]:
        """Between two times and two states: whether it surely holds, and surely not."""
        mode, bounds = self.mode, lambda x: self.modes.bounds(x, hull(times), states)
        if self.modes.slides:
            mode, bounds = sides_of(mode), jax.vmap(bounds, out_axes=1)
        low, high = bounds(mode)
        doubtful, outside = (low != mode) | (high != mode), (low > mode) | (high < mode)
        if not self.modes.switches.bounded:
            doubtful |= abs(times[1] - times[0]) > self.modes.spacing
        return ~any_of(self.watched & doubtful), any_of(self.watched & outside)

    def stays(self, times: Array, states: Array) -> Array:
        """Whether the mode surely holds between these two times and two states."""
        return self._judge(times, states)[0]

    def has_left(self, t: Array, y: Array) -> Array:
        """Whether the mode has changed, by more than the rounding of `y` explains."""
        return self._judge(jnp.stack([t, t]), _around(y, _HYSTERESIS // 2))[1]

    def probe(self, times: Array, states: Array, end: Array) -> tuple[Array, Array]:
        """Whether it `stays` over a stretch, and whether it `has_left` at its `end`."""
        both = (
            jnp.stack([times, times[1] + 0 * times]),
            jnp.stack([states, _around(end, _HYSTERESIS)]),
        )
        holds, changed = lax.map(lambda box: self._judge(*box), both)
        return holds[0], changed[1]

    def only(self, entries: Array | np.ndarray) -> "Watch":
        return self._replace(watched=self.watched & entries)


def _around(y: Array, ulps: int) -> Array:
    noise = ulps * jnp.finfo(y.dtype).eps * jnp.abs(y)
    return jnp.stack([y - noise, y + noise])


class _Search(NamedTuple):
    clear: Array  # The mode holds up to here.
    width: Array
    changed: Array  # It has changed by here, or else this is infinite.
    probes: Array


def first_change(
    examine: Callable[[Array, Array], tuple[Array, Array]],
    start: Array,
    end: Array,
    finest: float,
    coarsest: Array | float,
    locate: bool = True,
) -> Array:
    """The first point up to `end` where the mode has changed, or infinity.

    `examine` is a `Watch.probe` between two points. Unless it is to `locate` the
    change, the search stops at any point beyond it.
    """
    eps, span = jnp.finfo(start.dtype).eps, end - start
    resolution = lambda x: eps * (jnp.abs(x) + eps * span) + jnp.finfo(x.dtype).tiny

    def probe(now: _Search) -> _Search:
        least = resolution(now.clear)
        ahead = jnp.minimum(now.clear + jnp.maximum(now.width, least), end)
        stays, left = examine(now.clear, ahead)
        fine = span * finest * jnp.exp2(now.probes / _PROBES_PER_DOUBLING)
        passed = ~left & (stays | (now.width <= jnp.minimum(fine, coarsest) + least))
        clear = jnp.where(passed, ahead, now.clear)
        changed = jnp.where(left, ahead, now.changed)
        width = jnp.where(passed, 2 * now.width, (ahead - now.clear) / 2)
        width = jnp.minimum(width, (changed - clear) / 2)
        return _Search(clear, width, changed, now.probes + 1)

    def unfinished(now: _Search) -> Array:
        apart = now.changed - now.clear > 1.5 * resolution(now.clear)
        apart &= locate | jnp.isinf(now.changed)
        return (now.clear < end) & apart & jnp.isfinite(span)

    first = _Search(start, span, jnp.full_like(start, jnp.inf), jnp.zeros_like(start))
    return lax.while_loop(unfinished, probe, first).changed


def next_switch(
    watch: Watch, first: Array, last: Array, y: Array, direction: Array
) -> Array:
    """The time of the first switch in time alone, or an infinite one."""
    watch = watch.only(~watch.modes.on_state)
    watch, y = lax.stop_gradient((watch, y))
    states = jnp.stack([y, y])
    examine = lambda a, b: watch.probe(direction * jnp.stack([a, b]), states, y)
    span = direction * first, direction * last
    return direction * first_change(examine, *span, FINEST_IN_TIME, watch.modes.spacing)


def hull(points: Array) -> Array:
    """Two states between which a Bézier curve stays."""
    rows = jnp.unstack(points)
    low = high = rows[0]
    for row in rows[1:]:
        low, high = jnp.minimum(low, row), jnp.maximum(high, row)
    return jnp.stack([low, high])


class Slide(NamedTuple):
    """What a search needs to know, in a field whose state could slide."""

    sliding: Array
    lets_go: Callable[[Array, Array], Array]  # Of the time and the state.
    left: Array  # The entries that did so at the start of this piece.


def next_crossing(
    watch: Watch, first: Array, last: Array, points: Array, slide: Slide | None
) -> Array:
    """The fraction of a Bézier curve at which it first leaves its mode, or 1."""
    watch = watch.only(watch.modes.on_state)
    watch, points = lax.stop_gradient((watch, points))
    time = lambda s: first + s.astype(first.dtype) * (last - first)

    def examine(a: Array, b: Array) -> tuple[Array, Array]:
        part = part_of(points, a, b)
        inputs = jnp.stack([time(a), time(b)]), hull(part), part[-1]
        if slide is None:
            return watch.probe(*inputs)
        # A state leaves along a tangent, which the error of its curve can take across.
        stays, left = watch.only(~slide.left | (b > _SLIDE_SPACING)).probe(*inputs)
        lets_go = ft.partial(slide.lets_go, time(b), part[-1])
        gone = choose_lazily(slide.sliding, lets_go, jnp.asarray(False))
        return stays & ~(slide.sliding & (b - a > _SLIDE_SPACING)), left | gone

    # A crossing at the very end is left to the next step. Were the end itself the
    # limit, rounding could count one that falls on the grid in both steps.
    end = jnp.asarray(1 - jnp.finfo(points.dtype).eps ** (2 / 3), points.dtype)
    spacing = watch.modes.spacing / abs(last - first)
    found = first_change(examine, 0 * end, end, _FINEST_IN_STATE, spacing)
    return jnp.minimum(found, 1)
