"""Solves towards an equilibrium, and goes on until Newton's method confirms one."""

import functools as ft
from typing import NamedTuple

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._core.reductions import any_of, largest
from ..._core.status import to_result
from ..._core.trees import choose
from ..._guard.following import History
from ..._linear.choice import linear_solver_of
from ..._loop.failures import Failure, Reason
from ..._loop.retries import Retry, with_retries
from ..._methods.equilibria.invasion import after_long_step
from ..._methods.equilibria.newton import Leeway, refine
from ..._methods.equilibria.probes import probe_between
from ..._problem.problem import Problem
from ..._problem.spectrum import time_scale
from ..._program.autonomy import depends_on_time
from ..solving.diagnosis import diagnose
from ..solving.options import Handover, Options, Posed, pose
from ..solving.strictness import Following, Strictness
from ..solving.tolerances import Peaks
from .settling import Journey, settle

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

    def __call__(self, y: Array) -> Array:
        return self.rtol * jnp.abs(y) + self.atol


class Approach(NamedTuple):
    t: Array
    y: Array
    journey: Journey
    history: History
    patience: Array
    at_rest: Array
    result: dfx.RESULTS
    failure: Failure

    @property
    def probe(self) -> Array:
        return probe_between(self.journey.mean, self.y)


def _confirm(
    now: Approach, problem: Problem, stillness: _Stillness, options: Options
) -> Approach:
    """Refines the state if it is at rest, and otherwise leaves it to be solved on."""
    (field, region, t, _), method = problem, linear_solver_of(options.guarded)
    reach, noise = _REACH * stillness(now.y), options.rtol * jnp.abs(now.y)
    leeway = Leeway(reach, noise.astype(reach.dtype), stillness.atol)
    y, at_rest, fastest, unseen = refine(field, method, t, now.y, now.journey.h, leeway)
    # Growth without bound must not pass for rest. See `_SWAMPED`.
    swamped = at_rest & (now.journey.climb <= _SWAMPED * unseen)
    swamped &= jnp.abs(now.y) >= now.journey.height
    failure = Failure.of(Reason.RESTLESS, now.t, jnp.argmax(swamped))
    now = now._replace(failure=now.failure.or_else(any_of(swamped), failure))
    at_rest &= ~any_of(swamped)
    if region is not None:
        at_rest &= ~any_of(region.unsigned(y < 0))
        y = region.project(y, y)

    extinct = at_rest & (y == 0) & (now.journey.mean > 0) & ~now.journey.gone_negative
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
    (field, _, t, y), (ceilings, following) = problem, strictness
    layout, fastest = field.layout, time_scale(field, t, y)
    atol, presumed = options.absolute_tolerance(problem, fastest, abs(y), ceilings)
    relative = jnp.maximum(_QUIET * options.rtol, layout.eps**0.75).astype(y.dtype)
    stillness, huge = _Stillness(relative, atol), float(jnp.finfo(y.dtype).max) ** 0.75

    def advance(now: Approach) -> Approach:
        # Under `vmap`, a member that has finished is still solved, so it gets no time.
        end = jnp.where(unfinished(now), huge, jnp.zeros_like(t))
        onwards = posed._replace(problem=problem._replace(y=now.y))
        last = Handover(
            now.journey.h.astype(t.dtype), now.history, jnp.asarray(False), None
        )
        stretch, start = options.begin(onwards, end, atol, following, last)
        course = options.course(onwards, stretch, timed=False)
        there, journey = settle(course, start, now.journey, stillness, now.patience)
        failure, time = diagnose(course, posed.rates, there, atol), now.t + there.t
        now = now._replace(
            t=time, y=there.y, journey=journey, failure=failure._replace(t=time)
        )
        now = _confirm(now, problem, stillness, options)

        restless = (journey.steps >= options.max_steps) | (there.t >= huge)
        blown_up = largest(now.y) > huge**0.5
        restless = jnp.where(now.failure.failed, blown_up, restless)
        restless &= ~now.at_rest & (time > 0)
        speeds = journey.velocity / stillness(now.y)
        moving = jnp.argmax(jnp.abs(jnp.where(blown_up, now.y, speeds)))
        return now._replace(
            history=there.populations.history if there.populations else now.history,
            patience=2 * journey.quiet_steps,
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
    journey = Journey.starting_at(y, _FIRST_STEP * fastest)
    flags = jnp.int32(_PATIENCE), jnp.asarray(False), dfx.RESULTS.successful
    start = Approach(t, y, journey, History.empty(y), *flags, failure)
    end = lax.while_loop(unfinished, advance, start)
    peaks = Peaks.starting_at(end.journey.peaks)
    return end, strictness.review(peaks, presumed, end.failure)
