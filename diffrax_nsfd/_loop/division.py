"""Runs the loop of pieces across one of Diffrax's steps, and differentiates that."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.loops import loop_while
from .._core.private import unvmap_any
from .._core.reductions import any_of
from .._core.status import OK, OUTSIDE, status_if
from .._core.trees import zeros_like
from .._guard.bezier import part_of
from .._guard.interpolation import Slot, Spline
from .._problem.region import Faces
from .pacing import EvenSteps
from .pieces import Course, Piece, Progress, Span
from .record import Record
from .recorded import AbstractRecordedSolve, changes_in
from .resolution import TimingError
from .rows import StepRow, SwitchRow
from .saltation import change_of
from .sweep import Rule

# A step has room for this many curves. An adaptive one has no more pieces than that.
MAX_PIECES = 12
# A few of those may have to be tried twice.
_ADAPTIVE_ATTEMPTS = MAX_PIECES + 4
# Every fixed step returns that room, so a large state that never switches gets less.
_LARGE_STATE, _SLOTS_IF_LARGE = 4096, 4
# Each piece may leave a row for a switch, and one for its step.
_ROWS = 2 * _ADAPTIVE_ATTEMPTS
_SWITCH, _STEP = range(2)


class Divided(NamedTuple):
    now: Progress
    spline: Spline | None
    covered: Float[Array, ""]  # The fraction of the step that it has got through.
    entries: Int[Array, ""]  # How many times it has changed mode,
    crossings: Int[Array, ""]  # and how many of those were at a threshold.
    # Of the last attempt. See `Outcome`.
    error: Float[Array, " states"] | None
    overstepped: Faces | None
    timing: TimingError | None

    @property
    def whole(self) -> Bool[Array, ""]:
        return (self.now.steps[0] <= 1) & (self.entries == 0)


class _Change(NamedTuple):
    y: Float[Array, " states"]
    curves: Float[Array, "slots points states"] | None


class Division(AbstractRecordedSolve):
    course: Course
    first: Progress
    # The step's times as the field reads them. If it never switches, the pieces keep
    # their shares of the step as these move, and otherwise they keep their times.
    t0: Float[Array, ""]
    h: Float[Array, ""]
    needed: Bool[Array, ""]
    dense: bool = eqx.field(static=True)
    timing: TimingError | None = None
    # For a derivative: the mode in which the step ended, and any record that it left.
    last_mode: Array | None = None
    record: Record | None = None
    # Few steps fill a record, and with more checkpoints XLA would find Diffrax's loop
    # too large to compile into one function.
    checkpoint_levels: ClassVar[int] = 1

    @property
    def states(self) -> int:
        return self.first.y.size

    @property
    def fixed(self) -> bool:
        return isinstance(self.course.pacing, EvenSteps)

    def _like_piece(self) -> Piece:
        return eqx.filter_eval_shape(self.course.advance, self.first)[1]

    def start(self) -> Divided:
        """A record needs to know where each curve went, but not what it was."""
        state = self.with_no_pieces()
        curves = state.spline and state.spline._replace(
            curves=state.spline.curves[..., :0]
        )
        return state._replace(spline=curves)

    def with_no_pieces(self) -> Divided:
        y, like, spline = self.first.y, self._like_piece(), None
        if self.dense:
            large = y.size > _LARGE_STATE and self.first.lock is None
            slots = _SLOTS_IF_LARGE if large else MAX_PIECES
            spline = Spline.empty(y, slots, like.points.shape[0] - 1)
        error, faces = zeros_like((like.outcome.error, like.outcome.overstepped))
        none = jnp.int32(0)
        return Divided(
            self.first,
            spline,
            jnp.zeros((), y.dtype),
            none,
            none,
            error,
            faces,
            self.timing,
        )

    def running(self, state: Divided) -> Bool[Array, ""]:
        pacing, (accepted, rejected) = self.course.pacing, state.now.steps
        if isinstance(pacing, EvenSteps):
            room = accepted + rejected < pacing.max_attempts
        else:
            room = (accepted < MAX_PIECES) & (accepted + rejected < _ADAPTIVE_ATTEMPTS)
        return self.needed & self.course.running(state.now) & room

    def status(self, state: Divided) -> Int[Array, ""]:
        unfinished = self.course.running(state.now)
        return status_if(unfinished, OUTSIDE, state.now.status)

    def empty_record(self) -> Record:
        piece = zeros_like(self._like_piece())
        slot = Slot(jnp.int32(0), jnp.asarray(False)) if self.dense else None
        return Record.empty([SwitchRow.before(piece), (StepRow.of(piece), slot)], _ROWS)

    def run(self, state: Divided, record: Record | None) -> tuple[Divided, Any]:
        running = lambda x: self.running(x[0]) & (x[1] is None or x[1].has_room)
        advance = lambda x: self._advance(*x)
        return loop_while(running, advance, (state, record))

    def _advance(self, state: Divided, record: Record | None) -> tuple[Divided, Any]:
        now, piece = self.course.advance(state.now)
        done = (now.origin - self.first.origin) + now.elapsed
        covered = (done / jnp.abs(self.h)).astype(now.y.dtype)
        spline, slot, (entries, crossings) = state.spline, None, state[3:5]
        if spline is not None:
            # A fixed step may have thousands of parts, so those between switches share.
            slot = spline.slot_for(covered, self.fixed & (piece.start > 0))
            spline = spline.adding(
                slot,
                covered,
                piece.points[:, : spline.curves.shape[-1]],
                piece.accepted,
            )
        if piece.entry is not None:
            changed = piece.entry.old != piece.entry.new
            entries += any_of(changed)
            crossings += any_of(changed & self.course.field.modes.on_state)
            if record is not None:
                record = record.adding(
                    _SWITCH, SwitchRow.before(piece), any_of(changed)
                )
        if record is not None:
            record = record.adding(_STEP, (StepRow.of(piece), slot), piece.accepted)
        last = piece.outcome.error, piece.outcome.overstepped
        opening = piece.origin == self.first.origin
        timing = state.timing and state.timing.after(self.course, piece, opening)
        return Divided(now, spline, covered, entries, crossings, *last, timing), record

    def resume(self, state: Divided) -> tuple[Divided, Record]:
        return self.run(state, self.empty_record())

    def went_astray(self, state: Divided) -> Bool[Array, ""]:
        astray = self.status(state) != OK
        if state.now.lock is not None:
            astray |= any_of(state.now.lock.mode != self.last_mode)
        return self.needed & astray

    @property
    def rules(self) -> Sequence[Rule | None]:
        return [self.first.lock and Rule(_retake_switch), Rule(_retake_step)]

    def changes(self, y0: Array, end: Divided, record: Record | None) -> tuple:
        """Zeros, with the derivatives of the step's end and of its curves."""
        mode = end.now.lock and end.now.lock.mode
        solve = eqx.tree_at(
            lambda x: (x.last_mode, x.record),
            self,
            (mode, record),
            is_leaf=lambda x: x is None,
        )
        start = _Change(change_of(y0), end.spline and jnp.zeros_like(end.spline.curves))
        sweep = lambda: changes_in(
            solve if record is None else _Recorded(solve), start, ()
        )[0]
        return tuple(lax.cond(unvmap_any(self.needed), sweep, lambda: start))


class _Recorded(AbstractRecordedSolve):
    """A division that is short enough to have kept its record."""

    division: Division
    checkpoint_levels: ClassVar[int] = 0

    @property
    def states(self) -> int:
        return self.division.states

    @property
    def rules(self) -> Sequence[Rule | None]:
        inner = lambda rule: Rule(lambda self, *x: rule.advance(self.division, *x))
        return [rule and inner(rule) for rule in self.division.rules]

    def start(self) -> Array:
        return jnp.ones(())

    def running(self, state: Array) -> Bool[Array, ""]:
        return state > 0

    def resume(self, state: Array) -> tuple[Array, Record]:
        assert (record := self.division.record) is not None
        count = jnp.where(self.division.needed, record.count, 0)
        return 0 * state, eqx.tree_at(lambda x: x.count, record, count)

    def went_astray(self, state: Array) -> Bool[Array, ""]:
        return jnp.asarray(False)


def _retake_switch(solve: Division, change: _Change, row: SwitchRow) -> tuple:
    return change._replace(y=row.retake(solve.course.field, change.y)), None


def _retake_step(solve: Division, change: _Change, row: tuple[StepRow, Slot]) -> tuple:
    (step, slot), course = row, solve.course
    if step.mode is None:
        (origin, t, h), scale = (
            step.span,
            1 + change_of(solve.h) / lax.stop_gradient(solve.h),
        )
        assert origin is not None
        step = step._replace(
            span=Span(origin + change_of(solve.t0), t * scale, h * scale)
        )
    method = course.methods[0].resuming(None)
    bare, _ = step.retake(method, course.region if solve.fixed else None, change.y)
    points = (
        bare.points if step.mode is None else part_of(bare.points, None, step.share)
    )
    curves = None if change.curves is None else slot.filled(change.curves, points)
    return _Change(points[-1], curves), None
