"""The times at which formulas jump, where those follow from the parameters alone."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from .._core.namespace import namespace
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

    def __init__(
        self, definitions: Definitions, used: list[str], timed: Collection[str]
    ):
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


class Switches:
    """Those of some formulas, if the `timed` parameters are functions of time."""

    def __init__(
        self,
        definitions: Definitions,
        formulas: Sequence[Expression],
        timed: Collection[str],
    ):
        used = definitions.used_by(formulas)
        lines = _Lines(definitions, used, timed)
        everything = [*formulas, *(definitions[name] for name in used)]
        found = dict.fromkeys(line for x in everything for line in lines.switches(x))
        known = Definitions(lines.definitions)
        zero = lambda line: product([Call("negative", line.offset)], over=line.slope)
        self._once = Program(known, [zero(x) for x in found if x.stairs is None])
        self._repeating = [
            (Program(known, x[:3]), Program(known, x.stairs[:2]))
            for x in found
            if x.stairs is not None
        ]

    @property
    def repeat(self) -> bool:
        return bool(self._repeating)

    def listed(self, args: Mapping[str, Any], span: tuple[float, float] | None) -> Any:
        """Sorted, or `None` if there are none. Those that repeat lie within `span`."""
        times = [self._once.constants(args)]
        for line, stairs in self._repeating if span else ():
            assert span is not None
            rate, phase = _concrete(stairs.constants(args))
            low, high = sorted(rate * t + phase for t in span)
            if not high - low <= _MAX_PERIODS:
                raise ValueError(
                    f"A switch repeats over {_MAX_PERIODS:,} times in `span`."
                )
            steps = np.arange(math.floor(low), math.floor(high) + 1.0)
            for x in _on_steps(line.constants(args), rate, phase, steps):
                inside = (x >= min(span)) & (x <= max(span))
                times.append(namespace(x).where(inside, x, math.inf))
        times = namespace(*times).concatenate(times) + 0.0
        if isinstance(times, jax.core.Tracer):
            times = jnp.sort(jnp.where(jnp.isfinite(times), times, math.inf))
        else:
            times = np.unique(np.asarray(times)[np.isfinite(times)])
        return times if times.size else None


def _concrete(stairs: Any) -> np.ndarray:
    if isinstance(stairs, jax.core.Tracer):
        raise ValueError(
            "The period and phase of a repeating switch decide how many jumps there "
            "are, so they cannot be traced. Pass them as Python numbers."
        )
    return np.asarray(stairs, float)


def _on_steps(line: Any, rate: Any, phase: Any, steps: Any) -> list[Any]:
    """Where these steps of the stairs begin, and where the line is zero on each."""
    slope, offset, rise = line
    with np.errstate(all="ignore"):
        # A period is more often a round number than its reciprocal is.
        edges, zeros = (steps - phase) * (1 / rate), -(offset + rise * steps) / slope
        xp = namespace(zeros)
        return [
            edges,
            xp.where(xp.floor(rate * zeros + phase) == steps, zeros, math.inf),
        ]
