"""Evaluates the shape of a formula on numbers, or on arrays that hold many at once."""

import functools as ft
import operator as op
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from .._core.namespace import namespace
from .expression import Varies
from .functions import ELEMENTARY

# A slot for a value that varies so, or `(operator, *shapes)`. An `integer_power` has
# its exponent before its base, and a `piecewise` each condition before its value.
Shape: TypeAlias = Varies | tuple

_FOLDS = {"min": "minimum", "max": "maximum", "power": "power"}
_FOLDS |= {"mod": "mod", "rem": "fmod"}
_LOGIC = {"and": op.and_, "or": op.or_, "xor": op.xor}
_COMPARISONS = dict(lt=op.lt, leq=op.le, gt=op.gt, geq=op.ge, eq=op.eq, neq=op.ne)
# For a sum or a product: how it combines, what marks an inverse, and how that combines.
_CHAINS = {
    "add": (op.add, "negative", op.sub),
    "multiply": (op.mul, "reciprocal", op.truediv),
}


def evaluate(shape: Shape, slots: Iterator[Any], dtype: Any) -> Any:
    """`slots` gives a value for each, from left to right. Truth counts as 1."""
    value = _evaluate(shape, slots, dtype)
    return value if value.dtype == dtype else value.astype(dtype)


def _condition(shape: Shape, slots: Iterator[Any], dtype: Any) -> Any:
    value = _evaluate(shape, slots, dtype)
    return value if value.dtype == bool else value != 0


def _evaluate(shape: Shape, slots: Iterator[Any], dtype: Any) -> Any:
    if not isinstance(shape, tuple):
        return next(slots)
    operator, *operands = shape
    number = ft.partial(evaluate, slots=slots, dtype=dtype)
    if operator in _CHAINS:
        combine, marker, undo = _CHAINS[operator]
        value = number(operands[0])
        for x in operands[1:]:
            inverse = isinstance(x, tuple) and x[0] == marker
            value = undo(value, number(x[1])) if inverse else combine(value, number(x))
        return value
    if operator == "integer_power":
        return number(operands[1]) ** operands[0]
    if operator == "piecewise":
        return _piecewise(operands, slots, dtype)
    if operator in _LOGIC or operator == "not":
        conditions = [_condition(x, slots, dtype) for x in operands]
        return (
            ~conditions[0]
            if operator == "not"
            else ft.reduce(_LOGIC[operator], conditions)
        )
    values = list(map(number, operands))
    return _function(operator, namespace(*values))(*values)


def _function(operator: str, xp: Any) -> Callable[..., Any]:
    if operator in ELEMENTARY or operator in ("negative", "reciprocal"):
        return getattr(xp, operator)
    if operator in _FOLDS:
        return lambda *values: ft.reduce(getattr(xp, _FOLDS[operator]), values)
    if operator == "factorial":
        gamma = scipy.special.gamma if xp is np else jax.scipy.special.gamma
        return lambda x: xp.where(x % 1 == 0, xp.round(y := gamma(x + 1)), y)
    return _COMPARISONS[operator]


def _piecewise(operands: list[Shape], slots: Iterator[Any], dtype: Any) -> Any:
    def branch(shape: Shape, taken: Any) -> Any:
        # A branch that is not taken may be NaN, which would spoil the gradient of every
        # value in it. So it is cut off from them.
        cut = lambda x: jnp.where(taken, x, 1) if isinstance(x, jax.Array) else x
        inner = map(cut, slots) if isinstance(shape, tuple) else slots
        return evaluate(shape, inner, dtype)

    cases, undecided = [], np.True_
    for test, shape in zip(operands[:-1:2], operands[1::2], strict=True):
        holds = _condition(test, slots, dtype)
        cases.append((holds, branch(shape, holds & undecided)))
        undecided = ~holds & undecided
    value = branch(operands[-1], undecided)
    for holds, case in reversed(cases):
        value = namespace(holds, case, value).where(holds, case, value)
    return value
