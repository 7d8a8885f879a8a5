"""Bounds what a program can give while each input stays within bounds of its own.

A comparison can turn on and off again within one step, so its outcomes at the two ends
do not show that it held in between. Bounds over the whole step do.

An operation with no rule is evaluated at the ends alone, and the `Bounder` notes that.
Whoever relies on the bounds must then sample the time in short stretches.
"""

import functools as ft
import math
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import tree_map

from .continuity import NEUTRAL, is_complex
from .interpreter import Interpreter, bind, scan_operands
from .operations import CALLS, CUSTOM_CALLS, name_of
from .primitives import MOVES

# These never fall as an operand rises. The number is how many leading operands may
# vary, as any later ones are indices.
_INCREASING: dict[str, int | None] = MOVES | dict.fromkeys(
    NEUTRAL
    | set(
        """add add_any clamp cumlogsumexp cummax cummin cumsum max min reduce_and
        reduce_max reduce_min reduce_or reduce_sum reduce_window_max reduce_window_min
        reduce_window_sum unvmap_all unvmap_any unvmap_max""".split()
    )
)
_SCATTERS = {"scatter", "scatter-add", "scatter-max", "scatter-min"}
# These have one or two operands, and go one way as either rises. An equality holds only
# for an instant, or else compares an array with itself.
_MONOTONE = set(
    """acos acosh and asin asinh atan atanh cbrt ceil convert_element_type eq erf
    erf_inv erfc exp exp2 exp2m1 expm1 floor ge gt is_finite le log log1p log2 log2p1
    logistic lt mul ne neg not or round rsqrt searchsorted sign sinh sqrt sub tanh
    """.split()
)
# So do the functions with these names, although their parts do not.
_MONOTONE_CALLS = {"searchsorted", "whole_quotient", "locked_remainder"}


class Interval(NamedTuple):
    low: Any
    high: Any  # The same object as `low`, if the array does not vary.

    @property
    def varies(self) -> bool:
        return self.low is not self.high

    def holds(self, x: Any) -> Any:
        return (self.low <= x) & (x <= self.high)


def _hull(*arrays: Any) -> Interval:
    if getattr(getattr(arrays[0], "dtype", None), "kind", "other") not in "biuf":
        return Interval(*arrays[:2])
    low, high = ft.reduce(jnp.minimum, arrays), ft.reduce(jnp.maximum, arrays)
    if not jnp.issubdtype(low.dtype, jnp.floating):
        return Interval(low, high)
    # A function that is defined on only part of the way could be anything there.
    partly = jnp.isnan(low) & ~ft.reduce(jnp.logical_and, map(jnp.isnan, arrays))
    return _widened(Interval(low, high), partly, -jnp.inf, partly, jnp.inf)


def _widened(x: Interval, down: Any, low: float, up: Any, high: float) -> Interval:
    return Interval(jnp.where(down, low, x.low), jnp.where(up, high, x.high))


def _at_ends(eqn: Any, inputs: Sequence[Interval]) -> list[list[Any]]:
    return [bind(eqn, operands) for operands in zip(*inputs, strict=True)]


def _at_corners(eqn: Any, inputs: Sequence[Interval]) -> list[Interval]:
    """The extremes over the corners of the first operand against the rest."""
    corners = _at_ends(eqn, inputs)
    first, *others = (i for i, x in enumerate(inputs) if x.varies)
    if others and name_of(eqn) not in ("eq", "ne"):
        flipped = list(inputs)
        flipped[first] = Interval(*inputs[first][::-1])
        corners += _at_ends(eqn, flipped)
        # Without the barrier, XLA repeats each corner for each later one. A long chain
        # of products then takes minutes to compile.
        return lax.optimization_barrier(list(map(_hull, *corners)))
    return list(map(_hull, *corners))


class Bounder(Interpreter[Interval]):
    def __init__(self) -> None:
        self.bounded = True  # Whether every operation so far has had a rule.
        # Whatever a subclass puts here is also collected from loops and branches.
        self.noted: list[Any] = []

    def constant(self, array: Any) -> Interval:
        return Interval(array, array)

    def apply(self, eqn: Any, inputs: list[Interval]) -> Sequence[Interval]:
        if not any(x.varies for x in inputs):
            return list(map(self.constant, bind(eqn, [x.low for x in inputs])))
        if any(is_complex(v.aval) for v in (*eqn.invars, *eqn.outvars)):
            return self.unknown(eqn, inputs)
        return super().apply(eqn, inputs)

    def unknown(self, eqn: Any, inputs: list[Interval]) -> list[Interval]:
        self.bounded = False
        return list(map(_hull, *_at_ends(eqn, inputs)))

    def default(self, eqn: Any, inputs: list[Interval]) -> list[Interval]:
        name, varies = name_of(eqn), [x.varies for x in inputs]
        if name in _INCREASING:
            increasing = not any(varies[_INCREASING[name] or len(inputs) :])
        elif name in ("sort", "top_k"):
            increasing = len(eqn.outvars) == 1
        else:
            increasing = name in _SCATTERS and not varies[1]
            increasing |= name == "select_n" and not varies[0]
        if increasing:
            return list(map(Interval, *_at_ends(eqn, inputs)))
        if name == "select_n":
            return [_chosen(eqn, inputs)]
        if name == "mul" and inputs[0] is inputs[1]:
            return self._turning_at_zero(eqn, inputs)
        if name in _MONOTONE:
            return _at_corners(eqn, inputs)
        return self.unknown(eqn, inputs)

    def _turning_at_zero(self, eqn: Any, inputs: list[Interval]) -> list[Interval]:
        """Powers, `abs` and `cosh`, which turn or have a pole only at zero."""
        x, *rest = inputs
        nearest = jnp.clip(jnp.zeros_like(x.low), x.low, x.high)
        if name_of(eqn) == "mul":
            return [_hull(x.low * x.low, x.high * x.high, nearest * nearest)]
        [out] = _at_corners(eqn, inputs)
        [inner] = _at_corners(eqn, [Interval(nearest, nearest + 0), *rest])
        out = _hull(*out, *inner)
        pole = jnp.isinf(inner.high) & (x.low < 0) & (x.high > 0)
        return [Interval(jnp.where(pole, -out.high, out.low), out.high)]

    def _quotient(self, eqn: Any, inputs: list[Interval]) -> list[Interval]:
        [out], (_, divisor) = _at_corners(eqn, inputs), inputs
        if not divisor.varies or not jnp.issubdtype(out.low.dtype, jnp.floating):
            return [out]
        pole = divisor.holds(0)
        return [_widened(out, pole, -jnp.inf, pole, jnp.inf)]

    def _wave(self, eqn: Any, inputs: list[Interval]) -> list[Interval]:
        [out], [x], name = _at_corners(eqn, inputs), inputs, name_of(eqn)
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

    def _polynomial(self, eqn: Any, inputs: list[Interval]) -> list[Interval]:
        """Expanded about the middle, as its terms may nearly cancel."""
        x, *coefficients = inputs
        if any(c.varies for c in coefficients):
            return self.unknown(eqn, inputs)
        middle, radius = (x.low + x.high) / 2, (x.high - x.low) / 2
        taylor = [c.low for c in coefficients]  # From the lowest power.
        for done in range(len(taylor) - 1):
            for k in reversed(range(done, len(taylor) - 1)):
                taylor[k] = taylor[k] + middle * taylor[k + 1]
        spread = sum(abs(c) * radius**k for k, c in enumerate(taylor) if k)
        [centre] = bind(eqn, [middle, *(c.low for c in coefficients)])
        return [Interval(centre - spread, centre + spread)]

    def _call(self, eqn: Any, inputs: list[Interval]) -> Sequence[Interval]:
        if eqn.params.get("name") in _MONOTONE_CALLS:
            return _at_corners(eqn, inputs)
        return self.enter(eqn, inputs)

    def _apart(self, program: Any, inputs: Sequence[Interval]) -> tuple[list, list]:
        """The outputs of a program that is traced by itself, and what it noted."""
        outer, self.noted = self.noted, []
        outputs = self.run(program, inputs)
        noted, self.noted = self.noted, outer
        return outputs, noted

    def _branch(self, eqn: Any, inputs: list[Interval]) -> list[Interval]:
        index, *operands = inputs
        if index.varies:
            return self.unknown(eqn, inputs)
        programs = eqn.params["branches"]
        run = lambda program: self._apart(program, operands)
        shapes = [jax.eval_shape(ft.partial(run, x))[1] for x in programs]

        def branch(number: int) -> tuple[list, list]:
            notes = tree_map(jnp.zeros_like, shapes)
            outputs, notes[number] = run(programs[number])
            return outputs, notes

        branches = [ft.partial(branch, number) for number in range(len(programs))]
        outputs, notes = lax.switch(index.low, branches)
        self.noted += chain(*notes)
        return outputs

    def _loop(self, eqn: Any, inputs: list[Interval]) -> list[Interval]:
        constants, carry, rows = (inputs[part] for part in scan_operands(eqn))
        program, varies = eqn.params["jaxpr"], [x.varies for x in carry]
        pack = lambda xs, flags: [
            x if flag else x.low for x, flag in zip(xs, flags, strict=True)
        ]
        unpack = lambda xs: [
            x if isinstance(x, Interval) else self.constant(x) for x in xs
        ]

        def iterate(now: list, row: list) -> tuple[list, tuple]:
            outputs, noted = self._apart(program, [*constants, *unpack(now + row)])
            found[:] = [x.varies for x in outputs[: len(carry)]]
            return pack(outputs[: len(carry)], varies), (outputs[len(carry) :], noted)

        # A counter in the carry must not be taken to vary, as it may be an index.
        options = {name: eqn.params[name] for name in ("length", "reverse")}
        found: list[bool] = []
        while True:
            xs = pack(rows, [x.varies for x in rows])
            last, (stacked, noted) = lax.scan(
                iterate, pack(carry, varies), xs, **options
            )
            grown = list(map(max, varies, found))
            if grown == varies:
                self.noted += noted
                return unpack(last) + stacked
            varies = grown

    rules = (
        dict.fromkeys("abs cosh integer_pow pow square".split(), _turning_at_zero)
        | dict.fromkeys(["sin", "cos", "tan"], _wave)
        | dict.fromkeys(CALLS | CUSTOM_CALLS, _call)
        | {"div": _quotient, "dot_general": _product_of_matrices}
        | {"polynomial": _polynomial, "cond": _branch, "scan": _loop}
    )


def _chosen(eqn: Any, inputs: Sequence[Interval]) -> Interval:
    """Any case that the bounds on the choice allow."""
    which, *cases = inputs
    [low], [high] = _at_ends(eqn, inputs)
    for number, case in enumerate(cases):
        allowed = which.holds(number)
        low = jnp.where(allowed, jnp.minimum(low, case.low), low)
        high = jnp.where(allowed, jnp.maximum(high, case.high), high)
    return Interval(low, high)
