"""Bounds the parts of a field that could shape a pulse out of the time.

Sums and products alone cannot make a feature that is narrow beside a step. Every other
operation on the time is a *shape*. Where no shape changes much within a stretch of
time, a few samples of the field tell all that it does there.
"""

import dataclasses
import enum
import functools as ft
from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .continuity import MULTILINEAR, NEUTRAL, SWITCHING, is_inexact
from .intervals import Bounder, Interval
from .operations import CALLS, CUSTOM_CALLS, name_of
from .rewriting import Rewritten, is_float, pruned, retrace
from .tracing import CACHED_PROGRAMS, Traced

_NO_SHAPE = (MULTILINEAR | NEUTRAL | SWITCHING | CALLS | CUSTOM_CALLS) | {
    *("cond", "scan", "square")
}
# A power up to this is a polynomial that any step's samples follow.
_LOW_POWER = 4
# At an exponent of 0 or 1 a power is smooth, but not its slope in that exponent.
_ROUGH_POWER = 3 / 2
_SIGMOIDS = {"erf", "erfc", "logistic", "tanh"}
_EXPONENTIALS = {"exp", "exp2", "expm1"}
# Beyond an argument of this size, a sigmoid has levelled off. An exponential has died
# away, or else is only the steep part of some other shape.
_TAIL = 20
# So much of the argument of each kind of function counts as one whole feature.
_OF_WAVE, _OF_SIGMOID, _OF_EXPONENTIAL = 2, 4, 8


class Kind(enum.IntEnum):
    """What a change in a shape is measured against."""

    # The number 1, for the argument of a function that has a scale of its own.
    FRONT = enum.auto()
    WAVE = enum.auto()
    RELATIVE = enum.auto()  # Its own size.
    PEAK = enum.auto()  # The same, but only a peak counts, and not a rise or a fall.
    # No shape, but the base of a low power whose exponent may be a parameter.
    BASE = enum.auto()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Shape:
    bounds: Interval
    kind: Kind = dataclasses.field(metadata=dict(static=True))


class _ShapeBounder(Bounder):
    def apply(self, eqn: Any, inputs: list[Interval]) -> Sequence[Interval]:
        bounded, name = self.bounded, name_of(eqn)
        outputs = super().apply(eqn, inputs)
        if name in MULTILINEAR:
            self.bounded = bounded
        if name not in _NO_SHAPE and outputs and outputs[0].varies:
            if is_float(eqn.outvars[0].aval):
                self.noted += _shapes(eqn, inputs, outputs[0])
        # Jumps are found as switches, so what is discrete counts as fixed here.
        pairs = zip(outputs, eqn.outvars, strict=True)
        return [x if is_inexact(v.aval) else self.constant(x.low) for x, v in pairs]


def _shapes(eqn: Any, inputs: Sequence[Interval], out: Interval) -> list[_Shape]:
    name, x = name_of(eqn), inputs[0]
    if name == "div" and not inputs[1].varies:
        return []
    if name == "integer_pow" and 0 <= eqn.params["y"] <= _LOW_POWER:
        return []
    front = lambda unit: Interval(*(jnp.clip(end, -_TAIL, _TAIL) / unit for end in x))
    if name in _SIGMOIDS:
        return [_Shape(front(_OF_SIGMOID), Kind.FRONT)]
    if name in _EXPONENTIALS:
        return [_Shape(front(_OF_EXPONENTIAL), Kind.FRONT), _Shape(out, Kind.PEAK)]
    if name in ("sin", "cos"):
        return [_Shape(Interval(x.low / _OF_WAVE, x.high / _OF_WAVE), Kind.WAVE)]
    shapes = [_Shape(out, Kind.RELATIVE)]
    if name == "pow" and x.varies and isinstance(inputs[1].low, jax.core.Tracer):
        base = (jnp.where(inputs[1].low < _ROUGH_POWER, end, 0) for end in x)
        shapes.append(_Shape(Interval(*base), Kind.BASE))
    return shapes


@dataclasses.dataclass(frozen=True, eq=False)
class Forcing:
    # Of the field's constants, two times in order and a state. It stacks the lower and
    # the upper bound of each shape between those times.
    bounds: Rewritten
    kinds: np.ndarray
    bounded: bool  # Whether those hold between the two times too. See `intervals.py`.


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _find(jaxpr: Any) -> Forcing | None:
    *constants, t, y = (v.aval for v in jaxpr.invars)
    bounder, kinds = _ShapeBounder(), []

    def bounds(*inputs: Array) -> Array:
        *constants, times, y = map(bounder.constant, inputs)
        bounder.run(jaxpr, [*constants, Interval(*jnp.unstack(times.low)), y])
        rows = [jnp.stack(x.bounds).reshape(2, -1) for x in bounder.noted]
        for shape, row in zip(bounder.noted, rows, strict=True):
            kinds.extend([shape.kind] * row.shape[1])
        return jnp.hstack([jnp.zeros((2, 0), t.dtype), *rows])

    program = retrace(bounds, [*constants, jax.ShapeDtypeStruct((2,), t.dtype), y])
    if bounder.bounded and not kinds:
        return None
    return Forcing(pruned(program), np.array(kinds, int), bounder.bounded)


def find_forcing(f: Traced) -> Forcing | None:
    """For a function of `t` and `y`. `None` if it can make no smooth pulse."""
    return _find(f.jaxpr)
