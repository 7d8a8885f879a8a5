"""The times at which formulas jump, where those follow from the parameters alone."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from ..._core.trees import namespace
from ..._program.singularities import regularise
from ..._program.tracing import trace
from .expression import (
    TIME,
    Call,
    Definitions,
    Expression,
    Input,
    Variation,
    Varies,
    is_call,
    parts,
    product,
    substitute,
)
from .functions import COMPARISONS
from .program import Program
from .syntax import write_formula

# Far more than a solve has steps for.
_MAX_PERIODS = 1_000_000
_REMAINDERS = "mod", "rem"
# The result of each of these operators is constant, except where it jumps.
_STEPS = {*COMPARISONS, *"and ceil floor not or sign xor".split()}
# Each of these jumps as an operand passes some value. `==` holds only for an instant.
_SWITCHES = *"lt leq gt geq sign floor ceil".split(), *_REMAINDERS


class _Line(NamedTuple):
    """`slope * t + offset + rise * floor(stairs)`, where `stairs` has no steps."""

    slope: Expression
    offset: Expression
    rise: Expression = 0.0
    stairs: "_Line | None" = None
    # For stairs: whether they are rounded towards zero, as in `rem`, and not down.
    truncated: bool = False

    def map(self, function: Callable[[Expression], Expression]) -> "_Line":
        slope, offset, rise = (x if x == 0.0 else function(x) for x in self[:3])
        return self._replace(slope=slope, offset=offset, rise=rise)


def _negated(line: _Line) -> _Line:
    return line.map(lambda x: Call("negative", x))


def _sum(lines: Sequence[_Line]) -> _Line | None:
    if len(stairs := {x.stairs for x in lines} - {None}) > 1:
        return None
    columns = zip(*(line[:3] for line in lines), strict=True)
    terms = ([x for x in column if x != 0.0] for column in columns)
    slope, offset, rise = (Call("add", *xs) if xs else 0.0 for xs in terms)
    return _Line(slope, offset, rise, next(iter(stairs), None))


def _is_expanded_remainder(formula: Call) -> bool:
    """libSBML writes `x % y` with `ceil` if their signs differ, and else `floor`."""
    if formula.operator != "piecewise" or len(formula.operands) != 3:
        return False
    up, condition, down = formula.operands
    name = lambda x: x.operator.replace("ceil", "floor") if isinstance(x, Call) else x
    alike = list(map(name, parts(up))) == list(map(name, parts(down)))
    return alike and up != down and is_call(condition, "xor")


class _Lines:
    """Reads formulas as lines in time. Their coefficients join the `definitions`."""

    def __init__(
        self, definitions: Definitions, used: list[str], timed: Collection[str]
    ):
        self.varies = Variation(definitions, timed, used)
        self.definitions = {name: definitions[name] for name in used}
        self._named: dict[str, _Line | None] = {}
        self._glides: dict[str, bool] = {}
        for name in used:
            self._glides[name] = self.glides(definitions[name])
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
        if _is_expanded_remainder(formula) and (line := self(operands[-1])):
            return line._replace(
                stairs=line.stairs and line.stairs._replace(truncated=True)
            )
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
            stairs = stairs._replace(truncated=operator == "rem")
            return line._replace(rise=Call("negative", operands[1]), stairs=stairs)
        return None

    def glides(self, formula: Expression) -> bool:
        """Whether it also changes between its jumps."""
        if isinstance(formula, str):
            return self._glides[formula]
        if not isinstance(formula, Call):
            return self.varies(formula) != Varies.NEVER
        operands = formula.operands[:: 2 if formula.operator == "piecewise" else 1]
        return formula.operator not in _STEPS and any(map(self.glides, operands))

    def of_switch(self, switch: Call) -> _Line | None:
        """The line whose zeros and steps are its jumps, if there is one."""
        if self.varies(switch) != Varies.WITH_TIME:
            return None
        if switch.operator in COMPARISONS or switch.operator == "sign":
            first, *second = switch.operands
            return self(Call("add", first, *(Call("negative", x) for x in second)))
        line = self(switch)
        return line and _Line(0.0, 0.0, 0.0, line.stairs)


def _written(formula: Expression) -> str:
    name = lambda x: (x.key or "t") if isinstance(x, Input) else x
    return write_formula(substitute(formula, name))


class Jumps:
    """Those of some formulas, if the `timed` parameters are functions of time."""

    names: list[str]
    """Each switch as a formula."""
    unlisted: list[str]
    """Those whose times do not follow from the parameters by a line."""

    def __init__(
        self,
        definitions: Definitions,
        formulas: Sequence[Expression],
        timed: Collection[str],
    ):
        used = definitions.used_by(formulas)
        lines = _Lines(definitions, used, timed)
        everything = [*formulas, *(definitions[name] for name in used)]
        calls = [x for whole in everything for x in parts(whole) if isinstance(x, Call)]
        switches = {
            x: lines.of_switch(x)
            for x in calls
            if x.operator in _SWITCHES and any(map(lines.glides, x.operands))
        }
        self.names = list(map(_written, switches))
        self.unlisted = [_written(x) for x, line in switches.items() if line is None]
        found = dict.fromkeys(filter(None, switches.values()))
        known = Definitions(lines.definitions)
        once = [x for x in found if x.stairs is None]
        self._once = Program(known, [c for x in once for c in x[:2]])
        self._repeating = [
            (Program(known, x[:3]), Program(known, x.stairs[:2]), x.stairs.truncated)
            for x in found
            if x.stairs is not None
        ]

    @property
    def repeat(self) -> bool:
        return bool(self._repeating)

    @property
    def use_parameters(self) -> bool:
        programs = [self._once, *(x for pair in self._repeating for x in pair[:2])]
        return any(program.parameters for program in programs)

    def listed(self, args: Mapping[str, Any], span: tuple[float, float] | None) -> Any:
        """Sorted, or `None` if there are none. Those that repeat lie within `span`."""
        times = [_zeros(*_coefficients(self._once, args).reshape(-1, 2).T)]
        for line, stairs, truncated in self._repeating if span else ():
            assert span is not None
            rate, phase = _concrete(stairs.constants(args))
            low, high = sorted(rate * t + phase for t in span)
            if not high - low <= _MAX_PERIODS:
                raise ValueError(
                    f"A switch repeats over {_MAX_PERIODS:,} times in `span`."
                )
            steps = np.arange(math.floor(low), math.floor(high) + 1.0)
            slope, offset, rise = _coefficients(line, args)
            zeros = _zeros(slope, offset + rise * (steps + (truncated & (steps < 0))))
            xp = namespace(zeros)
            with np.errstate(all="ignore"):
                # A period is more often a round number than its reciprocal is.
                edges = (steps - phase) * (1 / rate)
                zeros = xp.where(
                    xp.floor(rate * zeros + phase) == steps, zeros, math.inf
                )
            for x in (edges, zeros):
                inside = (x >= min(span)) & (x <= max(span))
                times.append(namespace(x).where(inside, x, math.inf))
        times = namespace(*times).concatenate(times) + 0.0
        if isinstance(times, jax.core.Tracer):
            times = jnp.sort(jnp.where(jnp.isfinite(times), times, math.inf))
        else:
            times = np.unique(np.asarray(times)[np.isfinite(times)])
        return times if times.size else None


def _coefficients(program: Program, args: Mapping[str, Any]) -> Any:
    """A switch at an infinite time must not spoil the derivatives of the others."""
    if not any(isinstance(args[key], jax.core.Tracer) for key in program.parameters):
        return program.constants(args)
    t = jnp.zeros(())
    return regularise(trace(lambda _: program.constants(args), t), "everything")(t)


def _zeros(slope: Any, offset: Any) -> Any:
    """Where each line is zero, or infinity."""
    xp = namespace(slope, offset)
    exists = (slope != 0) & xp.isfinite(offset)
    zeros = -xp.where(exists, offset, 0) / xp.where(exists, slope, 1)
    return xp.where(exists, zeros, math.inf)


def _concrete(stairs: Any) -> np.ndarray:
    if isinstance(stairs, jax.core.Tracer):
        raise ValueError(
            "The period and phase of a repeating switch decide how many jumps there "
            "are, so they cannot be traced. Pass them as Python numbers."
        )
    return np.asarray(stairs, float)
