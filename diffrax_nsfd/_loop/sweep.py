"""Goes over a record, forwards or backwards, for its derivatives. It decides nothing.

The values of the solution are in the record already. So all that passes from one row to
the next is a *change*: a PyTree that is zero in value, with the state's derivative.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.tree_util as jtu
from jaxtyping import Array, Int, PyTree

from .._core.loops import loop_while, write
from .record import Record
from .saltation import change_of


class Rule(NamedTuple):
    """How to do one kind of row again. Both functions take the solve's inputs first."""

    # From the change before the row, and the row: the state after it, and whatever its
    # outputs are read from.
    advance: Callable[[Any, PyTree, Any], tuple[PyTree, PyTree]]
    # From that, the row and an index from `row.first` up to `row.last`: one output.
    read: Callable[[Any, PyTree, Any, Array], Array] | None = None
    output: int = 0  # The array that it is an entry of.


class Forward(NamedTuple):
    index: Int[Array, ""]
    change: PyTree
    outputs: tuple[Any, ...] | None
    history: PyTree | None  # The change before each row.


def _changed(
    rule: Rule, inputs: Any, change: PyTree, row: Any
) -> tuple[PyTree, PyTree]:
    state, source = rule.advance(inputs, change, row)
    return jtu.tree_map(change_of, state), source


def _row_forwards(
    rule: Rule, kind: int, inputs: Any, record: Record, now: Forward
) -> Forward:
    index, change, outputs, history = now
    row, read = record.row(kind, index), rule.read
    if history is not None:
        history = jtu.tree_map(lambda x, rows: write(rows, index, x), change, history)
    change, source = _changed(rule, inputs, change, row)
    if outputs is not None and read is not None:

        def save(now: tuple[Array, Any]) -> tuple[Array, Any]:
            i, output = now
            return i + 1, write(output, i, change_of(read(inputs, source, row, i)))

        start, place = (row.first, outputs[rule.output]), rule.output
        _, output = loop_while(lambda x: x[0] < row.last, save, start, lambda x: x[1])
        outputs = *outputs[:place], output, *outputs[place + 1 :]
    return Forward(index + 1, change, outputs, history)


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
    ahead = lambda x: jnp.where(x.index < record.count, record.kind(x.index), -1)
    take = lambda kind, now: _row_forwards(rules[kind], kind, inputs, record, now)
    return _over_rows(rules, ahead, take, start, lambda x: (x.outputs, x.history))


class Backward(NamedTuple):
    count: Int[Array, ""]  # Of the rows that are still to do.
    cotangent: PyTree  # Of the change after those.
    gradient: PyTree


def sweep_backwards(
    rules: Sequence[Any],
    inputs_at: Callable[[PyTree], Any],
    point: PyTree,
    record: Record,
    history: PyTree,
    of_outputs: tuple[Array, ...],
    start: Backward,
) -> Backward:
    """Adds to the gradient at the `point`, given the cotangents of the outputs."""
    add = lambda a, b: jtu.tree_map(jnp.add, a, b)

    def take(kind: int, now: Backward) -> Backward:
        rule, index, gradient = rules[kind], now.count - 1, now.gradient
        row, change = (
            record.row(kind, index),
            jtu.tree_map(lambda x: change_of(x[index]), history),
        )
        advance = lambda x, change: _changed(rule, inputs_at(x), change, row)
        (_, source), pull = jax.vjp(advance, point, change)
        of_source = jtu.tree_map(jnp.zeros_like, source)
        if (read := rule.read) is not None:

            def unsave(now: tuple[Array, tuple]) -> tuple[Array, tuple]:
                i, so_far = now
                value = lambda x, source: read(inputs_at(x), source, row, i)
                pulled = jax.vjp(value, point, source)[1](of_outputs[rule.output][i])
                return i + 1, add(so_far, pulled)

            first = row.first, (gradient, of_source)
            gradient, of_source = loop_while(lambda x: x[0] < row.last, unsave, first)[
                1
            ]
        of_point, of_change = pull((now.cotangent, of_source))
        return Backward(index, of_change, add(gradient, of_point))

    ahead = lambda now: jnp.where(now.count > 0, record.kind(now.count - 1), -1)
    return _over_rows(rules, ahead, take, start)
