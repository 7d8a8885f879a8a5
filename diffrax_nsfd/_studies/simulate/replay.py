"""Does each row of a simulation's record again, for its derivative.

A step here is the bare method's. What the guard corrected in it is within the
tolerance, so like the step's length it is left out of the derivative.
"""

import functools as ft
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._core.trees import stop_gradient_of_arrays
from ..._guard.bezier import value_at
from ..._guard.depletion import run_down
from ..._guard.pieces import clip_value
from ..._guard.trial import limit_undershoot
from ..._loop.crossing import Crossing, Flow
from ..._loop.events.instant import updated
from ..._loop.events.motion import Motion
from ..._loop.events.queue import count_rounds
from ..._loop.pieces import for_piece
from ..._loop.record import Record
from ..._loop.recorded import AbstractRecordedSolve, changes_in
from ..._loop.saltation import change_of, cross
from ..._loop.sweep import Rule
from ..solving.strictness import Strictness
from .logs import fraction_at
from .loop import Loop, State
from .rows import EventRow, StepRow, SwitchRow

# A record has room for this many rows, and this many more for each event or knot that
# is known beforehand.
_ROWS, _ROWS_PER_EVENT, _ROWS_PER_KNOT = 1024, 64, 4


class Change(NamedTuple):
    """See `_loop/sweep.py`."""

    z: Float[Array, " z"]
    memory: PyTree
    # For each round of the queue, in its cause's `z` and in its time.
    causes: Float[Array, "rounds z"] | None
    delays: Float[Array, " rounds"] | None


class _Curve(NamedTuple):
    z: Float[Array, " z"]  # At its start.
    increment: Float[Array, " states"]
    offsets: Float[Array, "inner states"]  # See `Estimate`.

    def at(self, s: Array) -> Array:
        bend = value_at([0 * self.increment, *self.offsets, 0 * self.increment], s)
        return self.moved_by(s * self.increment + bend)

    def moved_by(self, change: Array) -> Array:
        return self.z + jnp.pad(change, (0, self.z.size - change.size))


def _floats(tree: PyTree) -> PyTree:
    return eqx.filter(tree, eqx.is_inexact_array)


def _step(number: int, solve: "Replay", change: Change, row: StepRow) -> tuple:
    loop, z, t, h = solve.loop, row.z + change.z, row.start, row.h
    posed = loop.pose(row.origin, z)
    field, region, _, y0 = posed.problem.with_switches()
    method = loop.options.methods(posed, field, row.atol, in_sweep=True)[number]
    method, y = for_piece(method, row.origin, t, h, y0, row.mode), y0
    if row.memory is not None:
        memory = jtu.tree_map(jnp.add, _floats(row.memory), change.memory)
        method = method.resuming(eqx.combine(memory, row.memory))
    if row.emptied is not None:
        elapsed, y = run_down(method, t, y0, row.emptied)
        t, h = t + elapsed, h - elapsed
    proposal = method.propose(t, h, y)
    increment = proposal.increment
    if loop.options.fixed and region is not None and proposal.lift is not None:
        # No tolerance limits this correction in a fixed step.
        increment += limit_undershoot(region, y, proposal)
    offsets = row.curvature * proposal.estimate(increment).control_offsets
    curve = _Curve(z, increment if row.emptied is None else y - y0 + increment, offsets)
    whole = loop.triggers is None and row.mode is None
    end = curve.moved_by(curve.increment) if whole else curve.at(row.share)
    memory = None if row.memory is None else _floats(proposal.memory)
    return change._replace(z=end, memory=memory), curve


def _saved_value(solve: "Replay", curve: _Curve, row: StepRow, index: Array) -> Array:
    s = fraction_at(solve.loop.ts[index], row.origin, row.start, row.h)
    return curve.at(clip_value(s.astype(curve.z.dtype)))


def _switch(solve: "Replay", change: Change, row: SwitchRow) -> tuple[Change, None]:
    z, (old, new, drift) = row.z + change.z, row.entry
    field, _, _, y = solve.loop.pose(row.t, z).problem.with_switches()
    y = cross(Crossing(Flow.of(field), old, new, row.t, row.h, drift), y)
    return change._replace(z=z.at[: y.size].set(y)), None


def _event(solve: "Replay", change: Change, row: EventRow) -> tuple[Change, Array]:
    loop, event, z, t = solve.loop, row.event, row.z + change.z, row.t
    assert (rules := loop.rules) is not None
    motion = lambda z, drift: Motion(loop.pose(t, z).problem.field, t, drift)
    delay, causes, delays = change_of(rules.schedule.times[row.cursor]), None, None
    if (cause := event.cause) is None:
        earlier = moved = motion(z, row.drift).carry(z, delay)
    else:
        assert loop.triggers is not None and change.delays is not None
        # What the solution itself triggered is in the first round.
        opening = row.opens & (jnp.arange(len(change.delays)) == 0)
        causes = jnp.where(opening[:, None], change.z, change.causes)
        then = cause.z + causes[event.round]
        set_off = lambda: loop.triggers.delay(  # pyright: ignore
            event.update, cause.modes, motion(then, cause.drift), then
        )
        inherited = jnp.where(event.triggered, change.delays[event.round], delay)
        delay = lax.cond(event.triggered & cause.reached, set_off, lambda: inherited)
        both = jnp.stack([z, then]), jnp.stack([row.drift, cause.drift])
        moved, earlier = lax.map(lambda x: motion(*x)(x[0], delay), both)
    new = updated(rules, event, t + delay, moved, earlier)
    new = motion(new, jnp.zeros_like(row.drift)).carry(new, -delay)
    if row.noticed is not None:
        causes = jnp.where(row.noticed[:, None], new, causes)
        delays = jnp.where(row.noticed, delay, change.delays)
    return change._replace(z=new, causes=causes, delays=delays), delay


class Replay(AbstractRecordedSolve):
    """A simulation, with what the solve that gave its values came to."""

    loop: Loop
    strictness: Strictness
    succeeded: Bool[Array, ""]
    events: Int[Array, ""]

    @property
    def states(self) -> int:
        return self.loop.states

    @property
    def _field(self) -> Any:
        return self.loop.pose(self.loop.t0, self.loop.z0).problem.with_switches().field

    @property
    def rules(self) -> Sequence[Rule | None]:
        event = self.loop.rules and Rule(_event, lambda _, delay, *__: delay, output=1)
        switch = self._field.switches and Rule(_switch)
        count = self.loop.options.count_methods
        steps = [Rule(ft.partial(_step, i), _saved_value) for i in range(count)]
        return [event, switch, *steps]

    def start(self) -> State:
        return self.loop.start(self.strictness)

    def resume(self, state: State) -> tuple[State, Record]:
        loop, field, rows = self.loop, self._field, _ROWS
        if loop.rules is not None:
            rows += _ROWS_PER_EVENT * len(loop.rules.schedule.times)
        if field.switches is not None:
            rows += _ROWS_PER_KNOT * int(field.modes.switches.each("reach").sum())
        record = Record.empty(loop.row_forms(state, self.strictness), rows)
        state, log = loop.run(state, self.strictness, record)
        assert isinstance(log, Record)
        return state, log

    def running(self, state: State) -> Bool[Array, ""]:
        return self.loop.running(state)

    def went_astray(self, state: State) -> Bool[Array, ""]:
        astray = (state.now.origin < self.loop.ts[-1]) | state.failure.failed
        if state.events is not None:
            astray |= state.events.count != self.events
        return self.succeeded & astray

    def changes(
        self, z0: Array, end: State, zs: Array, event_ts: Array
    ) -> tuple[Array, Array]:
        """Zeros, with the derivatives of the saved values and of the events' times."""
        loop, fixed = self.loop, stop_gradient_of_arrays(self.loop)
        still, delay = jnp.zeros_like(end.now.y), change_of(loop.t0)
        motion = lambda t, z: Motion(loop.pose(t, z).problem.field, t, still)
        z = change_of(motion(fixed.t0, z0).carry(z0, -delay))
        causes = delays = memory = None
        if loop.rules is not None and loop.triggers is not None:
            rounds = count_rounds(loop.rules)
            causes = jnp.zeros((rounds, z.size), z.dtype)
            delays = jnp.zeros(rounds, delay.dtype).at[0].set(delay)
        if loop.options.guarded is None:
            memory = jtu.tree_map(jnp.zeros_like, _floats(end.now.memory))
        start = Change(z, memory, causes, delays)
        last, (saved, times) = changes_in(self, start, (zs, event_ts))
        # No piece starts from the last instant, so the field gives the slope there.
        z = end.z + last.z
        at_end = jax.vmap(motion(end.now.t, z).carry, (None, 0))(z, change_of(loop.ts))
        unsaved = jnp.arange(len(zs)) >= end.saved
        return jnp.where(unsaved[:, None], change_of(at_end), saved), times
