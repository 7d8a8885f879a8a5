"""The loop of a simulation: at most one event, then a solve up to the next."""

import functools as ft
import math
from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core.private import while_loop
from ..._core.reductions import any_of
from ..._core.trees import choose
from ..._guard.carried_error import WASHED_OUT
from ..._guard.following import History
from ..._loop.events.instant import (
    Occurrence,
    check_domain,
    error_after,
    next_occurrence,
    occur,
)
from ..._loop.events.motion import Motion, Velocity
from ..._loop.events.queue import Cause, Queue
from ..._loop.events.rules import Rules
from ..._loop.events.system import System
from ..._loop.events.triggers import Triggers
from ..._loop.failures import Failure, Reason
from ..._loop.saltation import change_of
from ..solving.stretch import (
    CHECKPOINTS,
    Options,
    Stretch,
    absolute_tolerance,
    pose,
    solve_stretch,
)
from ..solving.strictness import Strictness
from ..solving.tolerances import Peaks
from ..solving.watched import Watched, handed_on
from .arrival import arrival_of
from .jumps import up_to_next_switch

# A solve costs something for each time that it might save. So each is given only the
# next few times, and stops at the last of them if no event comes first.
_WINDOW = 32
# An event enlarges an error if it multiplies it by more than this, and not by rounding.
_MAGNIFIED = 1.01


class Record(NamedTuple):
    """Each array has a spare last row, which takes whatever is not to be kept."""

    zs: Any
    event_ts: Any
    event_places: Any


class _Counts(NamedTuple):
    saved: Array
    scheduled: Array  # The cursor in the schedule.
    triggered: Array
    events: Array
    steps_since_event: Array


class _Handover(NamedTuple):
    """What one solve leaves for the next."""

    y: Array  # As it ended, before any event.
    dt0: Array
    atol: Array
    history: History


class Progress(NamedTuple):
    t: Array  # It has no derivative. See `motion.py`.
    z: Array
    drift: Array
    queue: Queue
    last_event: Array
    counts: _Counts
    handover: _Handover
    peaks: Peaks
    presumed: Array  # See `AbsoluteTolerance`.
    # Whether an event has enlarged, or passed on, a state that was not resolved.
    magnified: Array
    record: Record
    steps: Array
    result: dfx.RESULTS
    failure: Failure


class Loop(eqx.Module):
    system: System
    rules: Rules
    triggers: Triggers
    velocity: Velocity
    options: Options
    strictness: Strictness
    t0: Array
    ts: Array
    reverse_mode: bool = eqx.field(static=True)

    def run(self, z0: Array, failure: Failure) -> Progress:
        running = lambda now: (now.counts.saved < len(self.ts)) & ~now.failure.failed
        # With c checkpoints, reverse mode can go back over c² / 2 passes while
        # repeating each only once. This allows for twice the passes that the schedule
        # and `ts` need, since triggered events add more.
        foreseen = len(self.rules.schedule.times) + len(self.ts) // _WINDOW
        checkpoints = max(CHECKPOINTS, math.isqrt(4 * foreseen))
        # Each pass makes an event occur, saves a value or takes a step, so it ends.
        return while_loop(
            running,
            lambda now: self._solve(self._event(now)),
            self._start(z0, failure),
            buffers=lambda now: tuple(now.record),
            kind="checkpointed" if self.reverse_mode else "lax",
            checkpoints=checkpoints,
        )

    @property
    def _span(self) -> Array:
        return lax.stop_gradient(self.ts[-1] - self.t0)

    def _cause(self, z: Array, drift: Array, delay: Array, age: Array) -> Cause:
        return Cause(z, drift, jnp.broadcast_to(delay, len(self.rules.triggers)), age)

    def _start(self, z: Array, failure: Failure) -> Progress:
        rules, options, zero = self.rules, self.options, jnp.int32(0)
        t, still = lax.stop_gradient(self.t0), jnp.zeros_like(z)
        delay = change_of(self.t0)
        z = Motion(self.velocity, t, still).carry(z, -delay)
        cause = self._cause(z, still, delay, zero)
        queue = Queue.empty(rules, t, cause).noticing(
            rules, self.triggers.hold(t, z), cause
        )

        times, places = rules.schedule[:2]
        unknown = jnp.isnan(times)
        fault = Failure.of(Reason.EVENT_TIME, t, event=places[jnp.argmax(unknown)])
        past = jnp.sum(times < t, dtype=jnp.int32)
        room = len(times) + options.max_events * bool(rules.triggers)
        record = Record(
            jnp.full((len(self.ts) + 1, z.size), jnp.inf, z.dtype),
            jnp.full(room, jnp.inf, t.dtype),
            jnp.full(room, -1, jnp.int32),
        )
        y = lax.stop_gradient(z[: self.system.layout.size])
        dt0 = options.first_step(self._span)
        return Progress(
            t=t,
            z=z,
            drift=still,
            queue=queue,
            last_event=zero,
            counts=_Counts(zero, past, zero, zero, zero),
            handover=_Handover(y, dt0, jnp.zeros_like(y), History.empty(y)),
            peaks=Peaks.starting_at(y),
            presumed=jnp.zeros_like(y),
            magnified=jnp.asarray(False),
            record=record,
            steps=jnp.zeros(2, jnp.int32),
            result=dfx.RESULTS.successful,
            failure=failure.or_else(any_of(unknown), fault),
        )

    def _event(self, now: Progress) -> Progress:
        rules, t, counts = self.rules, now.t, now.counts
        event = next_occurrence(
            rules, now.queue, counts.scheduled, t, now.z, counts.events
        )
        endless = event.triggered & (counts.triggered == self.options.max_events)
        failure = now.failure.or_else(
            endless, Failure.of(Reason.EVENTS, t, event=event.place)
        )
        event = event._replace(occurs=event.occurs & ~failure.failed)
        motion = Motion(self.velocity, t, now.drift)
        z, fault = occur(rules, event, motion, now.z, self.system.layout.size)
        failure = failure.or_else(fault.failed, fault)

        if self._carries_errors:
            now = self._carry_errors(now, event, z)
        drift = jnp.where(event.occurs, 0, now.drift)
        cause = self._cause(z, drift, event.delay, counts.events + 1)
        queue = event.queue.noticing(rules, self.triggers.hold(t, z), cause)
        crowded = Failure.of(Reason.ROUNDS, t, event=event.place)
        slot = jnp.where(event.occurs, counts.events, now.record.event_ts.shape[0] - 1)
        return now._replace(
            z=z,
            drift=drift,
            queue=queue,
            last_event=jnp.where(event.occurs, event.place, now.last_event),
            counts=counts._replace(
                scheduled=counts.scheduled + (event.occurs & ~event.triggered),
                triggered=counts.triggered + (event.occurs & event.triggered),
                events=counts.events + event.occurs,
                steps_since_event=jnp.where(event.occurs, 0, counts.steps_since_event),
            ),
            record=now.record._replace(
                event_ts=now.record.event_ts.at[slot].set(t + event.delay),
                event_places=now.record.event_places.at[slot].set(event.place),
            ),
            failure=failure.or_else(queue.overflowed, crowded),
        )

    @property
    def _carries_errors(self) -> bool:
        solver = self.options.guarded
        follows = solver is not None and solver.population_floor is not None
        return follows and not self.rules.only_doses

    def _carry_errors(self, now: Progress, event: Occurrence, z: Array) -> Progress:
        """An event can make any state matter, by multiplying it or by moving it."""
        last, size = now.handover, self.system.layout.size
        before, after = lax.stop_gradient((now.z[:size], z[:size]))
        followed = jnp.isfinite(last.history.starts)
        unresolved = ~followed & (WASHED_OUT * abs(before) < last.atol)
        unresolved &= now.peaks.sizes > abs(before)
        error = jnp.where(unresolved, last.atol, last.history.carried)
        new = error_after(self.rules, event, now.t, now.z, error)
        new = jnp.where(new > WASHED_OUT * abs(after), new, 0)
        history = last.history._replace(carried=jnp.where(followed, new, 0))
        return now._replace(
            handover=last._replace(history=history),
            magnified=now.magnified | any_of(new > _MAGNIFIED * error),
        )

    def _solve(self, now: Progress) -> Progress:
        """Solves up to the next event, or for no time if one is still due now."""
        system, options, t, last = self.system, self.options, now.t, now.handover
        next_event = lax.stop_gradient(self.rules.schedule.times[now.counts.scheduled])
        settled = (next_event > t) & ~now.queue.busy
        term, args, failure = system.term, system.arguments(now.z), now.failure
        problem = pose(term, t, system.state(now.z), args, options)
        if problem.region is not None:
            y, fault = check_domain(
                problem.region, t, last.y, problem.y, now.last_event
            )
            problem = problem._replace(y=jnp.where(settled, y, problem.y))
            failure = failure.or_else(settled & fault.failed, fault)
        settled &= ~failure.failed
        y0, z0 = lax.stop_gradient(problem.y), system.with_state(now.z, problem.y)

        rows = now.counts.saved + jnp.arange(min(_WINDOW, len(self.ts)))
        window = self.ts[jnp.minimum(rows, len(self.ts) - 1)]
        end = jnp.where(
            settled, jnp.minimum(next_event, lax.stop_gradient(window[-1])), t
        )
        if options.guarded is None:
            term, problem, end = up_to_next_switch(term, problem, end)
        seen = jnp.maximum(now.peaks.sizes, jnp.abs(y0))
        atol, presumed = absolute_tolerance(
            problem, self._span, seen, self.strictness.ceilings, options
        )
        watch = ft.partial(
            Watched,
            watches=self.triggers.watch_from(t, z0, end),
            layout=system.layout,
            settings=lax.stop_gradient(system.set_values(z0)),
            history=last.history,
            changed=y0 != last.y,
            following=self.strictness.following,
            events_read_state=self._carries_errors,
        )
        saves = jnp.where(window < t, t, jnp.where(window > end, end, window))
        dt0 = jnp.where(end > t, last.dt0, 0)
        inputs = term, problem, args, saves, end, dt0, atol, options, self.reverse_mode
        stretch = solve_stretch(*inputs, wrap=watch)

        steps = now.counts.steps_since_event + jnp.sum(stretch.steps, dtype=jnp.int32)
        too_many = Failure.of(Reason.STEPS, stretch.t, stretch.failure.state)
        sizes, filling = stretch.solver_state.peaks
        now = now._replace(
            z=z0,
            peaks=Peaks(
                jnp.maximum(seen, sizes), jnp.where(end > t, filling, now.peaks.filling)
            ),
            # A state that stays empty makes no use of its tolerance.
            presumed=jnp.maximum(now.presumed, jnp.where(sizes > 0, presumed, 0)),
            counts=now.counts._replace(steps_since_event=steps),
            steps=now.steps + stretch.steps,
            failure=failure,
        )
        now, solved = self._arrive(now, watch(options.solver), stretch, end)
        now = now._replace(
            failure=now.failure.or_else(steps > options.max_steps, too_many)
        )
        handover = self._handover(last._replace(atol=atol), stretch, end - t, now.z)
        now = now._replace(handover=choose(solved, handover, last))

        # With no step there is no curve, so the field gives the derivative in `ts`.
        still = Motion(self.velocity, t, jnp.zeros_like(z0))
        at_once = jax.vmap(still.carry, (None, 0))(z0, change_of(window))
        zs = jax.vmap(system.with_state, (None, 0))(z0, stretch.ys)
        reached = jnp.where(solved | (end == t), now.t, stretch.failure.t)
        return self._save(now, rows, window, jnp.where(end > t, zs, at_once), reached)

    def _arrive(
        self, now: Progress, solver: Watched, stretch: Stretch, end: Array
    ) -> tuple[Progress, Array]:
        """Moves to where a solve stopped, and queues the events that it triggered.

        Also says whether any time has passed.
        """
        t, y, drift = arrival_of(
            stretch, solver, self.velocity, end, self.options.fixed
        )
        z = self.system.with_state(now.z, y)
        true = self.triggers.hold(t, z)
        # A solve fails where the model takes a state below zero. That is no failure if
        # an event is triggered there, as it may refill the state.
        refilled = any_of(stretch.ran_out) & any_of(true & ~now.queue.true)
        failed = stretch.failure.failed & ~refilled
        solved = (end > now.t) & ~failed
        stayed = now.t, now.z, now.drift, now.queue.true
        t, z, drift, true = choose(solved, (t, z, drift, true), stayed)

        motion, fired = Motion(self.velocity, t, drift), true & ~now.queue.true
        delays = self.triggers.delays(solver.watches, t, z, motion, fired)
        cause = Cause(z, drift, delays, now.counts.events)
        return now._replace(
            t=t,
            z=z,
            drift=drift,
            queue=now.queue.noticing(self.rules, true, cause),
            result=dfx.RESULTS.where(failed, stretch.result, now.result),
            failure=now.failure.or_else(failed, stretch.failure),
        ), solved

    def _handover(
        self, last: _Handover, stretch: Stretch, length: Array, z: Array
    ) -> _Handover:
        dt0, first_step = last.dt0, stretch.solver_state.first_step
        if not self.options.fixed:
            # One stretch tends to start as the last one did, as after a repeated dose.
            whole = first_step >= length
            dt0 = jnp.where(whole, jnp.maximum(dt0, 2 * first_step), 2 * first_step)
        history = handed_on(stretch.solver_state, last.history)
        y = z[: last.y.size]
        return lax.stop_gradient(_Handover(y, dt0, last.atol, history))

    def _save(
        self, now: Progress, rows: Array, window: Array, zs: Array, reached: Array
    ) -> Progress:
        """A value at the time of an event waits for every event there to occur."""
        next_event = self.rules.schedule.times[now.counts.scheduled]
        settled = (next_event > now.t) & ~now.queue.busy & ~now.failure.failed
        keep = (window < reached) | ((window == reached) & settled)
        keep &= rows < len(self.ts)
        # Row by row, as XLA would wake its threads for each scatter into a long record.
        write = lambda record, row: (record.at[row[0]].set(row[1]), None)
        slots = jnp.where(keep, rows, len(self.ts))
        zs, _ = lax.scan(write, now.record.zs, (slots, zs))
        saved = now.counts.saved + jnp.sum(keep, dtype=jnp.int32)
        return now._replace(
            counts=now.counts._replace(saved=saved), record=now.record._replace(zs=zs)
        )
