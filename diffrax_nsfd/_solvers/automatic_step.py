"""The fixed step that `ClampedStepSize` picks with `dt0=None`."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._problem.problem import Problem
from .._problem.spectrum import spectral_radius
from .base import AbstractGuardedSolver
from .guarded import Guarded

# Steps in h̄, in the span and in the fastest time scale. Together they
# keep the error of the ready models below 1%.
_STEPS_PER_BOUND, _STEPS_PER_SPAN, _STEPS_PER_TIME_SCALE = 16, 128, 10
# The part of `max_steps` that it may use, and Diffrax's default for that.
_STEP_BUDGET, _DEFAULT_MAX_STEPS = 0.75, 4096
# The step need only be within a factor of two or so.
_POWER_ITERATIONS = 8


def automatic_step(
    problem: Problem, limit: Array, span: Array, solver: Any, max_steps: int | None
) -> Array:
    """A small part of the fastest time scale, of h̄, and of the span."""
    field, _, t, y = problem
    time_scale = 1 / spectral_radius(field, t, y, _POWER_ITERATIONS)
    step = jnp.minimum(limit / _STEPS_PER_BOUND, span / _STEPS_PER_SPAN)
    step = jnp.fmin(step, time_scale / _STEPS_PER_TIME_SCALE)
    budget = _STEP_BUDGET * (max_steps or _DEFAULT_MAX_STEPS)
    affordable = jnp.where(jnp.isfinite(span), span / budget, 0)
    unguarded = isinstance(solver, Guarded) and problem.region is None
    if unguarded or not isinstance(solver, AbstractGuardedSolver):
        # Only our solvers check a step that was lengthened to fit `max_steps`.
        affordable = jnp.fmin(affordable, time_scale)
    return jnp.where(jnp.isfinite(step), jnp.maximum(step, affordable), 1)
