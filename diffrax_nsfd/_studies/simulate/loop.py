"""A simulation from start to end: at most one event, then pieces up to the next."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.failures import Failure
from ..._core.instants import has_come
from ..._core.loops import as_one_function, loop_while
from ..._core.reductions import any_of
from ..._core.status import OK
from ..._core.trees import choose, zeros_like
from ..._guard.following import History
from ..._loop.events.rules import Rules
from ..._loop.events.triggers import Triggers
from ..._loop.pieces import Course, Piece, Progress
from ..._loop.resolution import TimingError
from ..._loop.rows import StepRow, SwitchRow
from ..._loop.sweep import Record
from ..._loop.unseen import Wariness
from ..._problem.field import Field
from ..solving.options import Options, Posed, Restart, Segment
from ..solving.strictness import Strictness
from ..solving.tolerances import Peaks
from .events import (
    Events,
    arrive,
    event_and_restart,
    interrupt,
    next_time,
    no_events_yet,
    settled_at,
    with_history,
)
from .logs import EVENT, STEP, SWITCH, Log, PieceRow, save

# A record has room for this many rows, and this many more for each event or knot that
# is known beforehand.
_ROWS, _ROWS_PER_EVENT, _ROWS_PER_KNOT = 1024, 64, 4
# Stiff steps are dearer, so they can afford to clear a record this many times as long.
_IF_STIFF = 4


class State(NamedTuple):
    now: Progress
    segment: Segment
    settings: Float[Array, " settings"]  # The parameters that events set.
    saved: Int[Array, ""]
    peaks: Peaks
    presumed: Float[Array, " states"]  # See `AbsoluteTolerance`.
    timing: TimingError | None
    events: Events | None
    failure: Failure  # Other than one of the steps.

    @property
    def z(self) -> Float[Array, " z"]:
        return jnp.concatenate([self.now.y, self.settings])


class Loop(eqx.Module):
    pose: Callable[[Array, Array], Posed]  # Of `t` and `z`. It is a PyTree.
    rules: Rules | None
    triggers: Triggers | None
    options: Options
    t0: Float[Array, ""]
    ts: Float[Array, " times"]
    z0: Float[Array, " z"]
    failure: Failure  # In the input.
    states: int = eqx.field(static=True)
    max_events: int = eqx.field(static=True)

    @property
    def room_for_events(self) -> int:
        if self.rules is None:
            return 0
        return (
            len(self.rules.schedule.times) - 1 + self.max_events * bool(self.triggers)
        )

    @property
    def field(self) -> Field:
        """For what is known of it while tracing."""
        return self.pose(self.t0, self.z0).problem.with_switches().field

    def course(self, state: State, stand_in: bool = False) -> Course:
        posed = self.pose(state.now.t, state.z)
        return self.options.course(posed, state.segment, stand_in=stand_in)

    def running(self, state: State) -> Bool[Array, ""]:
        unfinished = state.now.origin < self.ts[-1]
        if (events := state.events) is not None:
            unfinished |= ~events.due | ~settled_at(self, events, state.now.t)
        return unfinished & (state.now.status == OK) & ~state.failure.failed

    @eqx.filter_jit
    def start(self, strictness: Strictness) -> State:
        t, (y, settings) = self.t0, self.split(self.z0)
        h, posed = self.options.first_step(self.ts[-1] - t), self.pose(t, self.z0)
        last = Restart(h, History.empty(y), jnp.asarray(False), None)
        begin = lambda: self.begin(posed, self.ts[-1], abs(y), strictness, last)
        events, failure = None, self.failure
        if self.rules is None:
            segment, now, presumed = begin()
        else:
            # The first segment begins after any events at the start, as the rest do.
            segment, now, presumed = zeros_like(jax.eval_shape(begin))
            now = with_history(now._replace(origin=t, y=y), last.history)
            events, failure = no_events_yet(self, h, now)
        timed = posed.problem.field.structure.timed
        return State(
            now=now,
            segment=segment,
            settings=settings,
            saved=jnp.int32(0),
            peaks=Peaks.starting_at(y),
            presumed=presumed,
            timing=TimingError.none(t, y) if timed else None,
            events=events,
            failure=failure,
        )

    def run(self, state: State, strictness: Strictness, log: Log) -> tuple[State, Log]:
        """Until the simulation is over, or the `log` is full."""
        if self.rules is None:
            return self._pieces(state, log)

        def advance(now: tuple[State, Log]) -> tuple[State, Log]:
            state, log = now
            begun, row = event_and_restart(self, state, strictness)
            assert state.events is not None
            log = log.adding(EVENT, row, state.events.due & row.event.occurs)
            if log.values is not None:
                log = log._replace(values=log.values.with_event(row))
                state, log = self._pieces(begun, log)
                return arrive(self, state), log
            # A record can fill up in the middle of a segment.
            state, log = self._pieces(choose(state.events.due, begun, state), log)
            return choose(self._in_segment(state), state, arrive(self, state)), log

        running = lambda now: self.running(now[0]) & now[1].has_room
        return loop_while(running, advance, (state, log), lambda now: now[1].buffers)

    def empty_record(self, strictness: Strictness) -> Record:
        """Only its shapes."""

        def empty() -> Record:
            state, rows = self.start(strictness), _ROWS
            course, event = self.course(state), None
            if self.options.takes_stiff_steps:
                rows *= _IF_STIFF
            if self.rules is not None:
                event = event_and_restart(self, state, strictness)[1]
                rows += _ROWS_PER_EVENT * len(self.rules.schedule.times)
            if (field := course.field).switches is not None:
                rows += _ROWS_PER_KNOT * int(field.modes.switches.each("reach").sum())
            pieces = [
                self._wary(self.course(state, bool(i))).advance(state.now)[1]
                for i in range(self.options.count_methods)
            ]
            piece = pieces[0]
            steps = [self._step_row(state, x, state.saved) for x in pieces]
            return Record.empty([event, self._switch_row(state, piece), *steps], rows)

        return jax.eval_shape(empty)

    def split(self, z: Array) -> tuple[Array, Array]:
        # XLA can miscompile a program that takes an empty slice of a concatenation.
        settings = z[self.states :] if z.size > self.states else jnp.zeros(0, z.dtype)
        return z[: self.states], settings

    @eqx.filter_jit
    def begin(
        self,
        posed: Posed,
        end: Array,
        seen: Array,
        strictness: Strictness,
        last: Restart,
    ) -> tuple[Segment, Progress, Array]:
        span, (ceilings, following) = self.ts[-1] - self.t0, strictness
        atol, presumed = self.options.absolute_tolerance(
            posed.problem, span, seen, ceilings
        )
        return *self.options.begin(posed, end, atol, following, last), presumed

    def _in_segment(self, state: State) -> Bool[Array, ""]:
        running = (state.now.origin < state.segment.end) & (state.now.status == OK)
        running &= ~state.failure.failed
        return running if state.events is None else running & ~state.events.interrupted

    def _pieces(self, state: State, log: Log) -> tuple[State, Log]:
        """Each method takes its turn, until the segment is over."""
        courses = [
            self.course(state, bool(i)) for i in range(self.options.count_methods)
        ]
        if log.record is not None:
            courses = list(map(self._wary, courses))
        buffers = lambda now: now[1].buffers
        running = lambda now: self._in_segment(now[0]) & now[1].has_room

        def run(self: Loop, kind: int, course: Course, start: tuple) -> tuple:
            its_turn = lambda now: running(now) & course.pacing.applies(now[0].now.pace)
            advance = lambda now: self._piece(kind, course, *now)
            return loop_while(its_turn, advance, start, buffers)

        def each(now: tuple[State, Log]) -> tuple[State, Log]:
            for kind, course in enumerate(courses, STEP):
                now = as_one_function(self.states, run, self, kind, course, now)
            return now

        start = state, log
        return loop_while(running, each, start, buffers) if courses[1:] else each(start)

    def _piece(
        self, kind: int, course: Course, before: State, log: Log
    ) -> tuple[State, Log]:
        now, piece = course.advance(before.now)
        state, events = before._replace(now=now), before.events
        end, share = piece.end, piece.share
        covers = lambda t: t <= end
        if events is not None:
            first = piece.accepted & (events.first_step == 0)
            events = events._replace(
                first_step=jnp.where(first, piece.h, events.first_step)
            )
            if events.modes:
                state, events, share = interrupt(self, course, state, events, piece)
            # A value at the time of an event waits for every event there to occur.
            next_event, interrupted = next_time(self, events), events.interrupted
            covers = lambda t: (
                ~has_come(next_event, t)
                & jnp.where(interrupted, t < state.now.origin, t <= end)
            )
        saved, log = save(log, piece, state.settings, self.ts, before.saved, covers)
        if log.record is not None:
            if piece.entry is not None:
                switched = any_of(piece.entry.old != piece.entry.new)
                log = log.adding(SWITCH, self._switch_row(before, piece), switched)
            row = self._step_row(before, piece._replace(share=share), saved)
            log = log.adding(kind, row, piece.accepted)
        so_far = piece.origin - state.segment.start + (piece.start + piece.length)
        peaks = state.peaks.after(state.now.y, piece.length / so_far)
        peaks, timing = choose(piece.accepted, peaks, state.peaks), state.timing
        if timing is not None:
            timing = timing.after(course, piece, piece.origin == state.segment.start)
        return state._replace(
            saved=saved, peaks=peaks, timing=timing, events=events
        ), log

    def _wary(self, course: Course) -> Course:
        """For a solve whose derivatives are being taken."""
        if not course.pacing.controls_error:
            return course
        wariness = Wariness.for_any_derivative(course.field, self.ts[-1] - self.t0)
        pacing = dataclasses.replace(course.pacing, wariness=wariness)
        return dataclasses.replace(course, pacing=pacing)

    def _switch_row(self, before: State, piece: Piece) -> tuple:
        return SwitchRow.before(piece), before.settings

    def _step_row(self, before: State, piece: Piece, saved: Array) -> PieceRow:
        return PieceRow(
            step=StepRow.of(piece),
            settings=before.settings,
            memory=piece.memory if self.options.guarded is None else None,
            atol=before.segment.atol if self.options.reads_atol else None,
            first=before.saved,
            last=saved,
        )
