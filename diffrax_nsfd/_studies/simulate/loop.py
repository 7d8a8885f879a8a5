"""A simulation from start to end: at most one event, then pieces up to the next."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.instants import has_come
from ..._core.loops import as_one_function, loop_while
from ..._core.reductions import any_of
from ..._core.status import OK, status_if
from ..._core.trees import choose, zeros_like
from ..._guard.carried_error import WASHED_OUT
from ..._guard.following import History
from ..._loop.crossing import Arrival
from ..._loop.events.instant import (
    Occurrence,
    check_domain,
    error_after,
    next_occurrence,
    occur,
)
from ..._loop.events.motion import Motion
from ..._loop.events.queue import Cause, Queue
from ..._loop.events.rules import Rules
from ..._loop.events.triggers import Triggers, find_interruption
from ..._loop.failures import Failure, Reason
from ..._loop.pieces import Course, Piece, Progress
from ..._loop.record import Record
from ..._loop.resolution import TimingError
from ..._loop.rows import StepRow, SwitchRow
from ..solving.diagnosis import run_out
from ..solving.options import Handover, Options, Posed, Stretch
from ..solving.strictness import Strictness
from ..solving.tolerances import Peaks
from .logs import Log, save
from .rows import EVENT, STEP, SWITCH, EventRow, PieceRow

# An event enlarges an error if it multiplies it by more than this, and not by rounding.
_MAGNIFIED = 1.01
# A record has room for this many rows, and this many more for each event or knot that
# is known beforehand.
_ROWS, _ROWS_PER_EVENT, _ROWS_PER_KNOT = 1024, 64, 4
# Stiff steps are dearer, so they can afford to clear a record this many times as long.
_IF_STIFF = 4


class Events(NamedTuple):
    due: Bool[Array, ""]  # Whether the last stretch is over.
    opens: Bool[Array, ""]  # Whether none has occurred at this instant.
    cursor: Int[Array, ""]  # In the schedule.
    occurred: Int[Array, ""]
    triggered: Int[Array, ""]
    last_place: Int[Array, ""]
    y: Float[Array, " states"]  # Before those of this instant.
    h: Float[Array, ""]  # For the first step after them.
    first_step: Float[Array, ""]  # Of this stretch, or zero before it.
    queue: Queue | None
    modes: tuple[Array, ...]  # Those that the triggers keep until they interrupt it.
    interrupted: Bool[Array, ""]
    arrival: Arrival | None  # Where they did.
    # Whether one has enlarged, or passed on, a state that was not resolved.
    magnified: Bool[Array, ""]


class State(NamedTuple):
    now: Progress
    stretch: Stretch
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

    def course(self, state: State, stand_in: bool = False) -> Course:
        posed = self.pose(state.now.t, state.z)
        return self.options.course(posed, state.stretch, stand_in=stand_in)

    def running(self, state: State) -> Bool[Array, ""]:
        unfinished = state.now.origin < self.ts[-1]
        if (events := state.events) is not None:
            unfinished |= ~events.due | ~self._settled(events, state.now.t)
        return unfinished & (state.now.status == OK) & ~state.failure.failed

    @eqx.filter_jit
    def start(self, strictness: Strictness) -> State:
        t, (y, settings) = self.t0, self.split(self.z0)
        h, posed = self.options.first_step(self.ts[-1] - t), self.pose(t, self.z0)
        last = Handover(h, History.empty(y), jnp.asarray(False), None)
        begin = lambda: self._begin(posed, self.ts[-1], abs(y), strictness, last)
        events, failure = None, self.failure
        if self.rules is None:
            stretch, now, presumed = begin()
        else:
            # The first stretch begins after any events at the start, as the rest do.
            stretch, now, presumed = zeros_like(jax.eval_shape(begin))
            now = self._with_history(now._replace(origin=t, y=y), last.history)
            events, failure = self._no_events_yet(h)
        timed = posed.problem.field.structure.timed
        return State(
            now=now,
            stretch=stretch,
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
            begun, row = self._event_and_restart(state, strictness)
            assert state.events is not None
            log = log.adding(EVENT, row, state.events.due & row.event.occurs)
            if log.values is not None:
                log = log._replace(values=log.values.with_event(row))
                state, log = self._pieces(begun, log)
                return self._arrive(state), log
            # A record can fill up in the middle of a stretch.
            state, log = self._pieces(choose(state.events.due, begun, state), log)
            return choose(self._in_stretch(state), state, self._arrive(state)), log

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
                event = self._event_and_restart(state, strictness)[1]
                rows += _ROWS_PER_EVENT * len(self.rules.schedule.times)
            if (field := course.field).switches is not None:
                rows += _ROWS_PER_KNOT * int(field.modes.switches.each("reach").sum())
            pieces = [
                self.course(state, bool(i)).advance(state.now)[1]
                for i in range(self.options.count_methods)
            ]
            piece, steps = (
                pieces[0],
                [self._step_row(state, x, state.saved) for x in pieces],
            )
            return Record.empty([event, self._switch_row(state, piece), *steps], rows)

        return jax.eval_shape(empty)

    def split(self, z: Array) -> tuple[Array, Array]:
        # XLA can miscompile a program that takes an empty slice of a concatenation.
        settings = z[self.states :] if z.size > self.states else jnp.zeros(0, z.dtype)
        return z[: self.states], settings

    @eqx.filter_jit
    def _begin(
        self,
        posed: Posed,
        end: Array,
        seen: Array,
        strictness: Strictness,
        last: Handover,
    ) -> tuple[Stretch, Progress, Array]:
        span, (ceilings, following) = self.ts[-1] - self.t0, strictness
        atol, presumed = self.options.absolute_tolerance(
            posed.problem, span, seen, ceilings
        )
        return *self.options.begin(posed, end, atol, following, last), presumed

    def _in_stretch(self, state: State) -> Bool[Array, ""]:
        running = (state.now.origin < state.stretch.end) & (state.now.status == OK)
        running &= ~state.failure.failed
        return running if state.events is None else running & ~state.events.interrupted

    def _pieces(self, state: State, log: Log) -> tuple[State, Log]:
        """Each method takes its turn, until the stretch is over."""
        courses = [
            self.course(state, bool(i)) for i in range(self.options.count_methods)
        ]
        buffers = lambda now: now[1].buffers
        running = lambda now: self._in_stretch(now[0]) & now[1].has_room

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
                state, events, share = self._interrupt(course, state, events, piece)
            # A value at the time of an event waits for every event there to occur.
            next_event, interrupted = self._next_time(events), events.interrupted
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
        so_far = piece.origin - state.stretch.start + (piece.start + piece.length)
        peaks = state.peaks.after(state.now.y, piece.length / so_far)
        peaks, timing = choose(piece.accepted, peaks, state.peaks), state.timing
        if timing is not None:
            timing = timing.after(course, piece, piece.origin == state.stretch.start)
        return state._replace(
            saved=saved, peaks=peaks, timing=timing, events=events
        ), log

    def _switch_row(self, before: State, piece: Piece) -> tuple:
        return SwitchRow.before(piece), before.settings

    def _step_row(self, before: State, piece: Piece, saved: Array) -> PieceRow:
        return PieceRow(
            step=StepRow.of(piece),
            settings=before.settings,
            memory=piece.memory if self.options.guarded is None else None,
            atol=before.stretch.atol if self.options.reads_atol else None,
            first=before.saved,
            last=saved,
        )

    def _interrupt(
        self, course: Course, state: State, events: Events, piece: Piece
    ) -> tuple[State, Events, Array]:
        """Ends the stretch where a trigger may change. Also gives the step's share."""
        assert self.triggers is not None and course.field.horizon is not None
        watches = self.triggers.watches(events.modes, course.field.horizon.spacing)
        found, t, share, y = find_interruption(watches, piece, state.settings)
        now = state.now
        cut = now._replace(origin=t, elapsed=jnp.zeros_like(t), y=y)
        if now.lock is not None:
            cut = cut._replace(lock=now.lock._replace(mode=piece.mode))
        arrival = Arrival.along(
            piece.points, share, piece.length, course.field.layout.eps
        )
        events = events._replace(
            interrupted=found, arrival=choose(found, arrival, Arrival.unknown(y))
        )
        state = state._replace(now=choose(found, cut, now))
        return state, events, jnp.where(found, share, 1) * piece.share

    def _next_time(self, events: Events) -> Array:
        assert self.rules is not None
        return self.rules.schedule.times[events.cursor]

    def _settled(self, events: Events, t: Array) -> Bool[Array, ""]:
        """Whether no event is left to occur at this instant."""
        waiting = has_come(self._next_time(events), t)
        return ~waiting if events.queue is None else ~waiting & ~events.queue.busy

    def _no_events_yet(self, h: Array) -> tuple[Events, Failure]:
        assert (rules := self.rules) is not None
        t, z, y, zero = self.t0, self.z0, self.z0[: self.states], jnp.int32(0)
        no, queue, modes = jnp.asarray(False), None, ()
        if self.triggers is not None:
            modes = self.triggers.modes_at(t, z)
            cause = Cause(z, no, modes, jnp.zeros_like(y))
            true = self.triggers.hold(t, z)
            queue, _ = Queue.empty(rules, t, cause).noticing(rules, true, cause, zero)
        times, places = rules.schedule[:2]
        unknown = jnp.isnan(times)
        fault = Failure.of(Reason.EVENT_TIME, t, event=places[jnp.argmax(unknown)])
        past = jnp.sum((times < t) & ~has_come(t, times), dtype=jnp.int32)
        return Events(
            due=~no,
            opens=~no,
            cursor=past,
            occurred=zero,
            triggered=zero,
            last_place=zero,
            y=y,
            h=h,
            first_step=jnp.zeros_like(h),
            queue=queue,
            modes=modes,
            interrupted=no,
            arrival=Arrival.unknown(y) if modes else None,
            magnified=no,
        ), self.failure.or_else(any_of(unknown), fault)

    @eqx.filter_jit
    def _event_and_restart(
        self, state: State, strictness: Strictness
    ) -> tuple[State, EventRow]:
        state, row = self._event(state)
        return self._restart(state, strictness), row

    def _drift(self, state: State, events: Events) -> Array:
        """See `Motion`."""
        t, y = state.now.t, state.now.y
        if events.arrival is None:
            return jnp.zeros_like(y)
        field = self.pose(t, state.z).problem.field
        return events.arrival.drift(field.sample_written(Motion(field, t, y).before, y))

    def _event(self, state: State) -> tuple[State, EventRow]:
        assert (rules := self.rules) is not None and (
            events := state.events
        ) is not None
        t, before, queue, count = state.now.t, state.z, events.queue, events.occurred
        event = next_occurrence(rules, queue, events.cursor, t, before, count)
        endless = event.triggered & (events.triggered == self.max_events)
        failure = state.failure.or_else(
            endless, Failure.of(Reason.EVENTS, t, event=event.place)
        )
        event = event._replace(occurs=event.occurs & ~failure.failed)
        z, fault = occur(rules, event, t, before, self.states)
        failure, noticed = failure.or_else(fault.failed, fault), None
        drift = still = jnp.zeros_like(state.now.y)
        if queue is not None:
            assert self.triggers is not None
            drift = jnp.where(
                events.opens & events.interrupted & queue.busy, queue.causes.drift[0], 0
            )
            queue = queue.without(event.round, event.update, event.triggered)
            cause = Cause(z, jnp.asarray(False), events.modes, still)
            queue, noticed = queue.noticing(
                rules, self.triggers.hold(t, z), cause, count + 1
            )
            crowded = Failure.of(Reason.ROUNDS, t, event=event.place)
            failure = failure.or_else(queue.overflowed, crowded)
        if self.options.follows_populations and self.options.events_read_state:
            state, events = self._carry_errors(state, events, event, z)
        (y, settings), occurs = self.split(z), event.occurs
        # An event that fails leaves no trace in a derivative.
        sound = event._replace(occurs=occurs & ~fault.failed)
        row = EventRow(
            t, before, sound, events.cursor, drift, events.opens, noticed, count
        )
        return state._replace(
            now=state.now._replace(y=y, spent=jnp.where(occurs, 0, state.now.spent)),
            settings=settings,
            events=events._replace(
                opens=events.opens & ~occurs,
                cursor=events.cursor + (occurs & ~event.triggered),
                occurred=count + occurs,
                triggered=events.triggered + (occurs & event.triggered),
                last_place=jnp.where(occurs, event.place, events.last_place),
                queue=queue,
            ),
            failure=failure,
        ), row

    def _with_history(self, now: Progress, history: History) -> Progress:
        if now.populations is None:
            return now
        return eqx.tree_at(lambda now: now.populations.history, now, history)

    def _carry_errors(
        self, state: State, events: Events, event: Occurrence, z: Array
    ) -> tuple[State, Events]:
        """An event can make any state matter, by multiplying it or by moving it."""
        assert self.rules is not None and state.now.populations is not None
        history, atol = state.now.populations.history, state.stretch.atol
        before, after = state.now.y, z[: self.states]
        followed = jnp.isfinite(history.starts)
        unresolved = ~followed & (WASHED_OUT * abs(before) < atol)
        unresolved &= state.peaks.sizes > abs(before)
        error = jnp.where(unresolved, atol, history.carried)
        new = error_after(self.rules, event, state.now.t, state.z, error)
        new = jnp.where(new > WASHED_OUT * abs(after), new, 0)
        history = history._replace(carried=jnp.where(followed, new, 0))
        magnified = events.magnified | any_of(new > _MAGNIFIED * error)
        state = state._replace(now=self._with_history(state.now, history))
        return state, events._replace(magnified=magnified)

    def _restart(self, state: State, strictness: Strictness) -> State:
        """Begins a stretch up to the next event. It is empty if one is still due."""
        assert (events := state.events) is not None
        old, t, failure = state.now, state.now.t, state.failure
        settled, posed = self._settled(events, t), self.pose(t, state.z)
        if (region := posed.problem.region) is not None:
            y, fault = check_domain(region, t, events.y, old.y, events.last_place)
            posed = posed._replace(
                problem=posed.problem._replace(y=jnp.where(settled, y, old.y))
            )
            failure = failure.or_else(settled & fault.failed, fault)
        y, settled = posed.problem.y, settled & ~failure.failed
        end = jnp.where(settled, jnp.minimum(self._next_time(events), self.ts[-1]), t)
        history = old.populations.history if old.populations else History.empty(y)
        kept = events.opens & (t > self.t0)
        mode = old.lock and jnp.where(kept, old.lock.mode, jnp.nan)
        last = Handover(events.h, history, y != events.y, mode)
        seen = jnp.maximum(state.peaks.sizes, abs(y))
        stretch, now, presumed = self._begin(posed, end, seen, strictness, last)
        pace = self.options.course(posed, stretch).pacing.resumed(now.pace, old.pace)
        now = now._replace(pace=pace, steps=old.steps, spent=old.spent)
        z = jnp.concatenate([y, state.settings])
        return state._replace(
            # Until time passes, the populations are as the last stretch left them.
            now=now
            if old.populations is None
            else now._replace(
                populations=choose(end > t, now.populations, old.populations)
            ),
            stretch=stretch._replace(
                atol=jnp.where(end > t, stretch.atol, state.stretch.atol)
            ),
            peaks=state.peaks._replace(sizes=seen),
            presumed=jnp.maximum(state.presumed, jnp.where(end > t, presumed, 0)),
            events=events._replace(
                due=jnp.asarray(False),
                first_step=jnp.zeros_like(t),
                modes=self.triggers.modes_at(t, z) if self.triggers else (),
                interrupted=jnp.asarray(False),
                arrival=events.arrival and Arrival.unknown(y),
            ),
            failure=failure,
        )

    def _arrive(self, state: State) -> State:
        """Ends a stretch, and queues the events that it triggered."""
        assert (events := state.events) is not None
        now, stretch, queue = state.now, state.stretch, events.queue
        moved, t = stretch.end > stretch.start, now.t
        if queue is not None:
            assert self.rules is not None and self.triggers is not None
            course, emptied = self.course(state), jnp.asarray(False)
            if course.region is not None:
                emptied = run_out(course, now)
            y = jnp.where(emptied, 0, now.y)
            z = jnp.concatenate([y, state.settings])
            true = self.triggers.hold(t, z)
            # A solve fails where the model takes a state below zero. That is no failure
            # if an event is triggered there, as it may refill the state.
            refilled = any_of(emptied) & any_of(true & ~queue.true)
            now = now._replace(
                origin=t,
                elapsed=jnp.zeros_like(t),
                y=jnp.where(refilled, y, now.y),
                status=status_if(refilled, OK, now.status),
            )
            cause = Cause(
                z, jnp.asarray(True), events.modes, self._drift(state, events)
            )
            true = jnp.where(moved, true, queue.true)
            queue, _ = queue.noticing(self.rules, true, cause, events.occurred)
        # One stretch tends to start as the last one did, as after a repeated dose.
        h, whole = (
            2 * events.first_step,
            events.first_step >= stretch.end - stretch.start,
        )
        h = jnp.where(whole | (h == 0), jnp.maximum(events.h, h), h)
        events = events._replace(
            due=jnp.asarray(True),
            opens=events.opens | moved,
            y=jnp.where(moved, now.y, events.y),
            h=h,
            queue=queue,
        )
        return state._replace(now=now, events=events)
