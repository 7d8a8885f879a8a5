"""Crossing a step in pieces that end where the field switches.

Each piece is taken with the field locked in one mode, so it is as smooth as any other
step. A switch in time is found before the piece is taken. A threshold in the state is
found on the piece's curve, which is then cut short there.
"""

import functools as ft
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.instants import NEAR_SHORTEST, inside, shortest_step
from .._core.promotion import standard_promotion
from .._core.reductions import any_of
from .._core.status import OK, OUTSIDE, status_if
from .._core.trees import choose, choose_lazily
from .._guard.bezier import part_of
from .._guard.following import Populations
from .._guard.pieces import MAX_PIECES, Pieces
from .._guard.proposal import AbstractMethod
from .._guard.trial import Outcome
from .._problem.region import Region
from . import substeps
from .backsolve import Backsolve
from .crossing import Crossing, Flow
from .derivative_rules import conditional_loop, loop, mask_failed_derivative
from .policies import Policy, Uncontrolled, UnderControl, attempt_piece, locked
from .position import Arrival, Position, enter
from .ruler import Ruler
from .search import next_crossing, next_switch

# An adaptive step has room for each of its pieces, and for a few to be tried twice.
_ADAPTIVE_ATTEMPTS = MAX_PIECES + 4
# A fixed step may have thousands of substeps. They share a curve up to this length.
_FINEST_CURVE = 1 / 7


class Divided(NamedTuple):
    end: Position
    status: Array
    pieces: Pieces | None
    taken: Array  # How many pieces.
    covered: Array  # The fraction of the step that it got through.
    # Under error control: the largest over the pieces, and the populations after them.
    error: Array
    population_ratio: Array
    populations: Populations | None

    def with_errors(self, out: Outcome) -> "Divided":
        assert out.error is not None
        self = self._replace(error=jnp.maximum(self.error, out.error))
        if out.population_ratio is None:
            return self
        ratio = jnp.maximum(self.population_ratio, out.population_ratio)
        return self._replace(population_ratio=ratio, populations=out.populations)


class _Stretch(NamedTuple):
    """The time up to the next switch, and how far along it the substeps are."""

    start: Array
    end: Array
    ruler: Ruler

    @property
    def t(self) -> Array:
        along = self.ruler.position.astype(self.start.dtype)
        inner = self.start + (self.end - self.start) * along
        return jnp.where(self.ruler.finished, self.end, inner)

    @property
    def h(self) -> Array:
        return (self.end - self.start) * self.ruler.length.astype(self.start.dtype)

    @classmethod
    def ending_at(cls, t: Array, like: Array) -> "_Stretch":
        """One that is finished, so that the next is measured from `t`."""
        return cls(t, t, Ruler.of(jnp.zeros_like(like), jnp.ones_like(like)))


class _Progress(NamedTuple):
    so_far: Divided
    stretch: _Stretch
    unlocked: Array  # Whether the next attempt lets each threshold act by itself.
    arrival: Arrival
    done: Array


class Division(NamedTuple):
    method: AbstractMethod
    region: Region | None
    t0: Array
    t1: Array
    start: Position
    policy: Policy
    # Whether the whole step has just failed with its thresholds locked.
    unlocked: Array
    degree: int  # Of each piece's curve.
    dense: bool  # Whether those curves are kept.
    backsolve: Backsolve | None

    def run(self, needed: Array) -> Divided:
        """It does nothing unless `needed`."""
        # A step that will be rejected can have a Jacobian that overflows, which would
        # spoil the gradient. So an adaptive step's short loop is always run in reverse.
        forward = self.method.field.structure.forward_differentiable
        forward &= isinstance(self.policy, Uncontrolled)
        out = conditional_loop(_loop, needed, (self, needed), forward)
        # All else is bookkeeping, whose derivatives would be carried through the solve.
        fixed = lax.stop_gradient(out)
        pieces = out.pieces and out.pieces._replace(ends=fixed.pieces.ends)
        return fixed._replace(end=fixed.end._replace(y=out.end.y), pieces=pieces)

    @property
    def h(self) -> Array:
        return self.t1 - self.t0

    @property
    def has_thresholds(self) -> bool:
        return bool(self.method.field.modes.on_state.any())

    def _share(self, length: Array) -> Array:
        return (length / jnp.where(self.h == 0, 1, self.h)).astype(self.start.y.dtype)

    def begin(self, needed: Array) -> _Progress:
        start, pieces, populations = self.start, None, None
        zero, nothing = jnp.zeros((), start.y.dtype), jnp.zeros_like(start.y)
        if self.dense:
            before = self.t0 - jnp.sign(self.h) * shortest_step(self.t0)
            slope = Flow.of(self.method.field).slope(start.mode, before, start.y)
            pieces = Pieces.empty(self.h.astype(slope.dtype) * slope, self.degree)
        if isinstance(self.policy, UnderControl):
            populations = self.policy.populations
        status, taken = jnp.int32(OUTSIDE), jnp.int32(0)
        so_far = Divided(start, status, pieces, taken, zero, nothing, zero, populations)
        stretch, arrival = _Stretch.ending_at(self.t0, zero), Arrival.unknown(start.y)
        return _Progress(so_far, stretch, self.unlocked, arrival, ~needed)

    def _measure(self, now: _Progress) -> tuple[Position, _Stretch]:
        """Crosses any switch that is here, and then finds the next one in time."""
        field, at, t, end = self.method.field, now.so_far.end, now.stretch.t, self.t1
        first, last = inside(t, self.t1, jnp.sign(self.h))
        left = at.watch(field.modes).has_left(first, at.y) & ~now.done

        def entered() -> Position:
            # Under `vmap`, a member with nothing to cross must stay in its mode.
            idle = at._replace(released=at.released | ~left)
            return enter(Flow.of(field), idle, t, self.h, self.backsolve, now.arrival)

        at = choose_lazily(left, entered, at)
        afresh = now.stretch.ruler.finished | left
        if not field.modes.on_state.all():
            span = first, jnp.where(afresh, last, first)
            end = next_switch(at.watch(field.modes), *span, at.y, jnp.sign(self.h))
            end = jnp.where(jnp.isinf(end), self.t1, end)
        parts = whole = jnp.ones((), at.y.dtype)
        if isinstance(self.policy, Uncontrolled):
            parts = lax.stop_gradient(self.policy.parts) * self._share(end - t)
        ruler = Ruler.of(jnp.maximum(jnp.ceil(parts), 1), whole)
        return at, choose(afresh, _Stretch(t, end, ruler), now.stretch)

    def _cut(
        self, at: Position, stretch: _Stretch, out: Outcome, points: Array
    ) -> tuple[Position, Array, Arrival]:
        """The fraction of a piece's curve at which it crosses a threshold, or 1."""
        field, t, h = self.method.field, stretch.t, stretch.h
        first, last = inside(t, t + h, jnp.sign(self.h))
        # A state that ran out is now exactly on its threshold, and its derivative
        # already includes the time of that. So that crossing must not be counted again.
        levels = field.modes.levels(at.mode, jnp.asarray(True), last, out.y1)
        landed = out.ran_out & field.modes.on_state & (levels == 0)
        at = at._replace(released=at.released | landed)
        # A threshold cannot be located more finely than time is.
        resolvable = jnp.abs(h) > NEAR_SHORTEST * shortest_step(t)
        watch = at.watch(field.modes).only(resolvable & (out.status == OK))
        s = next_crossing(watch, first, last, points)
        return at, s, lax.stop_gradient(Arrival.along(points, s, h, field.layout.eps))

    def _spurious(self, at: Position, t: Array, y: Array, arrival: Arrival) -> Array:
        flow, t, y = lax.stop_gradient((Flow.of(self.method.field), t, y))
        new = flow.modes.own(t, y)
        old = jnp.where(at.released, new, at.mode)
        crossing = Crossing(flow, old, new, t, self.h, jnp.zeros_like(y))
        return crossing.spurious(y, arrival.velocity)

    def _retry(
        self, now: _Progress, ruler: Ruler, status: Array
    ) -> tuple[Array, Array]:
        """Whether a piece that failed is to be unlocked, or else halved.

        Past its threshold the old mode may be undefined, or lead out of the domain. So
        where halving has not helped, each threshold is left to act by itself.
        """
        halve = jnp.asarray(False)
        if isinstance(self.policy, Uncontrolled):
            can_halve = ruler.fraction / 2 >= ruler.smallest
            halve = can_halve & substeps.worth_retrying(self.region, status)
        unlock = (status != OK) & ~now.unlocked & self.has_thresholds
        return unlock & (~halve | (ruler.fraction < substeps.VERY_SHORT)), halve

    def advance(self, now: _Progress, reverse_mode: bool) -> _Progress:
        (at, stretch), so_far, policy = self._measure(now), now.so_far, self.policy
        direction, ruler = jnp.sign(self.h), stretch.ruler
        unlocked = at.released | (now.unlocked & self.method.field.modes.on_state)
        window = inside(stretch.start, stretch.end, direction)
        method = locked(self.method, at._replace(released=unlocked), *window)
        if isinstance(policy, UnderControl):
            policy = policy._replace(populations=so_far.populations)
        # In forward mode, discarding a failed attempt discards its NaN too.
        masked = ft.partial(mask_failed_derivative, attempt_piece)
        inputs = method, self.region, stretch.t, stretch.h, at.y
        options = ruler, self.degree > 1
        out = (masked if reverse_mode else attempt_piece)(policy, inputs, *options)

        ok, points = out.status == OK, out.curve_from(at.y)
        unlock, halve = self._retry(now, ruler, out.status)
        ahead = stretch._replace(ruler=choose(unlock, ruler, ruler.after(ok)))
        arrival, again = Arrival.unknown(at.y), unlock
        if self.has_thresholds:
            at, s, along_curve = self._cut(at, stretch, out, points)
            points = jnp.where(s < 1, part_of(points, None, s), points)
            crossed = stretch.t + s.astype(self.h.dtype) * stretch.h
            ahead = choose(s < 1, _Stretch.ending_at(crossed, s), ahead)
            smooth = (s < 1) & ~now.unlocked & ~out.ran_out
            if isinstance(policy, UnderControl):
                ignored = smooth & self._spurious(at, crossed, points[-1], along_curve)
                at, redo = at._replace(released=at.released | ignored), any_of(ignored)
                ahead = choose(redo, stretch, ahead)
                again, ok = again | redo, ok & ~redo
            arrival = choose(smooth & ok, along_curve, arrival)

        finished = ahead.ruler.finished & (direction * ahead.t >= direction * self.t1)
        covered, pieces = self._share(ahead.t - self.t0), so_far.pieces
        if pieces is not None:
            finest = jnp.where(ruler.position == 0, 0, _FINEST_CURVE)
            pieces = pieces.record(covered, points, ok, finest)
        so_far = so_far._replace(
            end=at._replace(y=jnp.where(ok, points[-1], at.y)),
            status=status_if(
                finished, OK, status_if(out.status == OK, OUTSIDE, out.status)
            ),
            pieces=pieces,
            taken=so_far.taken + ok,
            covered=covered,
        )
        stuck = ~ok & ~again & ~halve
        if isinstance(policy, UnderControl):
            so_far = choose(again, so_far, so_far.with_errors(out))
            stuck |= so_far.taken == MAX_PIECES
        return _Progress(so_far, ahead, unlock, arrival, finished | stuck)


# Derivative rules ask for this several times, and jitting it traces it once.
@eqx.filter_jit
@standard_promotion()
def _loop(inputs: tuple[Division, Array], reverse_mode: bool) -> Divided:
    division, needed = inputs
    most = _ADAPTIVE_ATTEMPTS
    if isinstance(division.policy, Uncontrolled):
        most = division.policy.max_attempts
    advance = ft.partial(division.advance, reverse_mode=reverse_mode)
    start = division.begin(needed)
    return loop(lambda now: ~now.done, advance, start, most, reverse_mode).so_far
