"""A solve's record, and the sweeps over it that give derivatives. They decide nothing.

The values of the solution are in the record already. So all that passes from one row to
the next is a *change*: a PyTree that is zero in value, with the state's derivative.
"""

import dataclasses
import functools as ft
from collections.abc import Callable, Sequence
from itertools import starmap, zip_longest
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Int, PyTree

from .._core.loops import loop_while, write
from .saltation import change_of, changes_of

# A record is cleared each time that it is used, so it must not be too large. But each
# time that a long solve fills one, a gradient has to keep a checkpoint.
_MAX_BYTES, _MIN_ROWS = 2**25, 128
# One pass of a loop may add this many rows to a record that was not yet full.
_SPARE_ROWS = 3


class Record(eqx.Module):
    """A row holds the number of its kind, and then a PyTree of that kind's form."""

    rows: Any
    count: Int[Array, ""]
    complete: Bool[Array, ""]  # Whether it holds a whole solve.
    readers: tuple[tuple[Callable, int, Any], ...] = eqx.field(static=True)

    @classmethod
    def empty(cls, forms: Sequence[PyTree], expected_rows: int) -> "Record":
        flats, unravels = zip(*map(ravel_pytree, forms), strict=True)
        width, dtype = 1 + max(x.size for x in flats), jnp.result_type(*flats)
        affordable = max(_MAX_BYTES // (width * dtype.itemsize), _MIN_ROWS)
        rows = jnp.zeros((min(expected_rows, affordable) + _SPARE_ROWS, width), dtype)
        pairs = zip(unravels, flats, strict=True)
        readers = tuple((f, x.size, x.dtype) for f, x in pairs)
        return cls(rows, jnp.int32(0), jnp.asarray(False), readers)

    @property
    def has_room(self) -> Bool[Array, ""]:
        return ~self.complete & (self.count < self.rows.shape[0] - _SPARE_ROWS)

    def closed(self) -> "Record":
        """At the end of a solve that went on whether or not there was room."""
        return dataclasses.replace(self, complete=self.count < self.rows.shape[0])

    def cleared(self, unless: Array | bool = False) -> "Record":
        return dataclasses.replace(self, count=jnp.where(unless, self.count, 0))

    def adding(self, kind: Array | int, row: PyTree, wanted: Array) -> "Record":
        """A row that is not `wanted` is written over by the next."""
        flat = jnp.append(kind, ravel_pytree(row)[0]).astype(self.rows.dtype)
        flat = jnp.pad(flat, (0, self.rows.shape[1] - flat.size))
        rows = write(self.rows, self.count, flat)
        return dataclasses.replace(self, rows=rows, count=self.count + wanted)

    def kind(self, index: Array) -> Array:
        return self.rows[jnp.maximum(index, 0).astype(jnp.uint32), 0]

    def row(self, kind: int, index: Array) -> PyTree:
        unravel, size, dtype = self.readers[kind]
        flat = lax.dynamic_index_in_dim(self.rows, index.astype(jnp.uint32), 0, False)
        # Without the barrier each entry reads the whole record, and XLA then finds the
        # loop too large to compile into one function.
        flat = lax.optimization_barrier(flat)
        return unravel(flat[1 : 1 + size].astype(dtype))


class Read(NamedTuple):
    """The entries that a row gives to one output, which is a PyTree of arrays."""

    # Of the solve's inputs, what `Rule.advance` left, the row and the entry's index.
    value: Callable[[Any, PyTree, Any, Array], PyTree]
    # Of the row. It gives the first index, and one past the last.
    span: Callable[[Any], tuple[Array, Array]]


class Rule(NamedTuple):
    """How to do one kind of row again."""

    # From the solve's inputs, the change before the row, and the row: the state after
    # it, and whatever its outputs are read from.
    advance: Callable[[Any, PyTree, Any], tuple[PyTree, PyTree]]
    reads: tuple[Read | None, ...] = ()  # In the order of the outputs.


class Forward(NamedTuple):
    done: Int[Array, ""]  # How many rows.
    change: PyTree
    outputs: tuple[Any, ...] | None
    history: PyTree | None  # The change before each row.


def _written(outputs: PyTree, index: Array, values: PyTree) -> PyTree:
    return jtu.tree_map(lambda x, rows: write(rows, index, x), values, outputs)


def _row_forwards(
    rule: Rule, kind: int, inputs: Any, record: Record, now: Forward
) -> Forward:
    index, change, outputs, history = now
    row = record.row(kind, index)
    history = None if history is None else _written(history, index, change)
    state, source = rule.advance(inputs, change, row)

    def saved(read: Read | None, output: PyTree) -> PyTree:
        if read is None:
            return output
        value = ft.partial(read.value, inputs, source, row)
        first, last = read.span(row)
        save = lambda x: (x[0] + 1, _written(x[1], x[0], changes_of(value(x[0]))))
        unsaved = lambda x: x[0] < last
        return loop_while(unsaved, save, (first, output), lambda x: x[1])[1]

    outputs = outputs and tuple(starmap(saved, zip_longest(rule.reads, outputs)))
    return Forward(index + 1, changes_of(state), outputs, history)


def _over_rows(
    rules: Sequence[Rule | None],
    kind_ahead: Callable[[Any], Array],
    take: Callable[[int, Any], Any],
    start: Any,
    buffers: Callable | None = None,
) -> Any:
    """Has a loop for each kind of row, as a branch would copy the outputs.

    At the end of the rows, the kind ahead is -1.
    """
    kinds = [kind for kind, rule in enumerate(rules) if rule is not None]

    def each_kind(now: Any) -> Any:
        for kind in kinds:
            running = lambda now, kind=kind: kind_ahead(now) == kind
            advance = lambda now, kind=kind: take(kind, now)
            now = loop_while(running, advance, now, buffers)
        return now

    if len(kinds) == 1:
        return each_kind(start)
    return loop_while(lambda now: kind_ahead(now) >= 0, each_kind, start, buffers)


def sweep_forwards(
    rules: Sequence[Any], inputs: Any, record: Record, start: Forward
) -> Forward:
    """Its values are all zero. It is there to be differentiated, in forward mode."""
    ahead = lambda x: jnp.where(x.done < record.count, record.kind(x.done), -1)
    take = lambda kind, now: _row_forwards(rules[kind], kind, inputs, record, now)
    return _over_rows(rules, ahead, take, start, lambda x: (x.outputs, x.history))


class Backward(NamedTuple):
    left: Int[Array, ""]  # How many rows are still to do.
    cotangent: PyTree  # Of the change after those.
    gradient: PyTree


def sweep_backwards(
    rules: Sequence[Any],
    inputs_at: Callable[[PyTree], Any],
    point: PyTree,
    of_outputs: tuple[PyTree, ...],
    record: Record,
    history: PyTree,
    start: Backward,
) -> Backward:
    """Adds to the gradient at the `point`, given the cotangents of the outputs."""
    add = lambda a, b: jtu.tree_map(jnp.add, a, b)

    def take(kind: int, now: Backward) -> Backward:
        rule, index = rules[kind], now.left - 1
        row = record.row(kind, index)
        change = jtu.tree_map(lambda x: change_of(x[index]), history)

        def advance(point: PyTree, change: PyTree) -> tuple[tuple, PyTree]:
            state, source = rule.advance(inputs_at(point), change, row)
            floats, rest = eqx.partition(source, eqx.is_inexact_array)
            return (changes_of(state), floats), rest

        (_, source), pull, rest = eqx.filter_vjp(advance, point, change, has_aux=True)

        def unsaved(so_far: tuple, read: Read, cotangents: PyTree) -> tuple:
            def unsave(now: tuple[Array, tuple]) -> tuple[Array, tuple]:
                i, so_far = now
                value = lambda x, y: read.value(
                    inputs_at(x), eqx.combine(y, rest), row, i
                )
                cotangent = jtu.tree_map(lambda x: x[i], cotangents)
                return i + 1, add(so_far, jax.vjp(value, point, source)[1](cotangent))

            first, last = read.span(row)
            return loop_while(lambda x: x[0] < last, unsave, (first, so_far))[1]

        so_far = now.gradient, jtu.tree_map(jnp.zeros_like, source)
        for read, cotangents in zip(rule.reads, of_outputs, strict=False):
            so_far = so_far if read is None else unsaved(so_far, read, cotangents)
        of_point, of_change = pull((now.cotangent, so_far[1]))
        return Backward(index, of_change, add(so_far[0], of_point))

    ahead = lambda now: jnp.where(now.left > 0, record.kind(now.left - 1), -1)
    return _over_rows(rules, ahead, take, start)
