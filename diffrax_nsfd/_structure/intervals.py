"""Bounds what a program can give while each input stays within bounds of its own.

A comparison can turn on and off again within one step, so its outcomes at the two ends
do not show that it held in between. Bounds over the whole step do.

An operation with no rule is taken to be monotone in each operand. Most are, and for any
other the bounds hold at the ends alone.
"""

import functools as ft
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from .interpreter import Interpreter, bind
from .primitives import MOVES

_INCREASING = {"add", "add_any", "max", "min", "reduce_sum", "reduce_max", "reduce_min"}


class Interval(NamedTuple):
    low: Any
    high: Any  # The same object as `low`, if the array does not vary.

    @property
    def varies(self) -> bool:
        return self.low is not self.high

    def holds(self, x: Any) -> Any:
        return (self.low <= x) & (x <= self.high)


def _hull(*arrays: Any) -> Interval:
    low, high = ft.reduce(jnp.minimum, arrays), ft.reduce(jnp.maximum, arrays)
    if not jnp.issubdtype(low.dtype, jnp.floating):
        return Interval(low, high)
    # A function that is defined on only part of the way could be anything there.
    partly = jnp.isnan(low) & ~ft.reduce(jnp.logical_and, map(jnp.isnan, arrays))
    return _widened(Interval(low, high), partly, -jnp.inf, partly, jnp.inf)


class _Bounder(Interpreter[Interval]):
    def constant(self, array: Any) -> Interval:
        return Interval(array, array)

    def apply(self, eqn: Any, inputs: list[Interval]) -> Sequence[Interval]:
        if any(x.varies for x in inputs):
            return super().apply(eqn, inputs)
        return list(map(self.constant, bind(eqn, [x.low for x in inputs])))

    def default(self, eqn: Any, inputs: list[Interval]) -> list[Interval]:
        """The extremes over the corners of the first operand against the rest."""
        lows, highs = map(list, zip(*inputs, strict=True))
        corners = [bind(eqn, lows), bind(eqn, highs)]
        if eqn.primitive.name in MOVES or eqn.primitive.name in _INCREASING:
            return list(map(Interval, *corners))
        first, *others = (i for i, x in enumerate(inputs) if x.varies)
        # An equality holds only for an instant, or else compares an array with itself.
        if others and eqn.primitive.name not in ("eq", "ne"):
            lows[first], highs[first] = highs[first], lows[first]
            corners += [bind(eqn, lows), bind(eqn, highs)]
        return list(map(_hull, *corners))

    def _turning_at_zero(self, eqn: Any, inputs: list[Interval]) -> list[Interval]:
        """Powers, `abs` and `cosh`, which turn or have a pole only at zero."""
        x, *rest = inputs
        [out] = self.default(eqn, inputs)
        nearest = jnp.clip(jnp.zeros_like(x.low), x.low, x.high)
        [inner] = self.default(eqn, [Interval(nearest, nearest + 0), *rest])
        out = _hull(*out, *inner)
        pole = jnp.isinf(inner.high) & (x.low < 0) & (x.high > 0)
        return [Interval(jnp.where(pole, -out.high, out.low), out.high)]

    def _quotient(self, eqn: Any, inputs: list[Interval]) -> list[Interval]:
        [out], (_, divisor) = self.default(eqn, inputs), inputs
        if not divisor.varies or not jnp.issubdtype(out.low.dtype, jnp.floating):
            return [out]
        pole = divisor.holds(0)
        return [_widened(out, pole, -jnp.inf, pole, jnp.inf)]

    def _wave(self, eqn: Any, inputs: list[Interval]) -> list[Interval]:
        [out], [x] = self.default(eqn, inputs), inputs
        name = eqn.primitive.name
        crest = 0 if name == "cos" else math.pi / 2
        turns = lambda x, phase: jnp.floor((x - phase) / (2 * math.pi))
        passes = lambda phase: turns(x.low, phase) != turns(x.high, phase)
        trough, peak = passes(crest + math.pi), passes(crest)
        if name == "tan":
            return [_widened(out, trough | peak, -jnp.inf, trough | peak, jnp.inf)]
        return [_widened(out, trough, -1, peak, 1)]

    def _product_of_matrices(self, eqn: Any, inputs: list[Interval]) -> list[Interval]:
        a, b = ((x.low + x.high) / 2 for x in inputs)
        da, db = ((x.high - x.low) / 2 for x in inputs)
        times = lambda x, y: bind(eqn, [x.astype(a.dtype), y.astype(b.dtype)])[0]
        centre = times(a, b)
        radius = times(da, jnp.abs(b) + db) + times(jnp.abs(a), db)
        return [Interval(centre - radius, centre + radius)]

    rules = (
        dict.fromkeys("abs cosh integer_pow pow square".split(), _turning_at_zero)
        | dict.fromkeys(["sin", "cos", "tan"], _wave)
        | {"div": _quotient, "dot_general": _product_of_matrices}
    )


def _widened(x: Interval, down: Any, low: float, up: Any, high: float) -> Interval:
    return Interval(jnp.where(down, low, x.low), jnp.where(up, high, x.high))


def bound(jaxpr: Any, fixed: Sequence[Any], varying: Sequence[Interval]) -> Interval:
    """Bounds on the one output of a program, whose last inputs are the `varying`."""
    bounder = _Bounder()
    return bounder.run(jaxpr, [*map(bounder.constant, fixed), *varying])[0]
