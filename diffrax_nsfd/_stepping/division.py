"""Crossing a step in pieces that end where the field switches.

Each piece is taken with the field locked in one mode, so it is as smooth as any other
step. A switch in time is found before the piece is taken. A threshold in the state is
found on the piece's curve, which is then cut short there.
"""

import functools as ft
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import jax.tree_util as jtu
from jax import lax
from jaxtyping import Array

from .._core.private import unvmap_any
from .._core.promotion import standard_promotion
from .._core.reductions import any_of
from .._core.rounding import NEAR_SHORTEST, ULPS, shortest_step
from .._core.status import OK, OUTSIDE, status_if
from .._derivatives.rules import conditional_loop, loop, mask_failed_derivative
from .._guard.bezier import part_of, slope_at
from .._guard.pieces import MAX_PIECES, Pieces
from .._guard.proposal import AbstractMethod
from .._guard.trial import Outcome
from .._model.region import Region
from .._populations.following import Populations
from .._switches.backsolve import Backsolve
from .._switches.onset import unseen_inflow
from .._switches.saltation import Crossing, Flow, cross
from .._switches.search import Watch, inside, next_crossing, next_switch
from . import adaptive, substeps
from .accuracy import Accuracy
from .ruler import Ruler

# An adaptive step has room for each of its pieces, and for a few to be tried twice.
_ADAPTIVE_ATTEMPTS = MAX_PIECES + 4
# A fixed step may have thousands of substeps. They share a curve up to this length.
_FINEST_CURVE = 1 / 7


class UnderControl(NamedTuple):
    """A step is divided only at switches, and the controller judges all its pieces."""

    control: adaptive.ErrorControl
    populations: Populations | None
    curved: bool

    def attempt(
        self,
        method: AbstractMethod,
        region: Region | None,
        t: Array,
        h: Array,
        y0: Array,
        since: Array,
    ) -> Outcome:
        out = adaptive.attempt(method, region, t, h, y0, *self)
        if not method.field.modes.switches.timed:
            return out
        unseen = unseen_inflow(method.field, t, h, y0, since)
        return out._replace(error=unseen + out.error)


class Uncontrolled(NamedTuple):
    """A step is also divided into safe parts, and halved wherever it fails."""

    parts: Array
    max_attempts: int
    accuracy: Accuracy | None


class Position(NamedTuple):
    """What is known of the switches at one point of a solve."""

    y: Array
    mode: Array
    # These entries are not locked, and no longer looked for.
    released: Array
    since: Array  # The time of the last jump.
    crossed: Array  # How many knots of data, and how many thresholds, so far.


class Division(NamedTuple):
    method: AbstractMethod
    region: Region | None
    t0: Array
    t1: Array
    start: Position
    policy: UnderControl | Uncontrolled
    # Whether the first piece has just failed with its thresholds locked.
    unlocked: Array
    degree: int  # Of each piece's curve.
    dense: bool  # Whether those curves are kept.
    backsolve: Backsolve | None


class Divided(NamedTuple):
    end: Position
    status: Array
    pieces: Pieces | None
    count: Array
    covered: Array  # The fraction of the step that it got through.
    # Under error control: the largest over the pieces, and the populations after them.
    error: Array
    population_ratio: Array
    populations: Populations | None


class _Progress(NamedTuple):
    so_far: Divided
    # The stretch up to the next switch in time, which is measured afresh if `restart`.
    first: Array
    last: Array
    ruler: Ruler
    restart: Array
    unlocked: Array
    # The slope of the curve that was just cut, and how far that can be trusted.
    velocity: Array
    velocity_noise: Array
    done: Array


def choose(condition: Array, a: Any, b: Any) -> Any:
    return jtu.tree_map(ft.partial(jnp.where, condition), a, b)


def locked(method: AbstractMethod, at: Position, first: Array, last: Array) -> Any:
    """The method, with its field locked between these times."""
    mode = jnp.where(at.released, jnp.nan, at.mode)
    field = method.field.locked(mode, first, at.y).within(first, last)
    return eqx.tree_at(lambda method: method.field, method, field)


def flow_of(method: AbstractMethod) -> Flow:
    return Flow(method.field.modes, method.field.structure.differentiable_in_time)


def enter(
    flow: Flow,
    at: Position,
    t: Array,
    h: Array,
    backsolve: Backsolve | None,
    velocity: tuple[Array, Array] | None = None,
) -> Position:
    """Puts the field into the mode that it has just after `t`."""
    switches, after = flow.modes.switches, t + jnp.sign(h) * shortest_step(t)
    new = flow.modes.own(after, at.y)
    old = jnp.where(at.released, new, at.mode)
    crossing = Crossing(flow, old, new, t, h, jnp.zeros_like(at.y))
    released, on_state = at.released, switches.each("on_state")
    if on_state.any() and velocity is not None:
        drift = lax.stop_gradient(velocity[0] - crossing.velocity(old, at.y))
        drift = jnp.where(jnp.abs(drift) > velocity[1], drift, 0)
        crossing = crossing._replace(drift=drift)
    if on_state.any():
        # A state that slides along a threshold would cross it without end.
        released |= crossing.sliding(at.y)
    y = cross(crossing, at.y) if backsolve is None else backsolve.cross(crossing, at.y)
    changed = lambda entries: any_of((old != new) & entries)
    counts = jnp.stack([changed(switches.each("knot")), changed(on_state)])
    since = jnp.where(changed(~switches.each("kink")), t, at.since)
    return Position(y, new, released, since, at.crossed + counts)


def divide(division: Division, needed: Array) -> Divided:
    # A step that will be rejected can have a Jacobian that overflows, and that would
    # spoil the gradient. So an adaptive step's short loop is always run in reverse.
    forward = division.method.field.structure.forward_differentiable
    forward &= isinstance(division.policy, Uncontrolled)
    out = conditional_loop(_loop, needed, (division, needed), forward)
    # All else is bookkeeping, whose derivatives would be carried through the solve.
    fixed = lax.stop_gradient(out)
    pieces = out.pieces and out.pieces._replace(ends=fixed.pieces.ends)
    return fixed._replace(end=fixed.end._replace(y=out.end.y), pieces=pieces)


def _attempt(
    policy: UnderControl | Uncontrolled, inputs: tuple, since: Array, *options: Any
) -> Outcome:
    if isinstance(policy, UnderControl):
        return policy.attempt(*inputs, since)
    return substeps.attempt(*inputs, policy.accuracy, *options)


# Derivative rules ask for this several times, and jitting it traces it once.
@eqx.filter_jit
@standard_promotion()
def _loop(inputs: tuple[Division, Array], reverse_mode: bool) -> Divided:
    division, needed = inputs
    method, region, t0, t1, start, policy, *_ = division
    flow, h, dtype = flow_of(method), t1 - t0, start.y.dtype
    modes, direction, eps = flow.modes, jnp.sign(h), method.field.layout.eps
    on_state = modes.switches.each("on_state")
    controlled = isinstance(policy, UnderControl)
    # In forward mode, discarding a failed attempt discards its NaN too.
    attempt = ft.partial(mask_failed_derivative, _attempt) if reverse_mode else _attempt

    def measure(now: _Progress) -> _Progress:
        """Crosses any switch that is here, and then finds the next one in time."""
        at = now.so_far.end
        t = now.first + (now.last - now.first) * now.ruler.position.astype(h.dtype)
        first, last = inside(t, t1, direction)
        left = Watch(modes, at.mode, ~at.released).has_left(first, at.y) & ~now.done

        def entered() -> Position:
            # Under `vmap`, a member with nothing to cross must stay in its mode.
            idle = at._replace(released=at.released | ~left)
            velocity = now.velocity, now.velocity_noise
            return choose(
                left, enter(flow, idle, t, h, division.backsolve, velocity), at
            )

        at, restart = (
            lax.cond(unvmap_any(left), entered, lambda: at),
            now.restart | left,
        )
        end = t1
        if not on_state.all():
            watch = Watch(modes, at.mode, ~at.released)
            last = jnp.where(restart, last, first)
            end = next_switch(watch, first, last, at.y, direction)
            end = jnp.where(jnp.isinf(end), t1, end)
        parts = jnp.ones((), dtype)
        if isinstance(policy, Uncontrolled):
            share = ((end - t) / jnp.where(h == 0, 1, h)).astype(dtype)
            parts = jnp.maximum(jnp.ceil(lax.stop_gradient(policy.parts) * share), 1)
        stretch = t, end, Ruler.of(parts, jnp.ones((), dtype))
        first, last, ruler = choose(restart, stretch, (now.first, now.last, now.ruler))
        so_far = now.so_far._replace(end=at)
        return now._replace(so_far=so_far, first=first, last=last, ruler=ruler)

    def cut(
        at: Position, out: Outcome, t: Array, length: Array, points: Array
    ) -> tuple:
        """Where the curve crosses a threshold, and the entries that are released."""
        first, last = inside(t, t + length, direction)
        # A state that ran out has landed on its threshold, derivative included.
        levels = modes.levels(at.mode, jnp.asarray(True), last, out.y1)
        released = at.released | (out.emptied & on_state & (levels == 0))
        # A switch cannot be located more finely than time is.
        resolvable = (jnp.abs(length) > NEAR_SHORTEST * shortest_step(t)) & (
            out.status == OK
        )
        watch = Watch(modes, at.mode, ~released & resolvable)
        return next_crossing(watch, first, last, points), released

    def advance(now: _Progress) -> _Progress:
        now = measure(now)
        so_far, ruler, span = now.so_far, now.ruler, now.last - now.first
        at = so_far.end
        t = now.first + span * ruler.position.astype(h.dtype)
        length = span * ruler.length.astype(h.dtype)
        lock = at._replace(released=at.released | (now.unlocked & on_state))
        piece = locked(method, lock, *inside(now.first, now.last, direction))
        rules = (
            policy._replace(populations=so_far.populations) if controlled else policy
        )
        options = ruler.fraction, ruler.smallest, division.degree > 1
        out = attempt(rules, (piece, region, t, length, at.y), at.since, *options)
        ok = out.status == OK
        inner = () if out.controls is None else jnp.unstack(out.controls)
        points = jnp.stack([at.y, *inner, out.y1])

        s, velocity, noise = jnp.ones((), dtype), now.velocity, now.velocity_noise
        if on_state.any():
            s, released = cut(at, out, t, length, points)
            scale = 1 / jnp.where(length == 0, 1, length).astype(dtype)
            velocity = lax.stop_gradient(slope_at(points, s) * scale)
            noise = lax.stop_gradient(ULPS * len(points) * eps * jnp.abs(at.y * scale))
            noise = jnp.where((s < 1) & ~now.unlocked & ~out.emptied, noise, jnp.inf)
            points = jnp.where(s < 1, part_of(points, None, s), points)
            at = at._replace(released=released)

        # Past its threshold the old mode may be undefined, or lead out of the domain.
        # So a piece that fails is tried again with each threshold acting by itself.
        halve = jnp.asarray(False)
        if not controlled:
            halve = substeps.worth_retrying(region, out.status) & (
                ruler.fraction / 2 >= ruler.smallest
            )
        unlock = ~ok & ~now.unlocked & bool(on_state.any())
        unlock &= ~halve | (ruler.fraction < substeps.SHORT)
        ruler = choose(unlock, ruler, ruler.after(ok))
        restart = ok & (ruler.finished | (s < 1))
        reached = now.first + span * ruler.position.astype(h.dtype)
        reached = jnp.where(ruler.finished, now.last, reached)
        reached = jnp.where(s < 1, t + s.astype(h.dtype) * length, reached)
        finished = restart & (direction * reached >= direction * t1)

        covered = ((reached - t0) / jnp.where(h == 0, 1, h)).astype(dtype)
        pieces, count = so_far.pieces, so_far.count + ok
        if pieces is not None:
            finest = jnp.where(controlled | (now.ruler.position == 0), 0, _FINEST_CURVE)
            pieces = pieces.record(covered, points, ok, finest)
        so_far = so_far._replace(
            end=at._replace(y=jnp.where(ok, points[-1], at.y)),
            status=status_if(finished, OK, status_if(ok, OUTSIDE, out.status)),
            pieces=pieces,
            count=count,
            covered=covered,
        )
        stuck = ~ok & ~unlock & ~halve
        if controlled:
            so_far = choose(unlock, so_far, _with_errors(so_far, out))
            stuck |= count == MAX_PIECES
        first, last = choose(restart, (reached, reached), (now.first, now.last))
        return _Progress(
            so_far,
            first,
            last,
            ruler,
            restart,
            unlock,
            velocity,
            noise,
            finished | stuck,
        )

    zero, pieces = jnp.zeros((), dtype), None
    if division.dense:
        before = t0 - direction * shortest_step(t0)
        slope = h.astype(dtype) * flow.slope(start.mode, before, start.y)
        pieces = Pieces.empty(slope, division.degree)
    nothing = jnp.zeros_like(start.y)
    populations = policy.populations if isinstance(policy, UnderControl) else None
    status, count = jnp.int32(OUTSIDE), jnp.int32(0)
    begun = _Progress(
        so_far=Divided(start, status, pieces, count, zero, nothing, zero, populations),
        first=t0,
        last=t0,
        ruler=Ruler.of(zero + 1, zero + 1),
        restart=jnp.asarray(True),
        unlocked=division.unlocked,
        velocity=nothing,
        velocity_noise=nothing + jnp.inf,
        done=~needed,
    )
    attempts = _ADAPTIVE_ATTEMPTS if controlled else policy.max_attempts
    return loop(lambda now: ~now.done, advance, begun, attempts, reverse_mode).so_far


def _with_errors(so_far: Divided, out: Outcome) -> Divided:
    so_far = so_far._replace(error=jnp.maximum(so_far.error, out.error))
    if out.population_ratio is None:
        return so_far
    ratio = jnp.maximum(so_far.population_ratio, out.population_ratio)
    return so_far._replace(population_ratio=ratio, populations=out.populations)
