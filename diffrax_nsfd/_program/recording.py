"""Writes a program out as a list of operations on single numbers.

Each array stands as the labels of its entries, so that moving entries costs nothing. An
entry of a tangent stands for its whole row of the Jacobian, of which only the non-zeros
are worked out.
"""

import functools as ft
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .interpreter import Interpreter, bind_on_host
from .operations import CALLS, name_of
from .primitives import MOVES, POINTWISE, fold, known, positions, scatter_targets

_SUMS = {"add", "add_any"}
_UNCHANGED = {"copy", "name", "optimization_barrier", "stop_gradient"}
# These cannot make an integer that is too large for a float to hold.
_CHOICES = {"convert_element_type", "max", "min", "select_n"}
_MAX_INTEGER = 2**24
_ON_EACH_ENTRY = POINTWISE | _SUMS | {"neg", "sub"}
# The most operands that one operation may have.
OPERANDS = 3


class Unrecordable(Exception):
    """The program is too long, or has an operation that is not simple enough."""


class Operator(NamedTuple):
    primitive: Any
    params: tuple
    dtypes: tuple  # Those of its operands.


class Instruction(NamedTuple):
    operator: Operator | None  # `None` is for `a * b + c`.
    operands: tuple[int, ...]


class Recorder(Interpreter[Any]):
    """A value is an array of labels, or a function that gives an array which is known.

    A label is a place in `entries`. It has a constant, an `Instruction`, `None` for an
    input, or a row of the Jacobian as a label for each column that is not zero.
    """

    rules = dict.fromkeys([*CALLS, "custom_jvp_call"], Interpreter.enter)

    def __init__(self, dtype: Any, most: int):
        self.dtype, self.most = dtype, most
        self.entries: list[Any] = []
        self._labels: dict[Any, int] = {}
        self.zero, self.one, self._minus_one = map(self.number, (0.0, 1.0, -1.0))
        # Adding this changes nothing, not even the sign of a zero.
        self._nothing = self.number(-0.0)

    def add(self, entry: Any) -> int:
        if len(self.entries) > self.most:
            raise Unrecordable
        self.entries.append(entry)
        return len(self.entries) - 1

    def _shared(self, key: Any, entry: Any) -> int:
        if (label := self._labels.get(key)) is None:
            label = self._labels[key] = self.add(entry)
        return label

    def number(self, x: float) -> int:
        return self._shared(x.hex(), x)

    def constant(self, array: Any) -> Any:
        if (value := known(array)) is None:
            raise Unrecordable
        return value

    def labels(self, value: Any, var: Any) -> np.ndarray:
        self._require_exact(var.aval)
        if not callable(value):
            # An integer that is passed in may be too large for a float to hold.
            integer = var.aval.dtype.kind == "i"
            if integer and any(self.entries[i] is None for i in value.flat):
                raise Unrecordable
            return value
        numbers = np.asarray(value(), var.aval.dtype).astype(float)
        if var.aval.dtype.kind == "i" and np.any(abs(numbers) > _MAX_INTEGER):
            raise Unrecordable
        labels = list(map(self.number, numbers.ravel().tolist()))
        return np.array(labels, np.int32).reshape(numbers.shape)

    def _require_exact(self, aval: Any) -> None:
        """All entries are held in one type of float."""
        exact = aval.dtype in (bool, np.int32, np.int64, np.float32, self.dtype)
        if aval.size > self.most or not exact:
            raise Unrecordable

    def default(self, eqn: Any, inputs: list[Any]) -> Sequence[Any]:
        name = name_of(eqn)
        if name in _UNCHANGED:
            return inputs
        if all(map(callable, inputs)) and None not in (folded := fold(eqn, inputs)):
            return folded
        # An integer that is passed in is rounded to our type of float anyway.
        if name == "convert_element_type" and eqn.outvars[0].aval.dtype == self.dtype:
            return inputs
        for var in eqn.outvars:
            self._require_exact(var.aval)
        counts = any(var.aval.dtype.kind == "i" for var in eqn.outvars)
        if counts and name not in _CHOICES and name not in MOVES:
            raise Unrecordable
        data = lambda *places: [self.labels(inputs[i], eqn.invars[i]) for i in places]
        if name in MOVES:
            count = MOVES[name] or len(inputs)
            return self._move(eqn, data(*range(count)), inputs[count:])
        if name in _ON_EACH_ENTRY and len(inputs) <= OPERANDS:
            return [self._on_each_entry(eqn, data(*range(len(inputs))))]
        if name == "scatter-add" and callable(inputs[1]):
            (start, terms), indices = data(0, 2), np.asarray(inputs[1]())
            return [self._sums(start, terms, scatter_targets(eqn, indices))]
        if name == "reduce_sum":
            [terms], shape = data(0), eqn.outvars[0].aval.shape
            start = np.full(shape, self.zero, np.int32)
            targets = np.expand_dims(positions(shape), tuple(eqn.params["axes"]))
            return [self._sums(start, terms, np.broadcast_to(targets, terms.shape))]
        if name == "dot_general":
            return [self._contraction(eqn, *data(0, 1))]
        raise Unrecordable

    def _contraction(self, eqn: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """A matrix of constants costs only its non-zeros."""
        (left, right), batched = eqn.params["dimension_numbers"]
        last = lambda x, axes: np.moveaxis(x, axes, range(-len(axes), 0))
        a, b = last(a, left), last(b, right)
        out, count = eqn.outvars[0].aval, math.prod(a.shape[a.ndim - len(left) :])
        if batched[0] or out.size * count > self.most or out.dtype != self.dtype:
            raise Unrecordable
        a, b = np.broadcast_arrays(a.reshape(-1, 1, count), b.reshape(1, -1, count))
        kept, times = (a != self.zero) & (b != self.zero), self._times
        terms = map(
            ft.partial(self._on_rows, times), a[kept].tolist(), b[kept].tolist()
        )
        targets = np.flatnonzero(kept) // count
        start = np.full(out.shape, self.zero, np.int32)
        return self._sums(start, np.array([*terms], np.int32), targets)

    def _times(self, a: int, b: int) -> int:
        return self._product(a, b, self._nothing)

    def _move(self, eqn: Any, data: list[np.ndarray], indices: list[Any]) -> list[Any]:
        if not all(map(callable, indices)) or eqn.params.get("fill_value") is not None:
            raise Unrecordable
        # As floats, so that an entry which is out of bounds comes back as NaN.
        operands = [*map(np.float32, data), *(index() for index in indices)]
        moved = bind_on_host(eqn, operands)
        if any(np.isnan(x).any() for x in moved):
            raise Unrecordable
        return [x.astype(np.int32) for x in moved]

    def _sums(self, start: np.ndarray, terms: np.ndarray, targets: np.ndarray) -> Any:
        sums = start.ravel().tolist()
        for term, i in zip(terms.ravel().tolist(), targets.ravel(), strict=True):
            if i >= 0:
                sums[i] = self._sum(sums[i], term)
        return np.array(sums, np.int32).reshape(start.shape)

    def _on_each_entry(self, eqn: Any, operands: list[np.ndarray]) -> np.ndarray:
        dtypes = tuple(var.aval.dtype for var in eqn.invars)
        params = eqn.params | {k: False for k in eqn.params if k == "weak_type"}
        operator = Operator(eqn.primitive, tuple(params.items()), dtypes)
        name, shape = eqn.primitive.name, eqn.outvars[0].aval.shape
        apply: Any = ft.partial(self._on_rows, ft.partial(self._operation, operator))
        if name in _SUMS and dtypes[0] == self.dtype:
            apply = self._sum
        columns = (np.broadcast_to(x, shape).ravel().tolist() for x in operands)
        return np.array(list(map(apply, *columns)), np.int32).reshape(shape)

    def _on_rows(self, apply: Any, *labels: int) -> int:
        """An operation is linear in its tangents, so it acts on each column alone."""
        entries = [self.entries[x] for x in labels]
        rows = [x for x in entries if isinstance(x, dict)]
        if not rows:
            return apply(*labels)
        in_column = lambda j: (
            x.get(j, self.zero) if isinstance(x, dict) else label
            for x, label in zip(entries, labels, strict=True)
        )
        row = {j: apply(*in_column(j)) for j in set().union(*rows)}
        return self.add({j: x for j, x in row.items() if x != self.zero})

    def _sum(self, a: int, b: int) -> int:
        if self.zero in (a, b):
            return b if a == self.zero else a
        first, second = self.entries[a], self.entries[b]
        if not isinstance(first, dict) or not isinstance(second, dict):
            return self._on_rows(self._plus, a, b)
        row = first | second
        for j in first.keys() & second.keys():
            a, b = self.factors(self.entries[second[j]]) or (second[j], self.one)
            row[j] = self._product(a, b, first[j])
        return self.add(row)

    def _plus(self, a: int, b: int) -> int:
        # A change of sign is exact, so it can be made again in each sum that has it.
        for term, rest in (b, a), (a, b):
            factors = self.factors(self.entries[term])
            if factors and self._minus_one in factors:
                return self._product(factors[0], factors[1], rest)
        return self._product(b, self.one, a)

    def factors(self, entry: Any) -> tuple[int, ...] | None:
        """Those of an entry that is a product and no more."""
        product = isinstance(entry, Instruction) and entry.operator is None
        return (
            entry.operands[:2]
            if product and entry.operands[2] == self._nothing
            else None
        )

    def _product(self, a: int, b: int, plus: int) -> int:
        if plus == self._nothing and self.one in (a, b):
            return b if a == self.one else a
        operation = Instruction(None, (a, b, plus))
        return self._shared(operation, operation)

    def _operation(self, operator: Operator, *labels: int) -> int:
        name, a, b = operator.primitive.name, labels[0], labels[-1]
        if name == "select_n" and isinstance(which := self.entries[a], float):
            return labels[1 + int(which)]
        if name == "convert_element_type":
            new = np.dtype(dict(operator.params)["new_dtype"])
            if new == operator.dtypes[0] or operator.dtypes[0].kind == "b":
                return a
        if operator.dtypes[0] == self.dtype:
            if name == "mul":
                return self._times(a, b)
            if name == "neg":
                return self._times(a, self._minus_one)
            if name == "sub":
                return a if b == self.zero else self._product(b, self._minus_one, a)
        operation = Instruction(operator, labels)
        return self._shared(operation, operation)
