"""What a simulation does between two segments, and how a trigger ends one."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.failures import Failure, Reason
from ..._core.instants import has_come
from ..._core.reductions import any_of
from ..._core.status import OK, status_if
from ..._core.trees import choose
from ..._guard.carried_error import WASHED_OUT
from ..._guard.following import History
from ..._loop.crossing import Arrival
from ..._loop.events.instant import (
    Cause,
    Occurrence,
    Queue,
    check_domain,
    error_after,
    next_occurrence,
    occur,
)
from ..._loop.events.motion import Motion
from ..._loop.events.triggers import find_interruption
from ..._loop.pieces import Course, Piece, Progress
from ..._problem.modes import is_sliding
from ..solving.diagnosis import run_out
from ..solving.options import Restart
from ..solving.strictness import Strictness
from .logs import EventRow

if TYPE_CHECKING:
    from .loop import Loop, State

# An event enlarges an error if it multiplies it by more than this, and not by rounding.
_MAGNIFIED = 1.01


class Events(NamedTuple):
    due: Bool[Array, ""]  # Whether the last segment is over.
    opens: Bool[Array, ""]  # Whether none has occurred at this instant.
    cursor: Int[Array, ""]  # In the schedule.
    occurred: Int[Array, ""]
    triggered: Int[Array, ""]
    last_place: Int[Array, ""]
    y: Float[Array, " states"]  # Before those of this instant.
    h: Float[Array, ""]  # For the first step after them.
    first_step: Float[Array, ""]  # Of this segment, or zero before it.
    queue: Queue | None
    modes: tuple[Array, ...]  # Those that the triggers keep until they interrupt it.
    interrupted: Bool[Array, ""]
    arrival: Arrival | None  # Where they did.
    # Whether one has enlarged, or passed on, a state that was not resolved.
    magnified: Bool[Array, ""]


def interrupt(
    loop: Loop, course: Course, state: State, events: Events, piece: Piece
) -> tuple[State, Events, Array]:
    """Ends the segment where a trigger may change. Also gives the step's share."""
    assert loop.triggers is not None and course.field.horizon is not None
    watches = loop.triggers.watches(events.modes, course.field.horizon.spacing)
    found, t, share, y = find_interruption(watches, piece, state.settings)
    now = state.now
    cut = now._replace(origin=t, elapsed=jnp.zeros_like(t), y=y)
    if now.lock is not None:
        cut = cut._replace(lock=now.lock._replace(mode=piece.mode))
    arrival = Arrival.along(piece.points, share, piece.length, course.field.layout.eps)
    events = events._replace(
        interrupted=found, arrival=choose(found, arrival, Arrival.unknown(y))
    )
    state = state._replace(now=choose(found, cut, now))
    return state, events, jnp.where(found, share, 1) * piece.share


def next_time(loop: Loop, events: Events) -> Array:
    assert loop.rules is not None
    return loop.rules.schedule.times[events.cursor]


def settled_at(loop: Loop, events: Events, t: Array) -> Bool[Array, ""]:
    """Whether no event is left to occur at this instant."""
    waiting = has_come(next_time(loop, events), t)
    return ~waiting if events.queue is None else ~waiting & ~events.queue.busy


def _slide(loop: Loop, now: Progress) -> Array | None:
    """See `Motion`."""
    if not loop.field.slides or now.lock is None:
        return None
    return jnp.where(is_sliding(now.lock.mode), now.lock.mode, jnp.nan)


def no_events_yet(loop: Loop, h: Array, now: Progress) -> tuple[Events, Failure]:
    assert (rules := loop.rules) is not None
    t, z, y, zero = loop.t0, loop.z0, loop.z0[: loop.states], jnp.int32(0)
    no, queue, modes = jnp.asarray(False), None, ()
    if loop.triggers is not None:
        modes = loop.triggers.modes_at(t, z)
        cause = Cause(z, no, modes, jnp.zeros_like(y), _slide(loop, now))
        true = loop.triggers.hold(t, z)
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
    ), loop.failure.or_else(any_of(unknown), fault)


@eqx.filter_jit
def event_and_restart(
    loop: Loop, state: State, strictness: Strictness
) -> tuple[State, EventRow]:
    state, row = _event(loop, state)
    return _restart(loop, state, strictness), row


def _drift(loop: Loop, state: State, events: Events) -> Array:
    """See `Motion`."""
    t, y = state.now.t, state.now.y
    if events.arrival is None:
        return jnp.zeros_like(y)
    motion = Motion.of(loop.pose(t, state.z).problem, y, _slide(loop, state.now))
    return events.arrival.drift(motion.slope(y))


def _event(loop: Loop, state: State) -> tuple[State, EventRow]:
    assert (rules := loop.rules) is not None and (events := state.events) is not None
    t, before, queue, count = state.now.t, state.z, events.queue, events.occurred
    event = next_occurrence(rules, queue, events.cursor, t, before, count)
    endless = event.triggered & (events.triggered == loop.max_events)
    failure = state.failure.or_else(
        endless, Failure.of(Reason.EVENTS, t, event=event.place)
    )
    event = event._replace(occurs=event.occurs & ~failure.failed)
    z, fault = occur(rules, event, t, before, loop.states)
    failure, noticed = failure.or_else(fault.failed, fault), None
    drift = still = jnp.zeros_like(state.now.y)
    slide = _slide(loop, state.now)
    if queue is not None:
        assert loop.triggers is not None
        drift = jnp.where(
            events.opens & events.interrupted & queue.busy, queue.causes.drift[0], 0
        )
        queue = queue.without(event.round, event.update, event.triggered)
        cause = Cause(z, jnp.asarray(False), events.modes, still, slide)
        queue, noticed = queue.noticing(
            rules, loop.triggers.hold(t, z), cause, count + 1
        )
        crowded = Failure.of(Reason.ROUNDS, t, event=event.place)
        failure = failure.or_else(queue.overflowed, crowded)
    if loop.options.follows_populations and loop.options.events_read_state:
        state, events = _carry_errors(loop, state, events, event, z)
    (y, settings), occurs = loop.split(z), event.occurs
    # An event that fails leaves no trace in a derivative.
    sound = event._replace(occurs=occurs & ~fault.failed)
    cursor, opens = events.cursor, events.opens
    row = EventRow(t, before, sound, cursor, drift, slide, opens, noticed, count)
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


def with_history(now: Progress, history: History) -> Progress:
    if now.populations is None:
        return now
    return eqx.tree_at(lambda now: now.populations.history, now, history)


def _carry_errors(
    loop: Loop, state: State, events: Events, event: Occurrence, z: Array
) -> tuple[State, Events]:
    """An event can make any state matter, by multiplying it or by moving it."""
    assert loop.rules is not None and state.now.populations is not None
    history, atol = state.now.populations.history, state.segment.atol
    before, after = state.now.y, z[: loop.states]
    followed = jnp.isfinite(history.starts)
    unresolved = ~followed & (WASHED_OUT * abs(before) < atol)
    unresolved &= state.peaks.sizes > abs(before)
    error = jnp.where(unresolved, atol, history.carried)
    new = error_after(loop.rules, event, state.now.t, state.z, error)
    new = jnp.where(new > WASHED_OUT * abs(after), new, 0)
    history = history._replace(carried=jnp.where(followed, new, 0))
    magnified = events.magnified | any_of(new > _MAGNIFIED * error)
    state = state._replace(now=with_history(state.now, history))
    return state, events._replace(magnified=magnified)


def _restart(loop: Loop, state: State, strictness: Strictness) -> State:
    """Begins a segment up to the next event. It is empty if one is still due."""
    assert (events := state.events) is not None
    old, t, failure = state.now, state.now.t, state.failure
    settled, posed = settled_at(loop, events, t), loop.pose(t, state.z)
    if (region := posed.problem.region) is not None:
        y, fault = check_domain(region, t, events.y, old.y, events.last_place)
        posed = posed._replace(
            problem=posed.problem._replace(y=jnp.where(settled, y, old.y))
        )
        failure = failure.or_else(settled & fault.failed, fault)
    y, settled = posed.problem.y, settled & ~failure.failed
    end = jnp.where(settled, jnp.minimum(next_time(loop, events), loop.ts[-1]), t)
    history = old.populations.history if old.populations else History.empty(y)
    kept = events.opens & (t > loop.t0)
    mode = old.lock and jnp.where(kept, old.lock.mode, jnp.nan)
    last = Restart(events.h, history, y != events.y, mode)
    seen = jnp.maximum(state.peaks.sizes, abs(y))
    segment, now, presumed = loop.begin(posed, end, seen, strictness, last)
    pace = loop.options.course(posed, segment).pacing.resumed(now.pace, old.pace)
    now = now._replace(pace=pace, steps=old.steps, spent=old.spent)
    z = jnp.concatenate([y, state.settings])
    return state._replace(
        # Until time passes, the populations are as the last segment left them.
        now=now
        if old.populations is None
        else now._replace(
            populations=choose(end > t, now.populations, old.populations)
        ),
        segment=segment._replace(
            atol=jnp.where(end > t, segment.atol, state.segment.atol)
        ),
        peaks=state.peaks._replace(sizes=seen),
        presumed=jnp.maximum(state.presumed, jnp.where(end > t, presumed, 0)),
        events=events._replace(
            due=jnp.asarray(False),
            first_step=jnp.zeros_like(t),
            modes=loop.triggers.modes_at(t, z) if loop.triggers else (),
            interrupted=jnp.asarray(False),
            arrival=events.arrival and Arrival.unknown(y),
        ),
        failure=failure,
    )


def arrive(loop: Loop, state: State) -> State:
    """Ends a segment, and queues the events that it triggered."""
    assert (events := state.events) is not None
    now, segment, queue = state.now, state.segment, events.queue
    moved, t = segment.end > segment.start, now.t
    if queue is not None:
        assert loop.rules is not None and loop.triggers is not None
        course, emptied = loop.course(state), jnp.asarray(False)
        if course.region is not None:
            emptied = run_out(course, now)
        y = jnp.where(emptied, 0, now.y)
        z = jnp.concatenate([y, state.settings])
        true = loop.triggers.hold(t, z)
        # A solve fails where the model takes a state below zero. That is no failure
        # if an event is triggered there, as it may refill the state.
        refilled = any_of(emptied) & any_of(true & ~queue.true)
        now = now._replace(
            origin=t,
            elapsed=jnp.zeros_like(t),
            y=jnp.where(refilled, y, now.y),
            status=status_if(refilled, OK, now.status),
        )
        motion = _drift(loop, state, events), _slide(loop, now)
        cause = Cause(z, jnp.asarray(True), events.modes, *motion)
        true = jnp.where(moved, true, queue.true)
        queue, _ = queue.noticing(loop.rules, true, cause, events.occurred)
    # One segment tends to start as the last one did, as after a repeated dose.
    h = 2 * events.first_step
    whole = events.first_step >= segment.end - segment.start
    h = jnp.where(whole | (h == 0), jnp.maximum(events.h, h), h)
    events = events._replace(
        due=jnp.asarray(True),
        opens=events.opens | moved,
        y=jnp.where(moved, now.y, events.y),
        h=h,
        queue=queue,
    )
    return state._replace(now=now, events=events)
