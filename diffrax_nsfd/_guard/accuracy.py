"""Tolerances for fixed steps that nothing else vouches for."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .populations import Populations
from .trial import Trial


class Tolerance(NamedTuple):
    of_state: float
    of_largest: float
    of_population: float


# An error of 2% means that a step has jumped the onset of stiffness or damped a growing
# mode. Below that, accuracy is for the user's `dt0` to set.
GROSS = Tolerance(of_state=0, of_largest=1 / 50, of_population=1 / 50)
# For a step that the user did not choose: about twice the error of order 2 over a tenth
# of a time scale, in each state down to a hundredth of the largest.
AUTOMATIC = Tolerance(of_state=2e-4, of_largest=2e-6, of_population=2e-4)


class Accuracy(NamedTuple):
    tolerance: Tolerance
    populations: Populations | None

    def missed_by(self, trial: Trial) -> Array:
        of_state, of_largest, of_population = self.tolerance
        size = jnp.maximum(jnp.abs(trial.y0), jnp.abs(trial.y1))
        # Errors this close to underflow are rounding.
        allowed = of_state * size + of_largest * jnp.max(size)
        allowed += jnp.finfo(size.dtype).tiny / trial.eps
        missed = jnp.any(trial.estimate.error > allowed)
        if self.populations is not None:
            missed |= self.populations.error_ratio(trial, of_population) > 1
        return missed
