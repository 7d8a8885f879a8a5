"""Does each row of a simulation's record again, for its derivative."""

import functools as ft
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._core.trees import floats_of, stop_gradient_of_arrays
from ..._guard.interpolation import clip_value
from ..._loop.events.instant import count_rounds, updated
from ..._loop.events.motion import Motion
from ..._loop.recorded import AbstractRecordedSolve, changes_in
from ..._loop.saltation import change_of
from ..._loop.sweep import Read, Record, Rule
from ..solving.strictness import Strictness
from .logs import EventRow, Log, PieceRow, fraction_at
from .loop import Loop, State


class Change(NamedTuple):
    """See `_loop/sweep.py`."""

    z: Float[Array, " z"]
    lead: Float[Array, ""] | None  # See `_loop/saltation.py`.
    memory: PyTree
    # For each round of the queue, in its cause's `z` and in its time.
    causes: Float[Array, "rounds z"] | None
    delays: Float[Array, " rounds"] | None


def _span(row: EventRow | PieceRow) -> tuple[Array, Array]:
    return row.first, row.last


def _step(number: int, solve: "Replay", change: Change, row: PieceRow) -> tuple:
    loop, step = solve.loop, row.step.with_lead(change.lead)
    of_y, of_settings = loop.split(change.z)
    settings = row.settings + of_settings
    posed = loop.pose(loop.t0, jnp.concatenate([step.y0, settings]))
    field, region, *_ = posed.problem.with_switches()
    method = loop.options.method(posed, field, row.atol, bool(number), "bounded")
    if row.memory is not None:
        memory = jtu.tree_map(jnp.add, floats_of(row.memory), change.memory)
        method = method.resuming(eqx.combine(memory, row.memory))
    bare, memory = step.retake(method, region if loop.options.fixed else None, of_y)
    whole = loop.triggers is None and step.mode is None
    y = bare.y0 + bare.increment if whole else bare.at(step.share)
    memory = None if row.memory is None else floats_of(memory)
    z = jnp.concatenate([y, settings])
    return change._replace(z=z, memory=memory), (bare, settings, step.span)


def _saved_value(solve: "Replay", source: tuple, row: PieceRow, index: Array) -> Array:
    bare, settings, (origin, start, h) = source
    assert origin is not None
    s = fraction_at(solve.loop.ts[index], origin, start, h)
    return jnp.concatenate([bare.at(clip_value(s.astype(bare.y0.dtype))), settings])


def _switch(solve: "Replay", change: Change, row: tuple) -> tuple[Change, None]:
    loop = solve.loop
    switch, settings = row
    of_y, of_settings = solve.loop.split(change.z)
    settings += of_settings
    problem = loop.pose(loop.t0, jnp.concatenate([switch.y, settings])).problem
    y, lead = switch.retake(problem.with_switches().field, of_y, change.lead)
    return change._replace(z=jnp.concatenate([y, settings]), lead=lead), None


def _event(solve: "Replay", change: Change, row: EventRow) -> tuple[Change, Array]:
    loop, event, z, t = solve.loop, row.event, row.z + change.z, row.t
    assert (rules := loop.rules) is not None
    motion = lambda z, *how: Motion.of(loop.pose(t, z).problem, *how)
    if change.lead is not None:
        z = motion(z, row.drift, row.slide)(z, -change.lead)
    delay = change_of(rules.schedule.times[row.cursor])
    causes, delays = change.causes, change.delays
    if (cause := event.cause) is None:
        earlier = moved = motion(z, row.drift, row.slide).carry(z, delay)
    else:
        assert loop.triggers is not None and causes is not None and delays is not None
        # What the solution itself triggered is in the first round.
        opening = row.opens & (jnp.arange(len(delays)) == 0)
        causes = jnp.where(opening[:, None], change_of(z), causes)
        then = cause.z + causes[event.round]
        set_off = lambda: loop.triggers.delay(  # pyright: ignore
            event.update, cause.modes, motion(then, cause.drift, cause.slide), then
        )
        inherited = jnp.where(event.triggered, delays[event.round], delay)
        delay = lax.cond(event.triggered & cause.reached, set_off, lambda: inherited)
        both = (z, row.drift, row.slide), (then, cause.drift, cause.slide)
        both = jtu.tree_map(lambda *xs: jnp.stack(xs), *both)
        moved, earlier = lax.map(lambda x: motion(*x)(x[0], delay), both)
    led = updated(rules, event, t + delay, moved, earlier)
    new = motion(led, jnp.zeros_like(row.drift)).carry(led, -delay)
    if row.noticed is not None and causes is not None and delays is not None:
        causes = jnp.where(row.noticed[:, None], new, causes)
        delays = jnp.where(row.noticed, delay, delays)
    z, lead = (new, None) if change.lead is None else (led, delay)
    return change._replace(z=z, lead=lead, causes=causes, delays=delays), delay


class Replay(AbstractRecordedSolve):
    """A simulation, with what the solve that gave its values came to."""

    first: State
    record: Record
    loop: Loop
    strictness: Strictness
    succeeded: Bool[Array, ""]
    events: Int[Array, ""]

    @property
    def states(self) -> int:
        return self.loop.states

    @property
    def rules(self) -> Sequence[Rule | None]:
        event = self.loop.rules and Rule(
            _event, (None, Read(lambda _, delay, *__: delay, _span))
        )
        switch = self.loop.field.switches and Rule(_switch)
        count = self.loop.options.count_methods
        steps = [
            Rule(ft.partial(_step, i), (Read(_saved_value, _span),))
            for i in range(count)
        ]
        return [event, switch, *steps]

    def resume(self, state: State, record: Record) -> tuple[State, Any]:
        state, log = self.loop.run(state, self.strictness, Log(None, record))
        return state, log.record

    def running(self, state: State) -> Bool[Array, ""]:
        return self.loop.running(state)

    def went_astray(self, state: State) -> Bool[Array, ""]:
        astray = (state.now.origin < self.loop.ts[-1]) | state.failure.failed
        if state.events is not None:
            astray |= state.events.occurred != self.events
        return self.succeeded & astray

    def changes(
        self, z0: Array, end: State, zs: Array, event_ts: Array
    ) -> tuple[Array, Array]:
        """Zeros, with the derivatives of the saved values and of the events' times."""
        loop, fixed = self.loop, stop_gradient_of_arrays(self.loop)
        still, delay = jnp.zeros_like(end.now.y), change_of(loop.t0)
        motion = lambda t, z: Motion.of(loop.pose(t, z).problem, still)
        lead = delay if loop.field.has_onsets else None
        z = change_of(
            z0 if lead is not None else motion(fixed.t0, z0).carry(z0, -delay)
        )
        causes = delays = memory = None
        if loop.rules is not None and loop.triggers is not None:
            rounds = count_rounds(loop.rules)
            causes = jnp.zeros((rounds, z.size), z.dtype)
            delays = jnp.zeros(rounds, delay.dtype).at[0].set(delay)
        if loop.options.guarded is None:
            memory = jtu.tree_map(jnp.zeros_like, floats_of(end.now.memory))
        start = Change(z, lead, memory, causes, delays)
        last, (saved, times) = changes_in(self, start, (zs, event_ts))
        # No piece starts from the last instant, so the field gives the slope there.
        z = end.z + last.z
        shifts = change_of(loop.ts) if lead is None else change_of(loop.ts) - last.lead
        at_end = jax.vmap(motion(end.now.t, z).carry, (None, 0))(z, shifts)
        unsaved = jnp.arange(len(zs)) >= end.saved
        return jnp.where(unsaved[:, None], change_of(at_end), saved), times
