"""What becomes of a bad step: the controller rejects it, or it is divided here."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ._attempt import Attempt, Problem, attempt
from ._division import Crossing, divide, worth_retrying
from ._interpolation import Knots
from ._preflight import SAFE_FRACTION
from ._status import OK, UNSURE, status_if


def count_parts(length: Array, limit: Array) -> Array:
    """How many equal parts make a step safe."""
    count = jnp.ceil(lax.stop_gradient(length) / (SAFE_FRACTION * limit))
    return jnp.where(length >= limit, count, 1).astype(limit.dtype)


def _without_pivoting(problem: Problem, **options: float) -> Problem:
    factorise = dataclasses.replace(problem.scheme.factorise, pivot=False, **options)
    return problem._replace(scheme=problem.scheme._replace(factorise=factorise))


def rejectable_step(
    problem: Problem, t: Array, h: Array, y: Array, status: Array
) -> Attempt:
    """A step that the controller will retry, if its error is infinite."""
    # A shorter step needs no pivoting, and error control needs fewer digits.
    problem = _without_pivoting(
        problem, max_growth=problem.scheme.field.layout.eps ** (-1 / 3)
    )
    out = attempt(problem, t, h, y, estimate=True, share=0)
    assert out.error is not None
    # A failure ends the solve only if the controller accepts the step.
    precision = jnp.finfo(t.dtype)
    shortest = 4 * precision.eps * jnp.abs(t) + float(precision.tiny) ** 0.75
    hopeless = (status != OK) | ((out.status != OK) & (jnp.abs(h) <= shortest))
    return out._replace(
        y1=jnp.where(hopeless, y, out.y1),
        status=status_if(status != OK, status, out.status),
        error=jnp.where(hopeless, 0, out.error),
    )


def binding_step(
    problem: Problem,
    t: Array,
    h: Array,
    y: Array,
    status: Array,
    parts: Array,
    max_attempts: int,
    estimate: bool,
) -> tuple[Attempt, Knots]:
    """A step that will be kept whatever it returns, taken in at least `parts` parts."""
    alive = status == OK

    # Nearly every step is whole, needs no pivoting and lands well inside the domain.
    hasty = _without_pivoting(problem)._replace(hasty=True)
    whole = jnp.where(alive & (parts == 1), h, 0)
    first = attempt(hasty, t, whole, y, estimate, share=1)

    unsure = first.status == UNSURE
    failed = (first.status != OK) & ~unsure
    redo = alive & (
        (parts > 1) | unsure | (failed & worth_retrying(problem, first.status))
    )
    first_size = jnp.where(failed & (parts == 1), 0.5, 1)
    y1, outcome, knots = divide(
        Crossing(problem, t, h, y, jnp.where(redo, parts, 0), first_size, max_attempts)
    )
    out = Attempt(
        y1=jnp.where(redo, y1, first.y1),
        status=status_if(alive, status_if(redo, outcome, first.status), status),
        controls=first.controls,
        error=None if first.error is None else jnp.where(redo, jnp.inf, first.error),
    )
    return out, knots
