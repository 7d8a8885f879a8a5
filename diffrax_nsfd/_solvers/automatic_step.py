"""The fixed step that `ClampedStepSize` picks with `dt0=None`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._model.problem import Problem
from .base import AbstractGuardedSolver
from .guarded import Guarded

# Steps in h̄, in the span and in the fastest time scale. Together they
# keep the error of the ready models below 1%.
_STEPS_PER_BOUND, _STEPS_PER_SPAN, _STEPS_PER_TIME_SCALE = 16, 128, 10
# The part of `max_steps` that it may use, and Diffrax's default for that.
_STEP_BUDGET, _DEFAULT_MAX_STEPS = 0.75, 4096
# The first half of these lets the slower modes die away.
_POWER_ITERATIONS = 8


def _spectral_radius(problem: Problem) -> Array:
    """That of the Jacobian at the start, roughly."""
    field, _, t, y = lax.stop_gradient(problem)
    if field.structure.has_jacobian:
        _, J = jax.linearize(lambda y: field.f(t, y), y)
    else:
        change = field.layout.eps**0.5 * jnp.where(y.any(), jnp.max(jnp.abs(y)), 1)
        J = lambda v: (field.f(t, y + change * v) - field.f(t, y)) / change

    def power_step(v: Array, _: None) -> tuple[Array, Array]:
        size = jnp.linalg.norm(image := J(v))
        return image / jnp.where(size > 0, size, 1), size

    start = jnp.cos(jnp.arange(y.size, dtype=y.dtype))
    growth = lax.scan(power_step, start, length=_POWER_ITERATIONS)[1]
    return jnp.exp(jnp.mean(jnp.log(growth[_POWER_ITERATIONS // 2 :])))


def automatic_step(
    problem: Problem, limit: Array, span: Array, solver: Any, max_steps: int | None
) -> Array:
    """A small part of the fastest time scale, of h̄, and of the span."""
    time_scale = 1 / _spectral_radius(problem)
    step = jnp.minimum(limit / _STEPS_PER_BOUND, span / _STEPS_PER_SPAN)
    step = jnp.fmin(step, time_scale / _STEPS_PER_TIME_SCALE)
    budget = _STEP_BUDGET * (max_steps or _DEFAULT_MAX_STEPS)
    affordable = jnp.where(jnp.isfinite(span), span / budget, 0)
    unguarded = isinstance(solver, Guarded) and problem.region is None
    if unguarded or not isinstance(solver, AbstractGuardedSolver):
        # Only our solvers check a step that was lengthened to fit `max_steps`.
        affordable = jnp.fmin(affordable, time_scale)
    return jnp.where(jnp.isfinite(step), jnp.maximum(step, affordable), 1)
