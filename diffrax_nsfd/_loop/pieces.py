"""The loop of pieces. A piece is one accepted step, with the field in one mode.

Each pass clips a step to the next known time, has it judged, and cuts it where it first
crosses a threshold. It is never differentiated: see `sweep.py`.

Time is counted from the last switch or event, which is the origin. So what follows one
is resolved as finely however late it comes. As in Diffrax, times only ever rise, and in
a solve that goes backwards the field reads them with their sign changed.
"""

import dataclasses
import functools as ft
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.instants import NEAR_SHORTEST, inside, shortest_step
from .._core.reductions import any_of
from .._core.status import INACCURATE, OK, TOO_STIFF, status_if
from .._core.trees import choose, choose_lazily
from .._guard.bezier import part_of
from .._guard.following import Populations
from .._guard.proposal import AbstractMethod
from .._guard.trial import Outcome
from .._problem.field import Field
from .._problem.modes import is_on_threshold, is_sliding
from .._problem.region import Region, Trends
from .._program.onsets import needs_chords
from .backsolve import Backsolve
from .crossing import Arrival, Crossing, ModalField
from .pacing import AbstractPacing, Attempt, Verdict
from .search import Slide, Watch, next_crossing, next_switch
from .sliding import lets_go, resolve

# A search for the next switch in time looks this many steps ahead.
_LOOK_AHEAD = 4
# A step that would end within this many shortest steps of a known time ends on it,
# unless that would lengthen it by more than this fraction.
_SLIVER, _MAX_STRETCH = 16, 0.01
# A solve may pass this many switches in time for each of `max_steps`, and each knot of
# its tables too.
_SWITCHES_PER_STEP = 12


class Lock(NamedTuple):
    """What is known of the field's switches."""

    mode: Float[Array, " entries"]
    released: Bool[Array, " entries"]  # Neither locked nor looked for, in this piece.
    unlocked: Bool[Array, ""]  # Whether the next attempt lets each threshold act alone.
    arrival: Arrival
    clear: Float[Array, ""]  # No switch in time comes before this,
    switch: Float[Array, ""]  # unless it is this one.
    passed: Int[Array, ""]  # How many of those there have been,
    crossed: Int[Array, ""]  # and how many crossings of a threshold.
    cut_sliding: Bool[Array, ""]  # Whether the last piece slid, and was cut short.
    left: Bool[Array, " entries"]  # See `Slide`.

    @classmethod
    def of(cls, mode: Array, t: Array, y: Array) -> "Lock":
        none, never = jnp.zeros(mode.shape, bool), jnp.full_like(t, jnp.inf)
        no, zero = jnp.asarray(False), jnp.int32(0)
        return cls(mode, none, no, Arrival.unknown(y), t, never, zero, zero, no, none)


class Progress(NamedTuple):
    origin: Float[Array, ""]
    elapsed: Float[Array, ""]
    y: Float[Array, " states"]
    fresh: Bool[Array, ""]  # Whether the next piece starts from a new origin.
    pace: Any
    lock: Lock | None
    memory: Any  # What the method's last step left for its next.
    populations: Populations | None
    trends: Trends | None
    status: Int[Array, ""]
    # How many were accepted, how many rejected, and how many fixed steps were divided.
    steps: Int[Array, "3"]
    spent: Int[Array, ""]  # Those that count towards `max_steps`.

    @property
    def t(self) -> Float[Array, ""]:
        return self.origin + self.elapsed


class Entry(NamedTuple):
    """The passage from one mode to the next. They are the same if there was none."""

    old: Float[Array, " entries"]
    new: Float[Array, " entries"]
    drift: Float[Array, " states"]  # See `Crossing`.


class Span(NamedTuple):
    """The times of a step, as its method is given them."""

    origin: Float[Array, ""] | None
    t: Float[Array, ""]
    h: Float[Array, ""]


class Piece(NamedTuple):
    """One attempt. It is part of the solution only if it was `accepted`."""

    accepted: Bool[Array, ""]
    entry: Entry | None  # At its start, whether or not it was accepted.
    origin: Float[Array, ""]
    start: Float[Array, ""]  # From the origin.
    h: Float[Array, ""]
    share: Float[Array, ""]  # Of the step, before it was cut.
    end: Float[Array, ""]  # The time there.
    at_switch: Bool[Array, ""]  # Whether that is a switch in time.
    points: Float[Array, "points states"]  # Of its Bézier curve, as far as the cut.
    mode: Float[Array, " entries"] | None  # NaN for an entry that was not locked.
    memory: Any
    outcome: Outcome
    span: Span

    @property
    def y0(self) -> Float[Array, " states"]:
        return self.points[0]

    @property
    def length(self) -> Float[Array, ""]:
        return self.share.astype(self.h.dtype) * self.h


def for_piece(
    method: AbstractMethod, span: Span, y: Array, mode: Array | None
) -> AbstractMethod:
    """The method, with its field locked in `mode` and kept off the piece's ends."""
    (origin, t, h), field = span, method.field
    first, last = (t, t + h) if origin is None else (origin + t, origin + (t + h))
    if mode is not None:
        first, last = inside(first, last, jnp.where(h < 0, -1, 1))
        field = field.locked(mode, first, y)
    field = dataclasses.replace(field.within(first, last), origin=origin)
    return eqx.tree_at(lambda method: method.field, method, field)


class Course(eqx.Module):
    """All that stays the same from one event to the next."""

    method: AbstractMethod
    empty_memory: Any
    region: Region | None
    pacing: AbstractPacing
    end: Float[Array, ""]
    max_steps: int = eqx.field(static=True)
    direction: Float[Array, ""] | int = 1
    abandoned: Bool[Array, " entries"] | None = None  # These are always released.
    backsolve: Backsolve | None = eqx.field(static=True, default=None)
    may_slide: bool = eqx.field(static=True, default=True)  # If not, that is a failure.

    @property
    def field(self) -> Field:
        return self.method.field

    @property
    def _has_thresholds(self) -> bool:
        return self.field.switches is not None and bool(self.field.modes.on_state.any())

    def running(self, now: Progress) -> Bool[Array, ""]:
        return (now.origin < self.end) & (now.status == OK)

    # A gradient solves again, and jitting this traces it once for both.
    @eqx.filter_jit
    def advance(self, now: Progress) -> tuple[Progress, Piece]:
        now, entry = self._begin(now)
        origin, t, y = now.origin, now.elapsed, now.y
        h, after = self.pacing.next_step(now.pace, t, self.end - origin)
        now = self._look_ahead(now, h)
        stop = self.end if now.lock is None else jnp.minimum(now.lock.switch, self.end)
        room = stop - origin
        stretch = jnp.minimum(_SLIVER * shortest_step(room), _MAX_STRETCH * h)
        stops = after + stretch >= room
        # The last of several equal parts keeps its length, however its start rounds.
        h = jnp.where(stops & ~(jnp.isinf(after) & (stop == self.end)), room - t, h)
        h, sign = jnp.maximum(h, 0), self.direction
        span = Span(sign * origin, sign * t, sign * h)
        if not self.pacing.counts_from_origin:
            span = Span(None, sign * now.t, sign * h)
        mode = None
        if (lock := now.lock) is not None:
            thresholds = self.field.modes.on_state & ~is_sliding(lock.mode)
            free = lock.released | (lock.unlocked & thresholds)
            mode = jnp.where(free, jnp.nan, lock.mode)
        method = for_piece(self.method, span, y, mode).resuming(now.memory)
        region = self.region and dataclasses.replace(self.region, trends=now.trends)
        switched = entry is not None and any_of(entry.old != entry.new)
        attempt = Attempt(
            method, region, span.t, span.h, y, now.populations, stops, switched
        )
        verdict = self.pacing.judge(now.pace, attempt)
        piece = Piece(
            accepted=verdict.accepted,
            entry=entry,
            origin=origin,
            start=t,
            h=h,
            share=jnp.ones((), y.dtype),
            end=jnp.where(stops, stop, jnp.minimum(origin + after, stop)),
            at_switch=stops & (stop < self.end),
            points=verdict.outcome.curve_from(y),
            mode=mode,
            memory=now.memory,
            outcome=verdict.outcome,
            span=span,
        )
        if self._has_thresholds:
            now, verdict, piece = self._cut(now, verdict, piece)
        return self._commit(now, verdict, piece, stops, after), piece

    def _begin(self, now: Progress) -> tuple[Progress, Entry | None]:
        """Moves the origin here if that is called for, and crosses any switch here."""
        lock, t, y, entry = now.lock, now.t, now.y, None
        fresh, left = now.fresh, jnp.asarray(False)
        if lock is not None:
            modes, after = self.field.modes, t + shortest_step(t)
            if self.abandoned is not None:
                lock = lock._replace(released=lock.released | self.abandoned)
            watch = self._watch(lock)
            watch = watch.only(fresh | modes.on_state)
            has_left = lambda: watch.has_left(self.direction * after, y)
            if self._has_thresholds:
                left = has_left() | lock.cut_sliding | self._has_filled(watch, after, y)
            else:
                left = choose_lazily(fresh, has_left, left)
            stayed = lock, Entry(lock.mode, lock.mode, jnp.zeros_like(y)), y
            lock, entry, y = choose_lazily(
                left, ft.partial(self._enter, lock, t, y), stayed
            )
            fresh |= left
            lock = lock._replace(
                clear=jnp.where(fresh, after, lock.clear),
                switch=jnp.where(fresh, jnp.inf, lock.switch),
            )
        moved = t, jnp.zeros_like(t), self.pacing.restarted(now.pace, self.end - t)
        origin, elapsed, pace = choose(
            fresh, moved, (now.origin, now.elapsed, now.pace)
        )
        # What the method remembers from before the first piece still holds.
        forgets = left | (fresh & (now.steps[0] > 0))
        memory = choose(forgets, self.empty_memory, now.memory)
        moved = dict(origin=origin, elapsed=elapsed, y=y)
        return now._replace(**moved, pace=pace, lock=lock, memory=memory), entry

    def _has_filled(self, watch: Watch, t: Array, y: Array) -> Array | bool:
        """A state cannot get beyond a threshold that is also its upper bound."""
        full = self.region and self.region.at_upper(y, self.region.enforced)
        if full is None:
            return False
        changed = watch.modes.own(self.direction * t, y) != watch.mode
        return any_of(full) & any_of(watch.watched & changed)

    def _watch(self, lock: Lock) -> Watch:
        watch = Watch(modes := self.field.modes, lock.mode, ~lock.released)
        return watch.only(~is_on_threshold(lock.mode)) if modes.slides else watch

    def _crossing(
        self, lock: Lock, t: Array, h: Array, y: Array, read_at: Array
    ) -> Crossing:
        flow, sign = ModalField.of(self.field), self.direction
        new = flow.modes.own(sign * read_at, y)
        old = jnp.where(lock.released, new, lock.mode)
        return Crossing(flow, old, new, sign * t, sign * h, jnp.zeros_like(y))

    def _enter(self, lock: Lock, t: Array, y: Array) -> tuple[Lock, Entry, Array]:
        crossing = self._crossing(lock, t, self.end - t, y, t + shortest_step(t))
        if self._has_thresholds:
            drift = lock.arrival.drift(crossing.velocity(crossing.old, y))
            crossing = crossing._replace(drift=drift)
        if self.field.slides:
            mode, y, left = resolve(crossing, y)
            crossing = crossing._replace(new=mode)
            lock = lock._replace(left=left, cut_sliding=jnp.asarray(False))
        if self._has_thresholds:
            crossed = any_of((crossing.old != crossing.new) & self.field.modes.on_state)
            # A state that cannot be made to slide would cross again without end.
            released = lock.released | crossing.chatters(y)
            lock = lock._replace(released=released, crossed=lock.crossed + crossed)
        if self.backsolve is not None:
            y = self.backsolve.cross(crossing, y)
        entry = Entry(crossing.old, crossing.new, crossing.drift)
        return lock._replace(mode=crossing.new), entry, y

    def _look_ahead(self, now: Progress, h: Array) -> Progress:
        """Finds the next switch in time, if the step could reach it."""
        if (lock := now.lock) is None or self.field.modes.on_state.all():
            return now
        time = lambda steps: now.origin + (now.elapsed + steps * h)
        last = jnp.minimum(time(_LOOK_AHEAD), self.end - shortest_step(self.end))

        def search() -> tuple[Array, Array]:
            watch = Watch(self.field.modes, lock.mode, ~lock.released)
            sign = self.direction * jnp.ones_like(h)
            found = next_switch(watch, sign * lock.clear, sign * last, now.y, sign)
            return last, sign * found

        # Twice the step leaves room for it to be stretched to the end.
        needed = (jnp.minimum(time(2), last) > lock.clear) & jnp.isinf(lock.switch)
        clear, switch = choose_lazily(needed, search, (lock.clear, lock.switch))
        return now._replace(lock=lock._replace(clear=clear, switch=switch))

    def _cut(
        self, now: Progress, verdict: Verdict, piece: Piece
    ) -> tuple[Progress, Verdict, Piece]:
        """Ends a piece where it crosses a threshold, or has it taken again."""
        assert (lock := now.lock) is not None
        modes, out = self.field.modes, piece.outcome
        origin, t, h = piece.origin, piece.start, piece.h
        first, last = (self.direction * x for x in inside(origin + t, piece.end))
        released = lock.released
        if out.emptied is not None:
            # A state that ran out is now exactly on its threshold, and its derivative
            # already includes the time of that. So that crossing must not count again.
            levels = modes.levels(lock.mode, jnp.asarray(True), last, out.y1)
            released |= piece.accepted & out.ran_out & modes.on_state & (levels == 0)
        # A threshold cannot be located more finely than time is.
        resolvable = piece.accepted & (h > NEAR_SHORTEST * shortest_step(piece.span.t))
        lock, slide = lock._replace(released=released), None
        watch = self._watch(lock).only(resolvable)
        slid = is_sliding(lock.mode)
        if modes.slides:
            gone = ft.partial(lets_go, modes, lock.mode)
            slide = Slide(resolvable & any_of(slid), gone, lock.left)
        s = next_crossing(watch, first, last, piece.points, slide)
        points = jnp.where(s < 1, part_of(piece.points, None, s), piece.points)
        end = jnp.minimum(origin + (t + s.astype(h.dtype) * h), piece.end)
        arrival = Arrival.along(piece.points, s, piece.span.h, self.field.layout.eps)
        smooth = (s < 1) & ~lock.unlocked & ~out.ran_out
        if self.field.has_roots:
            # Where a root ends, the curve's slope is further off than the field is.
            ends = first, now.y, self.direction * end, points[-1]
            rough = lambda: needs_chords(self.field.written, ends)[0]
            smooth &= ~choose_lazily(smooth, rough, jnp.asarray(False))
        ignored = nothing = jnp.zeros_like(released)
        if self.pacing.controls_error:
            crossing = ft.partial(self._crossing, lock, end, h, points[-1], end)
            spurious = lambda: crossing().spurious(points[-1], arrival.velocity)
            ignored = choose_lazily(smooth, spurious, nothing) & ~slid
        # Past its threshold the old mode may be undefined, or lead out of the domain.
        # So before a piece is given up, each threshold is left to act by itself.
        unlock = (out.status != OK) & ~lock.unlocked & self.pacing.may_unlock(verdict)
        again = unlock | any_of(ignored)
        accepted, released = piece.accepted & ~again, released | ignored
        own = modes.own(self.direction * (end + shortest_step(end)), points[-1])
        lock = lock._replace(
            mode=jnp.where(accepted & released, own, lock.mode),
            released=released & ~accepted,
            unlocked=unlock,
            arrival=choose(smooth & accepted, arrival, Arrival.unknown(now.y)),
            cut_sliding=accepted & (s < 1) & any_of(slid),
            left=lock.left & ~accepted,
        )
        verdict = verdict._replace(
            accepted=accepted,
            pace=choose(again, now.pace, verdict.pace),
            final=verdict.final & ~again,
        )
        return (
            now._replace(lock=lock),
            verdict,
            piece._replace(
                accepted=accepted,
                share=s,
                end=jnp.where(s < 1, end, piece.end),
                at_switch=piece.at_switch & (s == 1),
                points=points,
            ),
        )

    def _commit(
        self, now: Progress, verdict: Verdict, piece: Piece, stops: Array, after: Array
    ) -> Progress:
        out, accepted, lock = piece.outcome, piece.accepted, now.lock
        ends = accepted & (stops | (piece.share < 1))
        new = (piece.points[-1], out.memory, out.trends)
        old = (now.y, now.memory, now.trends)
        y, memory, trends = choose(accepted, new, old)
        # Those of a piece that ends the solve show whether one of them was lost.
        populations = choose(accepted | verdict.final, out.populations, now.populations)
        origin = jnp.where(ends, piece.end, now.origin)
        spent = jnp.where(accepted & piece.at_switch, 0, now.spent + verdict.counted)
        exhausted = spent > self.max_steps
        if lock is not None:
            lock = lock._replace(passed=lock.passed + (accepted & piece.at_switch))
            exhausted |= lock.passed > self._max_switches
        status = status_if(verdict.final, out.status, status_if(exhausted, TOO_STIFF))
        if lock is not None and not self.may_slide:
            status = status_if(any_of(is_sliding(lock.mode)), INACCURATE, status)
        return Progress(
            origin=origin,
            elapsed=jnp.where(ends, 0, jnp.where(accepted, after, now.elapsed)),
            y=y,
            fresh=ends | verdict.unresolved,
            pace=verdict.pace,
            lock=lock,
            memory=memory,
            populations=populations,
            trends=trends,
            status=status,
            steps=now.steps + jnp.array([accepted, ~accepted, verdict.divides]),
            spent=spent,
        )

    @property
    def _max_switches(self) -> int:
        knots = int(self.field.modes.switches.each("reach").sum())
        return min(_SWITCHES_PER_STEP * self.max_steps + knots, 2**31 - 2)
