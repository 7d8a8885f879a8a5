"""Differentiates a solve by solving again, and sweeping over the record of that.

A record for each member of a batch would be too large to keep, so a derivative makes
its own. A solve that does not fit in one record is taken one window at a time.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core.in_turn import batched_with
from .._core.jacobian import zero_with_jacobian
from .._core.loops import as_one_function, loop_while, write
from .._core.promotion import standard_promotion
from .._core.trees import choose, stop_gradient_of_arrays, zeros_like
from .record import Record
from .saltation import change_of
from .sweep import Backward, Forward, Rule, sweep_backwards, sweep_forwards

# Going backwards, the start of a window is kept if its number has so many trailing
# zeros in this base. Each level costs at most one more solve, and beyond the last a
# checkpoint is overwritten, which is slower but as right.
_BASE = 8


class AbstractRecordedSolve(eqx.Module):
    """Its arrays are the inputs that a derivative may be taken for."""

    checkpoint_levels: ClassVar[int] = 4  # With none, it must fit in one record.

    @property
    @abc.abstractmethod
    def states(self) -> int: ...

    @property
    @abc.abstractmethod
    def rules(self) -> Sequence[Rule | None]:
        """One for each kind of row that it can have."""

    @abc.abstractmethod
    def start(self) -> Any:
        """A PyTree of arrays, from which the solve can be resumed."""

    @abc.abstractmethod
    def resume(self, state: Any) -> tuple[Any, Record]:
        """Goes on until the solve is over, or a record is full."""

    @abc.abstractmethod
    def running(self, state: Any) -> Bool[Array, ""]: ...

    @abc.abstractmethod
    def went_astray(self, state: Any) -> Bool[Array, ""]:
        """Whether it ended otherwise than the solve whose derivative is wanted.

        Two copies of a loop can round differently, and so differ on a close decision.
        """


def _spoilt_if(astray: Array, tree: PyTree) -> PyTree:
    return jtu.tree_map(
        lambda x: x * jnp.where(astray, jnp.nan, 1).astype(x.dtype), tree
    )


def _forwards(solve: AbstractRecordedSolve, record: Record, start: Forward) -> Forward:
    sweep = lambda solve, record, start: sweep_forwards(
        solve.rules, solve, record, start
    )
    return as_one_function(solve.states, sweep, solve, record, start)


@dataclasses.dataclass(frozen=True)
class _Sweeps:
    shapes: tuple[PyTree, ...]  # Of the outputs.

    def forwards(self, inputs: tuple[AbstractRecordedSolve, PyTree]) -> tuple:
        solve, change = inputs
        fixed = stop_gradient_of_arrays(solve)

        def window(now: tuple) -> tuple:
            state, record = fixed.resume(now[0])
            end = _forwards(solve, record, Forward(jnp.int32(0), now[1], now[2], None))
            return state, end.change, end.outputs

        start = (
            fixed.start(),
            change,
            zeros_like(self.shapes),
        )
        running = lambda now: fixed.running(now[0])
        state, change, outputs = loop_while(running, window, start, lambda now: now[2])
        return _spoilt_if(fixed.went_astray(state), (change, outputs))

    def backwards(self, inputs_at: Any, point: PyTree, cotangents: tuple) -> PyTree:
        solve, change = inputs_at(point)
        fixed, (of_change, of_outputs) = stop_gradient_of_arrays(solve), cotangents

        def sweep(
            point: PyTree, record: Record, history: PyTree, start: Backward
        ) -> Any:
            solve_at = lambda point: inputs_at(point)[0]
            return sweep_backwards(
                solve.rules, solve_at, point, record, history, of_outputs, start
            )

        def window(state: Any, change: PyTree, last: Array, so_far: tuple) -> tuple:
            """It is swept only if it is the `last` that is left, or ends the solve."""
            state, record = fixed.resume(state)
            history, after = _changes_along(
                solve, record, jtu.tree_map(change_of, change)
            )
            last |= ~fixed.running(state)
            start = Backward(jnp.where(last, record.count, 0), *so_far)
            end = as_one_function(solve.states, sweep, point, record, history, start)
            return state, after, last, (end.cotangent, end.gradient)

        so_far, astray = (of_change, zeros_like(point)), jnp.asarray(False)
        if solve.checkpoint_levels:
            so_far, astray = _in_reverse(fixed, window, change, so_far)
        else:
            *_, so_far = window(fixed.start(), change, jnp.asarray(True), so_far)
        [of_start] = jax.vjp(lambda x: inputs_at(x)[1], point)[1](so_far[0])
        return _spoilt_if(astray, jtu.tree_map(jnp.add, so_far[1], of_start))


def _in_reverse(
    solve: AbstractRecordedSolve, window: Callable, change: PyTree, so_far: tuple
) -> tuple[tuple, Bool[Array, ""]]:
    """Has each window swept, from the last to the first."""
    (flat, unravel), levels = ravel_pytree(solve.start()), solve.checkpoint_levels

    def advance(now: _Reversal) -> _Reversal:
        here, number = now.window, now.window.number
        inputs = unravel(here.state), here.change, number == now.last, now.so_far
        state, after, last, so_far = window(*inputs)
        slot = _slot(number, levels)
        kept = jtu.tree_map(lambda kept, x: write(kept, slot, x), now.kept, here)
        latest = jnp.argmax(jnp.where(kept.number < number, kept.number, -1))
        earlier = jtu.tree_map(lambda x: x[latest], kept)
        later = _Window(number + 1, ravel_pytree(state)[0], after)
        return _Reversal(
            window=choose(last, earlier, later),
            kept=kept,
            last=jnp.where(last, number - 1, now.last),
            so_far=so_far,
            astray=now.astray | (~solve.running(state) & solve.went_astray(state)),
        )

    first, slots = _Window(jnp.int32(0), flat, change), 1 + levels * (_BASE - 1)
    start = _Reversal(
        window=first,
        kept=jtu.tree_map(lambda x: jnp.broadcast_to(x, (slots, *x.shape)), first),
        last=jnp.int32(jnp.iinfo(jnp.int32).max),
        so_far=so_far,
        astray=jnp.asarray(False),
    )
    end = loop_while(lambda now: now.last >= 0, advance, start)
    return end.so_far, end.astray


class _Window(NamedTuple):
    number: Int[Array, ""]
    state: Float[Array, " flat"]  # At its start.
    change: PyTree


class _Reversal(NamedTuple):
    window: _Window  # The next to be solved.
    kept: _Window  # A row for each checkpoint.
    last: Int[Array, ""]  # The number of the last window that is yet to be swept.
    so_far: tuple[PyTree, PyTree]  # The cotangent of the change, and the gradient.
    astray: Bool[Array, ""]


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
    sweeps = _Sweeps(jax.eval_shape(lambda: outputs))
    like = lax.stop_gradient((change, outputs))
    return zero_with_jacobian(
        sweeps.forwards, sweeps.backwards, (solve, change), like, members_in_turn=True
    )
