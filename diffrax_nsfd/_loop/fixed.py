"""The checks on a step that no controller will judge, and on each part of one."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._core.reductions import any_of, largest
from .._core.rounding import NEGLIGIBLE, underflow
from .._core.status import INACCURATE, NO_ROOT, OK, STALLED, status_if
from .._guard.carried_error import TakenStep, carry_error
from .._guard.following import Populations
from .._guard.proposal import AbstractMethod
from .._guard.trial import Outcome, Trial
from .._problem.region import Region
from .pulses import first_unseen

# Less than this is lost in the rounding of the part's length, even in float64.
_SMALLEST_FRACTION = 2.0**-60


class Subdivision(NamedTuple):
    """Offsets and fractions are of one part. They are dyadic, and so exact."""

    parts: Array
    part: Array
    offset: Array
    fraction: Array  # The length of the next substep.

    @classmethod
    def of(cls, parts: Array, fraction: Array) -> "Subdivision":
        zero = jnp.zeros_like(fraction)
        return cls(parts.astype(fraction.dtype), zero, zero, fraction)

    @property
    def finished(self) -> Array:
        return self.part >= self.parts

    @property
    def position(self) -> Array:
        """As a fraction of the whole stretch, as is `length`."""
        return (self.part + self.offset) / jnp.maximum(self.parts, 1)

    @property
    def length(self) -> Array:
        return self.fraction / jnp.maximum(self.parts, 1)

    @property
    def smallest(self) -> Array:
        """The least fraction that would still move the position."""
        eps = jnp.finfo(self.offset.dtype).eps
        return jnp.maximum(_SMALLEST_FRACTION, self.offset * eps)

    def after(self, ok: Array) -> "Subdivision":
        """A substep that failed is halved, and the length doubles back afterwards."""
        offset = self.offset + jnp.where(ok, self.fraction, 0)
        doubled = 2 * self.fraction
        aligned = jnp.floor(offset / doubled) * doubled == offset
        grown = jnp.where(aligned, jnp.minimum(doubled, 1), self.fraction)
        return Subdivision(
            self.parts,
            self.part + (offset == 1).astype(offset.dtype),
            jnp.where(offset == 1, 0, offset),
            jnp.where(ok, grown, self.fraction / 2),
        )


class Tolerance(NamedTuple):
    of_state: float
    of_largest: float
    of_population: float


# How accurate a fixed step is, is the user's choice through `dt0`. But an error of 2%
# in one step means that it has jumped the onset of stiffness or damped a growing mode,
# so such a step is divided.
GROSS = Tolerance(of_state=0, of_largest=1 / 50, of_population=1 / 50)
# For a step that the user did not choose: about twice the error of order 2 over a tenth
# of a time scale, in each state down to a hundredth of the largest.
AUTOMATIC = Tolerance(of_state=2e-4, of_largest=2e-6, of_population=2e-4)
# For a method that is as accurate as `dt0` makes it, unless it finds itself unstable.
STABLE = Tolerance(math.inf, math.inf, math.inf)


class Accuracy(NamedTuple):
    tolerance: Tolerance
    populations: Populations | None

    def missed_by(self, trial: Trial) -> Array:
        unstable = trial.proposal.unstable
        missed = jnp.asarray(False) if unstable is None else unstable()
        if self.tolerance == STABLE:
            return missed
        of_state, of_largest, of_population = self.tolerance
        size = jnp.maximum(jnp.abs(trial.y0), jnp.abs(trial.y1))
        # Errors this close to underflow are rounding.
        allowed = of_state * size + of_largest * largest(size)
        allowed += underflow(size, trial.eps)
        missed |= any_of(trial.estimate.error > allowed)
        if self.populations is not None:
            missed |= self.populations.error_ratio(trial, of_population) > 1
        return missed


def check_pulses(
    trial: Trial, halved: Array | bool, among: Array | bool = True
) -> None:
    """Fails a step that misses a pulse, however long the user chose it to be."""
    size = jnp.maximum(jnp.abs(trial.y0), jnp.abs(trial.y1))
    allowed = AUTOMATIC.of_population * size + NEGLIGIBLE * largest(size)
    inputs = (trial.y0 + trial.y1) / 2, allowed + underflow(size, trial.eps), halved
    if (unseen := first_unseen(trial.field, trial.t, trial.h, *inputs)) is not None:
        trial.fail_if(among & jnp.isfinite(unseen), INACCURATE)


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
    subdivision: Subdivision,
    curved: bool,
) -> Outcome:
    fraction, smallest = subdivision.fraction, subdivision.smallest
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
