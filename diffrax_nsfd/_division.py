"""Crossing a step that cannot be taken whole, in parts that can."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import diffrax as dfx
import jax.numpy as jnp
from jaxtyping import Array

from ._interpolation import Knots
from ._private import while_loop
from ._status import OK, OUTSIDE, status_if

LoopKind = Literal["lax", "checkpointed", "bounded"]


def loop_kind(adjoint: dfx.AbstractAdjoint | None) -> LoopKind:
    """The cheapest loop that this adjoint can differentiate."""
    if isinstance(adjoint, dfx.RecursiveCheckpointAdjoint):
        return "checkpointed"
    if isinstance(adjoint, (dfx.ForwardMode, dfx.ImplicitAdjoint, dfx.BacksolveAdjoint)):
        return "lax"
    return "bounded"


def no_knots(y: Array) -> Knots:
    count = 17 if y.size <= 4096 else 5
    return Knots(jnp.zeros(count, y.dtype), jnp.zeros((count, y.size), y.dtype))


class _Progress(NamedTuple):
    y: Array
    # The position is `part + offset`. Offsets and sizes are dyadic, and so exact.
    part: Array
    offset: Array
    size: Array
    last_failure: Array
    stuck: Array
    knots: Knots


def divide(
    attempt: Callable[[Array, Array, Array, Array], tuple[Array, Array]],
    may_retry: Callable[[Array], Array],
    y0: Array,
    parts: Array,
    first_size: Array,
    max_attempts: int,
    kind: LoopKind,
) -> tuple[Array, Array, Knots]:
    """Takes `parts` equal parts, halving any that fails and doubling back after.

    `attempt(start, length, y, halved_often)` returns the next state and a status, with
    `start` and `length` as fractions of the step. Returns the same for the whole step,
    and knots for dense output.
    """
    blank = no_knots(y0)
    slots = jnp.arange(len(blank.fractions), dtype=y0.dtype)

    def advance(now: _Progress) -> _Progress:
        count = jnp.maximum(parts, 1)
        start = (now.part + now.offset) / count
        y, status = attempt(start, now.size / count, now.y, now.size < 1 / 8)
        ok = status == OK
        offset = now.offset + jnp.where(ok, now.size, 0)
        aligned = jnp.floor(offset / (2 * now.size)) * (2 * now.size) == offset
        grown = jnp.where(aligned, jnp.minimum(2 * now.size, 1), now.size)
        size = jnp.where(ok, grown, now.size / 2)
        too_small = (size < 2.0**-60) | (size < offset * jnp.finfo(y0.dtype).eps)

        # Each slot ends up with the last point at or before its share of the step.
        reached = (now.part + offset) / count
        overwrite = ok & (slots >= reached * slots[-1] - 1e-3) & (slots > 0)
        knots = Knots(
            jnp.where(overwrite, reached, now.knots.fractions),
            jnp.where(overwrite[:, None], y, now.knots.states),
        )
        return _Progress(
            y=y,
            part=now.part + (offset == 1),
            offset=jnp.where(offset == 1, 0, offset),
            size=size,
            last_failure=status_if(ok, now.last_failure, status),
            stuck=~ok & (too_small | ~may_retry(status)),
            knots=knots,
        )

    zero = jnp.zeros((), y0.dtype)
    start = _Progress(
        y=y0,
        part=zero,
        offset=zero,
        size=first_size.astype(y0.dtype),
        last_failure=jnp.int32(OUTSIDE),
        stuck=jnp.asarray(False),
        knots=blank._replace(states=blank.states + y0),
    )
    end = while_loop(
        lambda now: (now.part < parts) & ~now.stuck,
        advance,
        start,
        max_steps=max_attempts,
        kind=kind,
        checkpoints=16 if kind == "checkpointed" else None,
    )
    return end.y, status_if(end.part < parts, end.last_failure), end.knots
