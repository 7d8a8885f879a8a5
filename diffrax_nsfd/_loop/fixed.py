"""The checks on a step that no controller will judge, and on each part of one."""

import jax.numpy as jnp
from jaxtyping import Array

from .._core.rounding import NEGLIGIBLE
from .._core.status import INACCURATE, NO_ROOT, OK, STALLED, status_if
from .._guard.carried_error import TakenStep, carry_error
from .._guard.following import Populations
from .._guard.proposal import AbstractMethod
from .._guard.trial import Outcome, Trial
from .._problem.region import Region
from .accuracy import Accuracy, Tolerance, check_pulses
from .ruler import Ruler

# These are fractions of a part. A step that takes a state below zero is usually cured
# by three halvings. If an empty state is still below zero after that, the cause is
# taken to be rounding in terms that cancel, and it is set to zero.
_EMPTY_NORMWISE_BELOW = 1 / 8
# After sixteen halvings the same is assumed of any state. A step this short may also be
# an Euler step to where a state runs out, with no loss of accuracy.
VERY_SHORT = 2.0**-16
# A relative error that forty halvings have not cured comes from a kink, or from a state
# that starts empty, and no longer from the length of the step.
_ACCURATE_BELOW = 2.0**-40


def worth_retrying(region: Region | None, status: Array) -> Array:
    """Whether a shorter step should be tried after this failure.

    With no domain, a singular step is reported as it is, since no guarantee asks us to
    change the user's grid.
    """
    too_long = (status == NO_ROOT) | (status == STALLED) | (status == INACCURATE)
    return too_long if region is None else too_long | region.enforced


def attempt_part(
    method: AbstractMethod,
    region: Region | None,
    t: Array,
    h: Array,
    y0: Array,
    accuracy: Accuracy | None,
    ruler: Ruler,
    curved: bool,
) -> Outcome:
    fraction, smallest = ruler.fraction, ruler.smallest
    short = fraction < VERY_SHORT
    trial = Trial(method, region, t, h, y0, may_empty=short)
    empty = y0 <= NEGLIGIBLE * jnp.max(jnp.abs(y0))
    trial.check_domain_to_rounding(short | (empty & (fraction < _EMPTY_NORMWISE_BELOW)))
    can_halve = fraction >= jnp.maximum(_ACCURATE_BELOW, 2 * smallest)
    check_pulses(trial, halved=fraction < 1, among=can_halve)
    if accuracy is not None:
        trial.fail_if(can_halve & accuracy.missed_by(trial), INACCURATE)
    return trial.outcome_with_estimate() if curved else trial.outcome()


def attempt_whole(
    method: AbstractMethod,
    region: Region | None,
    t: Array,
    h: Array,
    y0: Array,
    accuracy: Accuracy | None,
    estimate: bool,
) -> Outcome:
    """Nearly every step lands well inside the domain, so the check is a cheap one."""
    trial = Trial(method, region, t, h, y0)
    if accuracy is not None:
        trial.fail_if(accuracy.missed_by(trial), INACCURATE)
    check_pulses(trial, halved=False)
    trial.check_domain_exactly()
    return trial.outcome_with_estimate() if estimate else trial.outcome()


def follow_fixed(
    out: Outcome,
    method: AbstractMethod,
    region: Region | None,
    t: Array,
    h: Array,
    y0: Array,
    populations: Populations | None,
    tolerance: Tolerance | None,
) -> Outcome:
    """Fails a step, whole or divided, in which a population turns out to be lost."""
    if populations is None:
        return out
    ok, excess = out.status == OK, jnp.zeros_like(y0)
    y1 = jnp.where(ok, out.y1, y0)
    # A step that is held to no tolerance is as accurate below the floor as above it.
    if tolerance is not None and out.error is not None:
        # A step that was divided has no estimate, but its parts resolve any growth.
        error = jnp.where(jnp.isinf(out.error), y0 - y1, out.error)
        excess = jnp.where(error > tolerance.of_population * jnp.abs(y1), error, 0)
    step = TakenStep(t, h, y0, y1, excess, region is not None, jnp.asarray(False))
    populations, lost, _ = carry_error(populations, method, step, jnp.inf)
    status = status_if(ok & lost, INACCURATE, out.status)
    return out._replace(status=status, populations=populations)
