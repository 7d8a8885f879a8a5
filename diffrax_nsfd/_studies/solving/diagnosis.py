"""Works out why a solve failed, from where it stopped."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core.failures import Failure, Reason
from ..._core.instants import shortest_step
from ..._core.reductions import any_of
from ..._core.rounding import ULPS
from ..._core.status import ABSORBED, INACCURATE, OK, OUTSIDE, TOO_STIFF
from ..._core.trees import choose
from ..._guard.carried_error import spoilage
from ..._loop.pieces import Course, Progress
from ..._problem.preflight import Rates
from ..._problem.region import Region

# A state chatters if it crosses a threshold in more than this share of the attempts.
_CHATTER = 1 / 50


def _rates_at(course: Course, now: Progress) -> Array:
    return course.field.sample_written(now.t + shortest_step(now.t), now.y)


def _time_to_zero(region: Region, y: Array, f: Array) -> Array:
    return jnp.where(region.unsigned(f < 0), y / -f, jnp.inf)


def run_out(course: Course, now: Progress) -> Bool[Array, " states"]:
    """The states that stopped a solve, as the model would take them past zero."""
    assert course.region is not None
    to_zero = _time_to_zero(course.region, now.y, _rates_at(course, now))
    return (
        (now.status == OUTSIDE)
        & (now.y >= 0)
        & (to_zero <= ULPS * shortest_step(now.t))
    )


def diagnose(course: Course, constants: Rates, now: Progress, atol: Array) -> Failure:
    field, region, t, y, status = course.field, course.region, now.t, now.y, now.status
    f = _rates_at(course, now)
    rates = jnp.hstack([jnp.zeros(0), *(values for _, values in constants)])
    fastest = jnp.argmax(jnp.abs(f) / (jnp.abs(y) + atol))

    def of_states(reason: Reason, found: Array) -> tuple[Array, Failure]:
        return any_of(found), Failure.of(reason, t, jnp.argmax(found))

    def of_entries(reason: Reason, found: Array) -> list[tuple[Array, Failure]]:
        first = jnp.argmax(found) if found.size else 0
        return [(any_of(found), Failure.of(reason, t, entry=first))]

    suspects = [of_states(Reason.NONFINITE_STATE, ~jnp.isfinite(y))]
    if region is not None:
        suspects += [of_states(Reason.NEGATIVE_START, region.unsigned(y < 0))]
        if (above := region.above(y)) is not None:
            suspects += [of_states(Reason.HIGH_START, above)]
        suspects += of_entries(Reason.OVERFULL_START, region.overfull(y))
    suspects += of_entries(Reason.RATE, ~(rates >= 0) | jnp.isinf(rates))
    suspects += [of_states(Reason.NONFINITE_FIELD, ~jnp.isfinite(f))]
    if now.lock is not None:
        chatter = (status == TOO_STIFF) & (now.lock.crossed > _CHATTER * now.spent)
        suspects += [(chatter, Failure.of(Reason.CHATTER, t))]
    suspects += [(status == TOO_STIFF, Failure.of(Reason.STEPS, t, fastest))]
    suspects += [(status == ABSORBED, Failure.of(Reason.ABSORBED, t))]
    if (populations := now.populations) is not None:
        spoilt = spoilage(populations, y, atol, field.layout.eps)
        # This is the state before the step that failed, so it may fall a little short.
        lost = (status == INACCURATE) & any_of(spoilt > 0.1)
        suspects += [(lost, Failure.of(Reason.LOST_POPULATION, t, jnp.argmax(spoilt)))]
    if region is not None:
        # The edge of the domain that the solution would reach first is at fault.
        to_zero = _time_to_zero(region, y, f)
        gains, room = region.totals(f), region.bounds - region.totals(y)
        real = gains > region.cap_tolerance * region.totals(jnp.abs(f))
        to_full = jnp.append(jnp.where(real, room / gains, jnp.inf), jnp.inf)
        cap = jnp.argmin(to_full)
        members = jnp.vstack([region.weights, jnp.ones_like(f)])[cap]
        leak = choose(
            to_zero.min() <= to_full.min(),
            Failure.of(Reason.LEAKING_STATE, t, jnp.argmin(to_zero)),
            Failure.of(Reason.LEAKING_CAP, t, jnp.argmax(members * f), cap),
        )
        soonest = jnp.minimum(to_zero.min(), to_full.min())
        if region.upper is not None:
            to_upper = jnp.where(f > 0, (region.upper - y) / f, jnp.inf)
            high = Failure.of(Reason.LEAKING_UPPER, t, jnp.argmin(to_upper))
            leak = choose(to_upper.min() < soonest, high, leak)
            soonest = jnp.minimum(soonest, to_upper.min())
        suspects += [((status == OUTSIDE) & jnp.isfinite(soonest), leak)]

    failed = (status != OK) | any_of(~jnp.isfinite(y))
    failure = Failure.of(Reason.NONE, t, fastest)
    for found, suspect in [*suspects, (True, Failure.of(Reason.STUCK, t, fastest))]:
        failure = failure.or_else(failed & found, suspect)
    return failure
