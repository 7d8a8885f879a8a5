"""The shape of a formula, and its value on numbers or on arrays of many at once.

Formulas that differ only in their leaves have the same shape, and so can be evaluated
together.
"""

import functools as ft
import operator as op
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import numpy as np
import scipy.special

from ..._core.trees import namespace
from ..._program.autonomy import cut_off_unless_taken
from .expression import Varies
from .functions import ELEMENTARY


@dataclass(frozen=True)
class Slot:
    """A leaf: the formula's input of this number, which comes from this stage."""

    stage: Varies
    index: int


@dataclass(frozen=True)
class Operation:
    operator: str
    operands: tuple["Shape", ...]


@dataclass(frozen=True)
class WholePower:
    base: "Shape"
    exponent: int


@dataclass(frozen=True)
class Choice:
    """The value of the first case whose condition holds."""

    cases: tuple[tuple["Shape", "Shape"], ...]  # Pairs of a condition and a value.
    otherwise: "Shape"


Shape: TypeAlias = Slot | Operation | WholePower | Choice
_Read: TypeAlias = Callable[[int], Any]

_FOLDS = {"min": "minimum", "max": "maximum", "power": "power"}
_FOLDS |= {"mod": "mod", "rem": "fmod"}
_LOGIC = {"and": op.and_, "or": op.or_, "xor": op.xor}
_COMPARISONS = dict(lt=op.lt, leq=op.le, gt=op.gt, geq=op.ge, eq=op.eq, neq=op.ne)
# For a sum or a product: how it combines, what marks an inverse, and how that combines.
_CHAINS = {
    "add": (op.add, "negative", op.sub),
    "multiply": (op.mul, "reciprocal", op.truediv),
}


def evaluate(shape: Shape, read: _Read, dtype: Any) -> Any:
    """`read` gives the value of a slot, by its index. Truth counts as 1."""
    value = _evaluate(shape, read, dtype)
    return value if value.dtype == dtype else value.astype(dtype)


def _condition(shape: Shape, read: _Read, dtype: Any) -> Any:
    value = _evaluate(shape, read, dtype)
    return value if value.dtype == bool else value != 0


def _evaluate(shape: Shape, read: _Read, dtype: Any) -> Any:
    number = ft.partial(evaluate, read=read, dtype=dtype)
    condition = ft.partial(_condition, read=read, dtype=dtype)
    match shape:
        case Slot(_, index):
            return read(index)
        case WholePower(base, exponent):
            return number(base) ** exponent
        case Choice():
            return _choose(shape, read, dtype)
        case Operation("not", operands):
            return ~condition(operands[0])
        case Operation(operator, operands) if operator in _LOGIC:
            return ft.reduce(_LOGIC[operator], map(condition, operands))
        case Operation(operator, operands) if operator in _CHAINS:
            combine, marker, undo = _CHAINS[operator]
            value = number(operands[0])
            for x in operands[1:]:
                if isinstance(x, Operation) and x.operator == marker:
                    value = undo(value, number(x.operands[0]))
                else:
                    value = combine(value, number(x))
            return value
        case Operation(operator, operands):
            values = list(map(number, operands))
            return _function(operator, namespace(*values))(*values)


def _function(operator: str, xp: Any) -> Callable[..., Any]:
    if operator in ELEMENTARY or operator in ("negative", "reciprocal"):
        return getattr(xp, operator)
    if operator in _FOLDS:
        return lambda *values: ft.reduce(getattr(xp, _FOLDS[operator]), values)
    if operator == "last_place":
        fixed = jax.lax.stop_gradient if xp is not np else np.asarray
        return lambda x: xp.finfo(xp.result_type(x)).eps * fixed(x)
    special = scipy.special if xp is np else jax.scipy.special
    if operator == "factorial":
        return lambda x: xp.where(x % 1 == 0, xp.round(y := special.gamma(x + 1)), y)
    return special.gammaln if operator == "lgamma" else _COMPARISONS[operator]


def _choose(choice: Choice, read: _Read, dtype: Any) -> Any:
    def branch(shape: Shape, taken: Any) -> Any:
        def cut_off(index: int) -> Any:
            x = read(index)
            return cut_off_unless_taken(taken, x) if isinstance(x, jax.Array) else x

        return evaluate(shape, read if isinstance(shape, Slot) else cut_off, dtype)

    cases, undecided = [], np.True_
    for test, shape in choice.cases:
        holds = _condition(test, read, dtype)
        cases.append((holds, branch(shape, holds & undecided)))
        undecided = ~holds & undecided
    value = branch(choice.otherwise, undecided)
    for holds, case in reversed(cases):
        value = namespace(holds, case, value).where(holds, case, value)
    return value
