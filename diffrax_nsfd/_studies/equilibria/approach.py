"""Solves towards an equilibrium, and goes on until Newton's method confirms one."""

import dataclasses
import functools as ft
from typing import NamedTuple

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._core.failures import Failure, Reason
from ..._core.loops import as_one_function, loop_while
from ..._core.reductions import any_of, largest
from ..._core.rounding import ULPS
from ..._core.status import to_result
from ..._core.trees import choose
from ..._guard.following import History
from ..._linear.choice import linear_solver_of
from ..._loop.pieces import Course, Piece, Progress
from ..._methods.equilibria.newton import Leeway, refine
from ..._methods.equilibria.resolvent import after_long_step, probe_between
from ..._methods.equilibria.rest import as_it_acts
from ..._problem.probes import time_scale
from ..._problem.problem import Problem
from ..._program.autonomy import depends_on_time
from ..solving.diagnosis import diagnose
from ..solving.options import Options, Posed, Restart, pose
from ..solving.strictness import Following, Retry, Strictness, with_retries
from ..solving.tolerances import Peaks

# Near an equilibrium all motion is within the tolerance, so steps would grow without
# limit, and a long step damps even a mode that is unstable. So the velocity may change
# by only this fraction in a step. That is a factor of four, or an eighth of a turn.
_MAX_TURN = 3 / 4
# A state that falls as a power of time, within this factor of 1 / t, never quite ends.
# Once it is below `atol`, it is taken to have, unless others still move by more than
# this many times `rtol`, or this share, for each factor of e in time.
_POWERS, _TAIL, _MAX_TAIL = 10, 100, 1e-5


class Transient(NamedTuple):
    """What is remembered of the steps so far."""

    steps: Array
    quiet_steps: Array  # Those that moved no state by more than its `stillness`.
    h: Array  # The length of the last one that was not quiet.
    velocity: Array
    mean: Array  # A weighted mean of the states, which is positive if any was.
    gone_negative: Array
    height: Array  # Each state's size when it last doubled,
    climb: Array  # and its speed then.
    peaks: Array
    t: Array
    fading: Array  # The states that alone keep it from rest. See `_POWERS`.

    @classmethod
    def starting_at(cls, y: Array, h: Array) -> "Transient":
        none, never = jnp.int32(0), jnp.full_like(y, jnp.inf)
        sizes, zero = (abs(y), never, abs(y)), jnp.zeros_like(y)
        return cls(
            none, none, h, zero, y, y < 0, *sizes, 0 * h, jnp.zeros(y.shape, bool)
        )

    def after(self, piece: Piece, still: "_Stillness") -> tuple["Transient", Array]:
        """Also gives the longest that the next step may be."""
        y0, y1, h = piece.y0, piece.points[-1], piece.length.astype(self.t.dtype)
        change, scale, folds = abs(y1 - y0), still(y1), jnp.log1p(h / self.t)
        power = -jnp.log(y1 / y0) / folds
        fading = (abs(y0) < still.atol) & (power > 1 / _POWERS) & (power < _POWERS)
        fading &= ~any_of(change > still.atol + still.tail * folds * abs(y1))
        # On a threshold, a state's rate is mostly the rounding of flows that cancel.
        noise = 0 if piece.outcome.noise is None else piece.outcome.noise
        velocity = (y1 - y0) / h
        quiet = ~any_of(change > scale + noise) | any_of(fading)
        size = largest(jnp.maximum(abs(velocity), abs(self.velocity)) / scale)
        turn = largest((velocity - self.velocity) / scale) / size
        longest = jnp.where(piece.accepted & ~quiet, h * _MAX_TURN / turn, jnp.inf)
        share = 1 / (self.steps + 2).astype(y1.dtype)
        doubled = abs(y1) > 2 * self.height
        new = Transient(
            steps=self.steps,
            quiet_steps=self.quiet_steps + quiet,
            h=jnp.where(quiet, self.h, h),
            velocity=velocity,
            mean=self.mean + share * (y1 - self.mean),
            gone_negative=self.gone_negative | (y1 < 0),
            height=jnp.where(doubled, abs(y1), self.height),
            climb=jnp.where(doubled, abs(velocity), self.climb),
            peaks=jnp.maximum(self.peaks, abs(y1)),
            t=self.t + h,
            fading=fading,
        )
        return choose(piece.accepted, new, self)._replace(steps=self.steps + 1), longest


def settle(
    course: Course,
    start: Progress,
    transient: Transient,
    stillness: "_Stillness",
    patience: Array,
) -> tuple[Progress, Transient]:
    """It ends after `patience` quiet steps in all, or after `max_steps`."""

    def run(
        course: Course, stillness: _Stillness, patience: Array, start: tuple
    ) -> tuple:
        def running(state: tuple[Progress, Transient]) -> Array:
            now, (steps, quiet_steps, *_) = state
            restless = (quiet_steps < patience) & (steps < course.max_steps)
            return course.running(now) & restless

        def advance(state: tuple[Progress, Transient]) -> tuple[Progress, Transient]:
            forgivable = stillness.forgivable(state[1].peaks)
            pacing = dataclasses.replace(course.pacing, forgivable=forgivable)
            now, piece = dataclasses.replace(course, pacing=pacing).advance(state[0])
            transient, longest = state[1].after(piece, stillness)
            # A piece that was cut short says little of how long a step may be.
            longest = jnp.where(piece.share < 1, jnp.inf, longest).astype(piece.h.dtype)
            pace = now.pace._replace(h=jnp.fmin(now.pace.h, longest))
            return now._replace(pace=pace), transient

        return loop_while(running, advance, start)

    return as_one_function(
        start.y.size, run, course, stillness, patience, (start, transient)
    )


# A step is quiet if it moves each state by less than this fraction of `rtol`. So a
# start that is far less than `rtol` off an unstable equilibrium is still seen to leave.
_QUIET = 1e-5
# Steps can grow tenfold, so after this many quiet ones a slow drift would have shown.
_PATIENCE = 4
# Newton's method may move a state by this many times as much as a quiet step.
_REACH = 10
# A state that grows without bound seems to stop once its rate is lost in rounding. That
# is suspected if, when it last doubled, its rate was within this factor of rounding.
_SWAMPED = 4
# The first step, as a fraction of the fastest time scale.
_FIRST_STEP = 0.1


class _Stillness(eqx.Module):
    """How far each state may move in a quiet step."""

    rtol: Array
    atol: Array
    tail: Array  # See `_TAIL`.
    accuracy: Array  # The relative tolerance of the steps.
    grain: Array  # The rounding of the smallest total that holds the state, or zero.

    def __call__(self, y: Array) -> Array:
        return self.rtol * jnp.abs(y) + self.atol

    def forgivable(self, peaks: Array) -> Array:
        """Rounding in the rates moves the totals, so it must be slight beside them."""
        return jnp.maximum(self.accuracy * peaks, self.grain)


class Approach(NamedTuple):
    t: Array
    y: Array
    transient: Transient
    history: History
    patience: Array
    at_rest: Array
    result: dfx.RESULTS
    failure: Failure
    mode: Array | None  # Only if the state could slide along a threshold.

    @property
    def probe(self) -> Array:
        return probe_between(self.transient.mean, self.y)


def _confirm(
    now: Approach, problem: Problem, stillness: _Stillness, options: Options
) -> Approach:
    """Refines the state if it is at rest, and otherwise leaves it to be solved on."""
    field, region, t, _ = problem if now.mode is None else problem.with_switches()
    field = as_it_acts(field, t, now.y, now.mode)
    method = linear_solver_of(options.guarded)
    reach, noise = _REACH * stillness(now.y), options.rtol * jnp.abs(now.y)
    leeway = Leeway(reach, noise.astype(reach.dtype), stillness.atol)
    start = jnp.where(now.transient.fading, 0, now.y)
    y, at_rest, fastest, unseen, drift = refine(
        field, method, t, start, now.transient.h, leeway
    )
    # Growth without bound must not pass for rest. See `_SWAMPED`.
    swamped = at_rest & (now.transient.climb <= _SWAMPED * unseen)
    swamped &= jnp.abs(now.y) >= now.transient.height
    # A fast state that follows a very slow one climbs as slowly, but is held in place.
    swamped &= ~(drift < stillness(now.y))
    failure = Failure.of(Reason.RESTLESS, now.t, jnp.argmax(swamped))
    now = now._replace(failure=now.failure.or_else(any_of(swamped), failure))
    at_rest &= ~any_of(swamped)
    if region is not None:
        at_rest &= ~any_of(region.unsigned(y < 0))
        y = region.project(y, y)

    extinct = (
        at_rest & (y == 0) & (now.transient.mean > 0) & ~now.transient.gone_negative
    )
    left = after_long_step(field, method, t, y, fastest, extinct, now.y)
    growing = extinct & ~(left >= 0)
    lost = any_of(growing) & ~any_of(growing & (now.y > 0))
    failure = Failure.of(Reason.LOST_POPULATION, now.t, jnp.argmax(growing))
    at_rest &= ~any_of(growing)
    return now._replace(
        y=jnp.where(at_rest, y, now.y),
        at_rest=at_rest,
        failure=now.failure.or_else(lost, failure),
    )


def approach(
    term: dfx.AbstractTerm, y0: PyTree, args: PyTree, options: Options
) -> Approach:
    """It has no derivative."""
    posed = pose(term, jnp.zeros((), float), y0, args, options.solver)
    # An epidemic can come back from a very deep trough, and then stay.
    first = Strictness.at_first(posed.problem.y, Following.TO_UNDERFLOW)
    return with_retries(ft.partial(_attempt, posed, options), first)[0]


def _attempt(
    posed: Posed, options: Options, strictness: Strictness
) -> tuple[Approach, Retry]:
    problem = posed.problem
    (field, region, t, y), (ceilings, following) = problem, strictness
    layout, fastest = field.layout, time_scale(field, t, y)
    atol, presumed = options.absolute_tolerance(problem, fastest, abs(y), ceilings)
    relative = jnp.maximum(_QUIET * options.rtol, layout.eps**0.75).astype(y.dtype)
    tail = jnp.minimum(_TAIL * options.rtol, _MAX_TAIL).astype(y.dtype)
    extent = 0 * y if region is None else jnp.nan_to_num(region.extent, posinf=0)
    accuracy = jnp.asarray(options.rtol, y.dtype)
    stillness = _Stillness(relative, atol, tail, accuracy, ULPS * layout.eps * extent)
    huge = float(jnp.finfo(y.dtype).max) ** 0.75

    def advance(now: Approach) -> Approach:
        # Under `vmap`, a member that has finished is still solved, so it gets no time.
        end = jnp.where(unfinished(now), huge, jnp.zeros_like(t))
        onwards = posed._replace(problem=problem._replace(y=now.y))
        last = Restart(
            now.transient.h.astype(t.dtype), now.history, jnp.asarray(False), None
        )
        segment, start = options.begin(onwards, end, atol, following, last)
        course = options.course(onwards, segment, timed=False)
        there, transient = settle(course, start, now.transient, stillness, now.patience)
        failure, time = diagnose(course, posed.rates, there, atol), now.t + there.t
        now = now._replace(
            t=time, y=there.y, transient=transient, failure=failure._replace(t=time)
        )
        if now.mode is not None and there.lock is not None:
            now = now._replace(mode=there.lock.mode)
        now = _confirm(now, problem, stillness, options)

        restless = (transient.steps >= options.max_steps) | (there.t >= huge)
        blown_up = largest(now.y) > huge**0.5
        restless = jnp.where(now.failure.failed, blown_up, restless)
        restless &= ~now.at_rest & ((time > 0) | ~now.failure.failed)
        speeds = transient.velocity / stillness(now.y)
        moving = jnp.argmax(jnp.abs(jnp.where(blown_up, now.y, speeds)))
        return now._replace(
            history=there.populations.history if there.populations else now.history,
            patience=2 * transient.quiet_steps,
            result=choose(restless, dfx.RESULTS.successful, to_result(there.status)),
            failure=choose(
                restless, Failure.of(Reason.RESTLESS, time, moving), now.failure
            ),
        )

    failure = Failure.of(Reason.NONE, t)
    if field.structure.timed:
        timed = depends_on_time(field.written, t, y)
        failure = failure.or_else(
            any_of(timed), Failure.of(Reason.TIMED, t, jnp.argmax(timed))
        )
    unfinished = lambda now: ~now.at_rest & ~now.failure.failed
    transient = Transient.starting_at(y, _FIRST_STEP * fastest)
    flags = jnp.int32(_PATIENCE), jnp.asarray(False), dfx.RESULTS.successful
    switched = problem.with_switches().field
    mode = switched.modes.own(t, y) if switched.slides else None
    start = Approach(t, y, transient, History.empty(y), *flags, failure, mode)
    end = lax.while_loop(unfinished, advance, start)
    peaks = Peaks.starting_at(end.transient.peaks)
    return end, strictness.review(peaks, presumed, end.failure)
