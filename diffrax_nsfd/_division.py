"""Crossing a step that cannot be taken whole, in parts that can."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ._attempt import Problem, attempt
from ._derivatives import seldom
from ._interpolation import Knots
from ._private import while_loop
from ._status import NO_ROOT, OK, OUTSIDE, STALLED, status_if


class Crossing(NamedTuple):
    problem: Problem
    t: Array
    h: Array
    y0: Array
    parts: Array  # Zero if the step is not to be divided.
    first_size: Array  # The share of its first part to try first.
    max_attempts: int


class _Progress(NamedTuple):
    y: Array
    # The position is `part + offset`. Offsets and sizes are dyadic, and so exact.
    part: Array
    offset: Array
    size: Array
    last_failure: Array
    stuck: Array
    knots: Knots


def worth_retrying(problem: Problem, status: Array) -> Array:
    """Without a domain to keep to, a singular step is the scheme's honest answer."""
    guarded = problem.enforce & (problem.region is not None)
    return guarded | (status == NO_ROOT) | (status == STALLED)


def divide(crossing: Crossing) -> tuple[Array, Array, Knots]:
    """Takes equal parts, halving any that fails and doubling back after.

    Returns the final state, a status, and knots for dense output.
    """
    return seldom(_cross, crossing.parts > 0, crossing)


# Derivative rules ask for this several times, and jitting it traces it once.
@eqx.filter_jit
def _cross(crossing: Crossing, reversible: bool) -> tuple[Array, Array, Knots]:
    problem, t, h, y0, parts, first_size, max_attempts = crossing
    slots = jnp.arange(9 if y0.size <= 4096 else 5, dtype=y0.dtype)
    count = jnp.maximum(parts, 1)

    def advance(now: _Progress) -> _Progress:
        start = t + h * ((now.part + now.offset) / count).astype(h.dtype)
        length = h * (now.size / count).astype(h.dtype)
        y, status, _, _ = attempt(
            problem, start, length, now.y, False, now.size, shield=reversible
        )
        ok = status == OK
        offset = now.offset + jnp.where(ok, now.size, 0)
        aligned = jnp.floor(offset / (2 * now.size)) * (2 * now.size) == offset
        grown = jnp.where(aligned, jnp.minimum(2 * now.size, 1), now.size)
        size = jnp.where(ok, grown, now.size / 2)
        too_small = (size < 2.0**-60) | (size < offset * jnp.finfo(y0.dtype).eps)

        # Each slot ends up with the last point at or before its share of the step.
        reached = (now.part + offset) / count
        overwrite = ok & (slots >= reached * (len(slots) - 1) - 1e-3) & (slots > 0)
        return _Progress(
            y=y,
            part=now.part + (offset == 1).astype(y0.dtype),
            offset=jnp.where(offset == 1, 0, offset),
            size=size,
            last_failure=status_if(ok, now.last_failure, status),
            stuck=~ok & (too_small | ~worth_retrying(problem, status)),
            knots=Knots(
                jnp.where(overwrite, reached, now.knots.fractions),
                jnp.where(overwrite[:, None], y, now.knots.states),
            ),
        )

    zero = jnp.zeros((), y0.dtype)
    start = _Progress(
        y=y0,
        part=zero,
        offset=zero,
        size=first_size.astype(y0.dtype),
        last_failure=jnp.int32(OUTSIDE),
        stuck=jnp.asarray(False),
        knots=Knots(jnp.zeros_like(slots), jnp.tile(y0, (len(slots), 1))),
    )
    end = while_loop(
        lambda now: (now.part < parts) & ~now.stuck,
        advance,
        start,
        max_steps=max_attempts,
        kind="bounded" if reversible else "lax",
    )
    return end.y, status_if(end.part < parts, end.last_failure), end.knots
