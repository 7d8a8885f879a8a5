"""The times at which formulas jump, where those follow from the parameters alone."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np

from .expression import (
    TIME,
    Call,
    Definitions,
    Expression,
    Variation,
    Varies,
    parts,
    product,
)
from .functions import COMPARISONS
from .program import Program
from .shapes import namespace

# Far more than a solve has steps for.
_MAX_PERIODS = 1_000_000
# They agree once what is divided is positive.
_REMAINDERS = "mod", "rem"


class _Line(NamedTuple):
    """`slope * t + offset + rise * floor(stairs)`, where `stairs` has no steps."""

    slope: Expression
    offset: Expression
    rise: Expression = 0.0
    stairs: "_Line | None" = None

    def map(self, function: Callable[[Expression], Expression]) -> "_Line":
        slope, offset, rise = (x if x == 0.0 else function(x) for x in self[:3])
        return _Line(slope, offset, rise, self.stairs)


def _negated(line: _Line) -> _Line:
    return line.map(lambda x: Call("negative", x))


def _sum(lines: Sequence[_Line]) -> _Line | None:
    if len(stairs := {x.stairs for x in lines} - {None}) > 1:
        return None
    columns = zip(*(line[:3] for line in lines), strict=True)
    terms = ([x for x in column if x != 0.0] for column in columns)
    slope, offset, rise = (Call("add", *xs) if xs else 0.0 for xs in terms)
    return _Line(slope, offset, rise, *stairs)


class _Lines:
    """Reads formulas as lines in time. Their coefficients join the `definitions`."""

    def __init__(self, definitions: Definitions, used: list[str], timed: set[str]):
        self.varies = Variation(definitions, timed, used)
        self.definitions = {name: definitions[name] for name in used}
        self._named: dict[str, _Line | None] = {}
        for name in used:
            line = self(definitions[name])
            self._named[name] = line and line.map(self._define)

    def _define(self, formula: Expression) -> str:
        # Written out, a coefficient could double with each definition.
        self.definitions[name := f"coefficient {len(self.definitions)}"] = formula
        return name

    def __call__(self, formula: Expression) -> _Line | None:
        if self.varies(formula) == Varies.NEVER:
            return _Line(0.0, formula)
        if isinstance(formula, str):
            return self._named[formula]
        if not isinstance(formula, Call) or self.varies(formula) == Varies.WITH_STATE:
            return _Line(1.0, 0.0) if formula == TIME else None
        operator, operands = formula.operator, formula.operands
        lines = [line for x in operands if (line := self(x)) is not None]
        if len(lines) < len(operands):
            return None
        varying = [i for i, x in enumerate(operands) if self.varies(x)]
        line = lines[varying[0]]
        if operator in ("add", "negative"):
            return _sum(lines) if operator == "add" else _negated(line)
        if operator == "multiply" and len(varying) == 1:
            others = [x for x in operands if not self.varies(x)]
            return line.map(lambda x: product([x, *others]))
        if line.stairs is not None or varying != [0]:
            return None
        if operator == "floor":
            return _Line(0.0, 0.0, 1.0, line)
        if operator == "ceil":
            return _negated(_Line(0.0, 0.0, 1.0, _negated(line)))
        if operator in _REMAINDERS:
            stairs = line.map(lambda x: product([x], over=operands[1]))
            return line._replace(rise=Call("negative", operands[1]), stairs=stairs)
        return None

    def switches(self, formula: Expression) -> Iterator[_Line]:
        """Lines whose zeros and steps are jumps."""
        for part in parts(formula):
            if not isinstance(part, Call) or self.varies(part) != Varies.WITH_TIME:
                continue
            if part.operator in COMPARISONS or part.operator == "sign":
                first, *second = part.operands
                against = (Call("negative", x) for x in second)
                if line := self(Call("add", first, *against)):
                    yield line
            elif part.operator in ("floor", "ceil", *_REMAINDERS) and (
                line := self(part)
            ):
                yield _Line(0.0, 0.0, 0.0, line.stairs)


def jump_times(
    definitions: Definitions,
    formulas: Sequence[Expression],
    args: Mapping[str, Any],
    span: tuple[float, float] | None,
) -> Any:
    """Sorted, or `None` if there are none. Periodic ones are listed within `span`."""
    used = definitions.used_by(formulas)
    lines = _Lines(definitions, used, {k for k, v in args.items() if callable(v)})
    everything = [*formulas, *(definitions[name] for name in used)]
    found = dict.fromkeys(line for x in everything for line in lines.switches(x))
    known = Definitions(lines.definitions)
    values = lambda xs: Program(known, xs).constants(args)

    once = [x for x in found if x.stairs is None]
    with np.errstate(all="ignore"):
        times = [values([product([Call("negative", x.offset)], x.slope) for x in once])]
        for line in found:
            if line.stairs is not None and span is not None:
                stairs = values(line.stairs[:2])
                times += _periodic(values(line[:3]), stairs, span)
    xp = namespace(*times)
    times = xp.concatenate(times) + 0.0
    if isinstance(times, jax.core.Tracer):
        times = xp.sort(xp.where(xp.isfinite(times), times, math.inf))
    else:
        times = np.unique(np.asarray(times)[np.isfinite(times)])
    return times if times.size else None


def _periodic(line: Any, stairs: Any, span: tuple[float, float]) -> list[Any]:
    if isinstance(stairs, jax.core.Tracer):
        raise ValueError(
            "The period and phase of a repeating switch decide how many jumps there "
            "are, so they cannot be traced. List the times yourself."
        )
    (slope, offset, rise), (rate, phase) = line, np.asarray(stairs, float)
    low, high = sorted(rate * t + phase for t in span)
    if not high - low <= _MAX_PERIODS:
        raise ValueError(f"A switch repeats over {_MAX_PERIODS:,} times within `span`.")
    steps = np.arange(math.floor(low), math.floor(high) + 1.0)
    # A period is more often a round number than its reciprocal is.
    edges = (steps - phase) * (1 / rate)
    zeros = -(offset + rise * steps) / slope
    xp = namespace(zeros)
    on_step = xp.floor(rate * zeros + phase) == steps
    inside = lambda t: (t >= min(span)) & (t <= max(span))
    return [edges[inside(edges)], xp.where(on_step & inside(zeros), zeros, math.inf)]
