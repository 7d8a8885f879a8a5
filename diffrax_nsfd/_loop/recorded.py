"""Differentiates a solve by sweeping over its record.

A solve that is being differentiated keeps one. If it outgrows that, or is one of a
batch, the derivative solves again and makes its own, one window at a time.
"""

import abc
import dataclasses
import functools as ft
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
from jax import lax
from jax.custom_batching import custom_vmap
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Int, PyTree

from .._core.in_turn import batched_with, in_turn
from .._core.jacobian import zero_with_jacobian
from .._core.loops import as_one_function, loop_while, write
from .._core.private import standard_promotion
from .._core.trees import choose, stop_gradient_of_arrays, zeros_like
from .saltation import changes_of
from .sweep import Backward, Forward, Record, Rule, sweep_backwards, sweep_forwards

# Going backwards, the start of a window is kept if its number has so many trailing
# zeros in this base. Each level costs at most one more solve, and beyond the last a
# checkpoint is overwritten, which is slower but as right.
_BASE = 8


def with_record(
    solve: Callable[[PyTree, Record | None], tuple[PyTree, Record | None]],
    inputs: PyTree,
    empty: Record,
) -> tuple[PyTree, Record]:
    """`solve(inputs, record)`, with no derivative. `solve` must hold no tracer.

    It is given an `empty` record only if the `inputs` are being differentiated.
    """
    values = lambda x: in_turn(lambda x, _: solve(x, None)[0], x)
    empty = jax.eval_shape(lambda: empty)

    def run(recording: bool, inputs: PyTree) -> tuple[PyTree, Record]:
        arrays, rest = eqx.partition(stop_gradient_of_arrays(inputs), eqx.is_array)

        @custom_vmap
        def alone(arrays: PyTree, record: Record) -> tuple[PyTree, Record]:
            if not recording:
                return solve(eqx.combine(arrays, rest), None)[0], record
            out, kept = solve(eqx.combine(arrays, rest), record)
            assert kept is not None
            return out, kept.closed()

        @alone.def_vmap
        def _(size: int, batched: list, arrays: PyTree, record: Record) -> tuple:
            # A record for each member would be too large to keep.
            axes = jtu.tree_map(lambda x: 0 if x else None, batched[0])
            each = jax.vmap(
                lambda x: values(eqx.combine(x, rest)), (axes,), 0, None, size
            )
            out = each(arrays)
            return (out, record), (jtu.tree_map(lambda _: True, out), batched[1])

        return alone(arrays, zeros_like(empty))

    call = eqx.filter_custom_jvp(ft.partial(run, False))

    @call.def_jvp
    @standard_promotion()
    def _(primals: tuple, _: tuple) -> tuple:
        return (out := run(True, *primals)), jtu.tree_map(lambda _: None, out)

    return lax.stop_gradient(call(inputs))


class AbstractRecordedSolve(eqx.Module):
    """Its arrays are the inputs that a derivative may be taken for."""

    first: eqx.AbstractVar[Any]  # A PyTree of arrays, from which the solve starts.
    record: eqx.AbstractVar[Record]  # Unless it is complete, it is only room to work.

    @property
    def checkpoint_levels(self) -> int:
        """With none, the record must be complete."""
        return 4

    @property
    @abc.abstractmethod
    def states(self) -> int: ...

    @property
    @abc.abstractmethod
    def rules(self) -> Sequence[Rule | None]:
        """One for each kind of row that it can have."""

    @abc.abstractmethod
    def resume(self, state: Any, record: Record) -> tuple[Any, Record]:
        """Goes on until the solve is over, or the record has no room."""

    @abc.abstractmethod
    def running(self, state: Any) -> Bool[Array, ""]: ...

    @abc.abstractmethod
    def went_astray(self, state: Any) -> Bool[Array, ""]:
        """Whether it ended otherwise than the solve whose derivative is wanted.

        Two copies of a loop can round differently, and so differ on a close decision.
        """


class _Solved(NamedTuple):
    """One window."""

    state: Any  # At its end.
    record: Record
    ends: Bool[Array, ""]  # Whether the solve does.
    astray: Bool[Array, ""]

    @classmethod
    def of(cls, solve: AbstractRecordedSolve, state: Any, record: Record) -> "_Solved":
        if not solve.checkpoint_levels:
            return cls(state, record, jnp.asarray(True), jnp.asarray(False))
        state, record = solve.resume(state, record.cleared(unless=record.complete))
        over = ~record.complete & ~solve.running(state)
        astray = over & solve.went_astray(state)
        return cls(state, record, over | record.complete, astray)


def _spoilt_if(astray: Array, tree: PyTree) -> PyTree:
    factor = jnp.where(astray, jnp.nan, 1)
    return jtu.tree_map(lambda x: x * factor.astype(x.dtype), tree)


def _forwards(solve: AbstractRecordedSolve, record: Record, start: Forward) -> Forward:
    sweep = lambda solve, *rest: sweep_forwards(solve.rules, solve, *rest)
    return as_one_function(solve.states, sweep, _bare(solve), record, start)


def _bare(solve: AbstractRecordedSolve) -> AbstractRecordedSolve:
    """XLA would copy a record that a sweep was given twice."""
    return dataclasses.replace(solve, record=None)


def _push(shapes: tuple, inputs: tuple[AbstractRecordedSolve, PyTree]) -> tuple:
    (solve, change), no = inputs, jnp.asarray(False)
    fixed = stop_gradient_of_arrays(_bare(solve))

    def window(now: tuple[_Solved, PyTree, tuple]) -> tuple:
        solved = _Solved.of(fixed, now[0].state, now[0].record)
        end = _forwards(solve, solved.record, Forward(jnp.int32(0), *now[1:], None))
        return solved, end.change, end.outputs

    start = _Solved(fixed.first, solve.record, no, no), change, zeros_like(shapes)
    solved, *moved = loop_while(lambda x: ~x[0].ends, window, start, lambda x: x[2])
    return _spoilt_if(solved.astray, tuple(moved))


def _pull(inputs_at: Callable, point: PyTree, cotangents: tuple) -> PyTree:
    (solve, change), (of_change, of_outputs) = inputs_at(point), cotangents
    fixed = stop_gradient_of_arrays(_bare(solve))
    solve_at = lambda point: _bare(inputs_at(point)[0])

    def sweep(point: PyTree, change: PyTree, record: Record, start: Backward) -> tuple:
        history, after = _changes_along(solve_at(point), record, change)
        inputs = solve_at, point, of_outputs, record, history, start
        return sweep_backwards(fixed.rules, *inputs), after

    def window(now: _Window, record: Record, last: Array, so_far: tuple) -> tuple:
        """It is swept only if it is the `last` that is left, or ends the solve."""
        solved = _Solved.of(fixed, now.state, record)
        start = Backward(jnp.where(last | solved.ends, solved.record.count, 0), *so_far)
        inputs = point, now.change, solved.record, start
        end, after = as_one_function(solve.states, sweep, *inputs)
        return solved, after, (end.cotangent, end.gradient)

    first = _Window(jnp.int32(0), fixed.first, changes_of(change))
    so_far, astray = (of_change, zeros_like(point)), jnp.asarray(False)
    if levels := solve.checkpoint_levels:
        so_far, astray = _in_reverse(window, first, solve.record, so_far, levels)
    else:
        *_, so_far = window(first, solve.record, jnp.asarray(True), so_far)
    [of_start] = jax.vjp(lambda x: inputs_at(x)[1], point)[1](so_far[0])
    return _spoilt_if(astray, jtu.tree_map(jnp.add, so_far[1], of_start))


class _Window(NamedTuple):
    number: Int[Array, ""]
    state: Any  # At its start.
    change: PyTree


class _Reversal(NamedTuple):
    window: _Window  # The next to be solved. Its state is flat.
    kept: _Window  # A row for each checkpoint.
    record: Record
    last: Int[Array, ""]  # The number of the last window that is yet to be swept.
    so_far: tuple[PyTree, PyTree]  # The cotangent of the change, and the gradient.
    astray: Bool[Array, ""]


def _in_reverse(
    window: Callable, first: _Window, record: Record, so_far: tuple, levels: int
) -> tuple[tuple, Bool[Array, ""]]:
    """Has each window swept, from the last to the first."""
    flat, unravel = ravel_pytree(first.state)

    def advance(now: _Reversal) -> _Reversal:
        here, number = now.window, now.window.number
        start, last = here._replace(state=unravel(here.state)), number == now.last
        solved, after, so_far = window(start, now.record, last, now.so_far)
        slot, last = _slot(number, levels), last | solved.ends
        kept = jtu.tree_map(lambda kept, x: write(kept, slot, x), now.kept, here)
        latest = jnp.argmax(jnp.where(kept.number < number, kept.number, -1))
        earlier = jtu.tree_map(lambda x: x[latest], kept)
        later = _Window(number + 1, ravel_pytree(solved.state)[0], after)
        return _Reversal(
            window=choose(last, earlier, later),
            kept=kept,
            record=solved.record,
            last=jnp.where(last, number - 1, now.last),
            so_far=so_far,
            astray=now.astray | solved.astray,
        )

    first, slots = first._replace(state=flat), 1 + levels * (_BASE - 1)
    kept = jtu.tree_map(lambda x: jnp.broadcast_to(x, (slots, *x.shape)), first)
    never = jnp.int32(jnp.iinfo(jnp.int32).max)
    start = _Reversal(first, kept, record, never, so_far, jnp.asarray(False))
    end = loop_while(lambda now: now.last >= 0, advance, start)
    return end.so_far, end.astray


def _slot(number: Array, levels: int) -> Array:
    """The first window has slot 0 to itself."""
    slot = 1 + (number // _BASE ** (levels - 1)) % (_BASE - 1)
    for level in reversed(range(levels - 1)):
        digit = number // _BASE**level % _BASE
        slot = jnp.where(digit > 0, (level + 1) * (_BASE - 1) + digit, slot)
    return jnp.where(number == 0, 0, slot)


def _no_history(record: Record, change: PyTree) -> PyTree:
    rows = record.rows.shape[0]
    return jtu.tree_map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), change)


@eqx.filter_custom_jvp
def _changes_along(
    solve: AbstractRecordedSolve, record: Record, change: PyTree
) -> tuple:
    """Those before each row and after the last, which a second derivative reads."""
    zeros = _no_history(record, change), jtu.tree_map(jnp.zeros_like, change)
    return batched_with(zeros, (solve, record, change))


@_changes_along.def_jvp
@standard_promotion()
def _(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    def sweep(solve: AbstractRecordedSolve, record: Record, change: PyTree) -> tuple:
        start = Forward(jnp.int32(0), change, None, _no_history(record, change))
        end = _forwards(solve, record, start)
        return end.history, end.change

    return _changes_along(*primals), eqx.filter_jvp(sweep, primals, tangents)[1]


def changes_in(
    solve: AbstractRecordedSolve, change: PyTree, outputs: tuple[PyTree, ...]
) -> tuple[PyTree, tuple[PyTree, ...]]:
    """The change at the end of a solve, and that in its `outputs`. See `sweep.py`."""
    push = ft.partial(_push, jax.eval_shape(lambda: outputs))
    like = lax.stop_gradient((change, outputs))
    return zero_with_jacobian(push, _pull, (solve, change), like, members_in_turn=True)
