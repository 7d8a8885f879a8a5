"""Runs the loop of pieces across one of Diffrax's steps, and differentiates that."""

from collections.abc import Sequence
from typing import Any, NamedTuple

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
from .._guard.interpolation import Spline, SplineSlot
from .._problem.region import Faces
from .pacing import EvenSteps
from .pieces import Course, Piece, Progress, Span
from .recorded import AbstractRecordedSolve, changes_in
from .resolution import TimingError
from .rows import StepRow, SwitchRow
from .saltation import change_of, changes_of
from .sweep import Record, Rule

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


class Change(NamedTuple):
    """See `sweep.py`. Only `led` is at a time that is later by the `lead`."""

    led: Float[Array, " states"]
    lead: Float[Array, ""] | None  # See `saltation.py`.
    y: Float[Array, " states"]
    curves: Float[Array, "slots points states"] | None


class Division(eqx.Module):
    course: Course
    start: Progress
    # The step's times as the field reads them. If it never switches, the pieces keep
    # their shares of the step as these move, and otherwise they keep their times.
    t0: Float[Array, ""]
    h: Float[Array, ""]
    needed: Bool[Array, ""]
    dense: bool = eqx.field(static=True)
    timing: TimingError | None = None

    @property
    def fixed(self) -> bool:
        return isinstance(self.course.pacing, EvenSteps)

    def _like_piece(self) -> Piece:
        return eqx.filter_eval_shape(self.course.advance, self.start)[1]

    def with_no_pieces(self) -> Divided:
        y, like, spline = self.start.y, self._like_piece(), None
        if self.dense:
            large = y.size > _LARGE_STATE and self.start.lock is None
            slots = _SLOTS_IF_LARGE if large else MAX_PIECES
            spline = Spline.empty(y, slots, like.points.shape[0] - 1)
        error, faces = zeros_like((like.outcome.error, like.outcome.overstepped))
        none = jnp.int32(0)
        return Divided(
            self.start,
            spline,
            jnp.zeros((), y.dtype),
            none,
            none,
            error,
            faces,
            self.timing,
        )

    def running(self, state: Divided) -> Bool[Array, ""]:
        pacing, (accepted, rejected, _) = self.course.pacing, state.now.steps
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
        slot = SplineSlot(jnp.int32(0), jnp.asarray(False)) if self.dense else None
        return Record.empty([SwitchRow.before(piece), (StepRow.of(piece), slot)], _ROWS)

    def run(self, state: Divided, record: Record | None) -> tuple[Divided, Any]:
        running = lambda x: self.running(x[0]) & (x[1] is None or x[1].has_room)
        advance = lambda x: self._advance(*x)
        return loop_while(running, advance, (state, record))

    def _advance(self, state: Divided, record: Record | None) -> tuple[Divided, Any]:
        now, piece = self.course.advance(state.now)
        done = (now.origin - self.start.origin) + now.elapsed
        covered = (done / jnp.abs(self.h)).astype(now.y.dtype)
        spline, slot = state.spline, None
        entries, crossings = state.entries, state.crossings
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
        opening = piece.origin == self.start.origin
        timing = state.timing and state.timing.after(self.course, piece, opening)
        return Divided(now, spline, covered, entries, crossings, *last, timing), record

    def changes(
        self, y0: Array, end: Divided, record: Record | None, lead: Array | None = None
    ) -> Change:
        """Zeros, with the derivatives of the step's end and of its curves."""
        curves = end.spline and jnp.zeros_like(end.spline.curves)
        start = Change(change_of(y0), changes_of(lead), change_of(y0), curves)

        def sweep() -> Change:
            first, kept = self.with_no_pieces(), record or self.empty_record()
            if (spline := first.spline) is not None:
                # A record needs to know where each curve went, but not what it was.
                spline = spline._replace(curves=spline.curves[..., :0])
            first, kept = first._replace(spline=spline), kept.cleared(self.needed)
            solve = _Recorded(first, kept, self, end.now.lock and end.now.lock.mode)
            return changes_in(solve, start, ())[0]

        return lax.cond(unvmap_any(self.needed), sweep, lambda: start)


class _Recorded(AbstractRecordedSolve):
    first: Divided
    record: Record
    division: Division
    last_mode: Array | None  # That in which the step ended.

    @property
    def checkpoint_levels(self) -> int:
        # An adaptive step fits in the record that it kept. Few fixed ones fill one, and
        # with more checkpoints Diffrax's loop is too large to be compiled whole.
        return int(self.division.fixed)

    @property
    def states(self) -> int:
        return self.first.now.y.size

    @property
    def rules(self) -> Sequence[Rule | None]:
        return [self.first.now.lock and Rule(_retake_switch), Rule(_retake_step)]

    def running(self, state: Divided) -> Bool[Array, ""]:
        return self.division.running(state)

    def resume(self, state: Divided, record: Record) -> tuple[Divided, Record]:
        return self.division.run(state, record)

    def went_astray(self, state: Divided) -> Bool[Array, ""]:
        astray = self.division.status(state) != OK
        if state.now.lock is not None:
            astray |= any_of(state.now.lock.mode != self.last_mode)
        return self.division.needed & astray


def _retake_switch(solve: _Recorded, change: Change, row: SwitchRow) -> tuple:
    led, lead = row.retake(solve.division.course.field, change.led, change.lead)
    return change._replace(led=led, lead=lead), None


def _retake_step(
    solve: _Recorded, change: Change, row: tuple[StepRow, SplineSlot]
) -> tuple:
    (step, slot), division = row, solve.division
    course, (origin, t, h) = division.course, step.span
    if step.mode is None:
        assert origin is not None
        scale = 1 + change_of(division.h) / lax.stop_gradient(division.h)
        span = Span(origin + change_of(division.t0), t * scale, h * scale)
        step = step._replace(span=span)
    method = course.method.resuming(None)
    region, lead = course.region if division.fixed else None, change.lead
    bare, _ = step.with_lead(lead).retake(method, region, change.led)
    cut = lambda x: x if step.mode is None else part_of(x, None, step.share)
    led = points = cut(bare.points)
    if lead is not None:
        # Measured from its start, the curve keeps the digits of its slope.
        back = (-lead / jnp.where(h == 0, 1, h)).astype(bare.y0.dtype)
        from_start = bare._replace(y0=jnp.zeros_like(bare.y0)).points
        points = bare.y0 + cut(part_of(from_start, back, 1 + back))
    curves = None if change.curves is None else slot.filled(change.curves, points)
    return Change(led[-1], lead, points[-1], curves), None
