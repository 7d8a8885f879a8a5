"""Tolerances for fixed steps, which have no controller to judge their error."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._core.reductions import any_of, largest
from .._core.rounding import NEGLIGIBLE, underflow
from .._core.status import INACCURATE
from .._guard.following import Populations
from .._guard.trial import Trial
from .pulses import first_unseen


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
