"""Crossing a step that cannot be taken whole, in substeps that can."""

import functools as ft
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._core.private import while_loop
from .._core.status import NO_ROOT, OK, OUTSIDE, STALLED, status_if
from .._model.region import Region
from .derivatives import conditional_loop, mask_failed_derivative
from .interpolation import Knots
from .proposal import AbstractMethod
from .trial import Outcome, Trial

# These three are fractions of a part. A real undershoot is usually gone after three
# halvings, so one that remains is judged against the rounding of the largest state.
_NORMWISE_BELOW = 1 / 8
# An error that sixteen halvings have not cured comes from a kink or from a state that
# starts empty, and no longer from the length of the step.
_ACCURATE_BELOW = 2.0**-16
# Less than this is lost in the rounding of the part's length, even in float64.
_SMALLEST_FRACTION = 2.0**-60


class Subdivision(NamedTuple):
    """How to redo a step."""

    method: AbstractMethod  # Few steps need it, so it may be slower and surer.
    parts: Array  # How many equal parts to start from. With none, nothing is done.
    max_attempts: int


class _Progress(NamedTuple):
    y: Array
    # The position is `part + offset`. Offsets and fractions are dyadic, and so exact.
    part: Array
    offset: Array
    fraction: Array
    last_failure: Array
    stuck: Array
    knots: Knots


def worth_retrying(region: Region | None, status: Array) -> Array:
    """Without a domain to keep to, a singular step is the scheme's honest answer."""
    unconverged = (status == NO_ROOT) | (status == STALLED)
    return unconverged if region is None else unconverged | region.enforced


def _attempt(
    method: AbstractMethod,
    region: Region | None,
    t: Array,
    h: Array,
    y0: Array,
    fraction: Array,
) -> Outcome:
    trial = Trial(method, region, t, h, y0)
    if method.for_stiff_problems:
        trial.check_gross_error(applies=fraction > _ACCURATE_BELOW)
    trial.check_domain_to_rounding(normwise=fraction < _NORMWISE_BELOW)
    return trial.outcome()


def take_substeps(
    subdivision: Subdivision,
    region: Region | None,
    t: Array,
    h: Array,
    y0: Array,
    first_fraction: Array,
) -> tuple[Array, Array, Knots]:
    """Takes equal parts, halving any substep that fails and doubling back after.

    Returns the final state, a status, and knots for dense output.
    """
    inputs = (subdivision, region, t, h, y0, first_fraction)
    return conditional_loop(_loop, subdivision.parts > 0, inputs)


# Derivative rules ask for this several times, and jitting it traces it once.
@eqx.filter_jit
def _loop(inputs: tuple, reverse_mode: bool) -> tuple[Array, Array, Knots]:
    (method, parts, max_attempts), region, t, h, y0, first_fraction = inputs
    count = jnp.maximum(parts, 1)
    # In forward mode, discarding a failed attempt discards its NaN too.
    attempt = ft.partial(mask_failed_derivative, _attempt) if reverse_mode else _attempt

    def advance(now: _Progress) -> _Progress:
        start = t + h * ((now.part + now.offset) / count).astype(h.dtype)
        length = h * (now.fraction / count).astype(h.dtype)
        y, status, _, _ = attempt(method, region, start, length, now.y, now.fraction)
        ok = status == OK
        offset = now.offset + jnp.where(ok, now.fraction, 0)
        doubled = 2 * now.fraction
        aligned = jnp.floor(offset / doubled) * doubled == offset
        grown = jnp.where(aligned, jnp.minimum(doubled, 1), now.fraction)
        fraction = jnp.where(ok, grown, now.fraction / 2)
        smallest = jnp.maximum(_SMALLEST_FRACTION, offset * jnp.finfo(y0.dtype).eps)
        return _Progress(
            y=y,
            part=now.part + (offset == 1).astype(y0.dtype),
            offset=jnp.where(offset == 1, 0, offset),
            fraction=fraction,
            last_failure=status_if(ok, now.last_failure, status),
            stuck=~ok & ((fraction < smallest) | ~worth_retrying(region, status)),
            knots=now.knots.record((now.part + offset) / count, y, ok),
        )

    zero = jnp.zeros((), y0.dtype)
    start = _Progress(
        y=y0,
        part=zero,
        offset=zero,
        fraction=first_fraction.astype(y0.dtype),
        last_failure=jnp.int32(OUTSIDE),
        stuck=jnp.asarray(False),
        knots=Knots.starting_at(y0),
    )
    end = while_loop(
        lambda now: (now.part < parts) & ~now.stuck,
        advance,
        start,
        max_steps=max_attempts,
        kind="bounded" if reverse_mode else "lax",
    )
    return end.y, status_if(end.part < parts, end.last_failure), end.knots
