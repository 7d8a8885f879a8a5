"""Crossing a step that cannot be taken whole, in substeps that can."""

import functools as ft
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._core.private import while_loop
from .._core.promotion import standard_promotion
from .._core.rounding import NEGLIGIBLE
from .._core.status import INACCURATE, NO_ROOT, OK, OUTSIDE, STALLED, status_if
from .._guard.interpolation import Knots
from .._guard.proposal import AbstractMethod
from .._guard.trial import Outcome, Trial
from .._problem.region import Region
from .accuracy import Accuracy, check_pulses
from .derivative_rules import conditional_loop, mask_failed_derivative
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


class Subdivision(NamedTuple):
    """How to redo a step."""

    method: AbstractMethod  # Few steps need it, so it may be slower and surer.
    parts: Array  # How many equal parts to start from. With none, nothing is done.
    max_attempts: int
    inner_controls: int = 0  # Those of the interpolant. With none it is the chord.


class Subdivided(NamedTuple):
    y1: Array  # As far as it got.
    status: Array
    knots: Knots


class _Progress(NamedTuple):
    y: Array
    ruler: Ruler
    last_failure: Array
    stuck: Array
    knots: Knots


def worth_retrying(region: Region | None, status: Array) -> Array:
    """Whether a shorter step should be tried after this failure.

    With no domain, a singular step is reported as it is, since no guarantee asks us to
    change the user's grid.
    """
    too_long = (status == NO_ROOT) | (status == STALLED) | (status == INACCURATE)
    return too_long if region is None else too_long | region.enforced


def attempt(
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


def take_substeps(
    subdivision: Subdivision,
    region: Region | None,
    t: Array,
    h: Array,
    y0: Array,
    accuracy: Accuracy | None,
    first_fraction: Array,
) -> Subdivided:
    """Takes equal parts, halving any substep that fails and doubling back after."""
    inputs = (subdivision, region, t, h, y0, accuracy, first_fraction)
    forward = subdivision.method.field.structure.forward_differentiable
    return conditional_loop(_loop, subdivision.parts > 0, inputs, forward)


# Derivative rules ask for this several times, and jitting it traces it once.
@eqx.filter_jit
@standard_promotion()
def _loop(inputs: tuple, reverse_mode: bool) -> Subdivided:
    subdivision, region, t, h, y0, accuracy, first_fraction = inputs
    method, parts, max_attempts, inner_controls = subdivision
    curved = inner_controls > 0
    # In forward mode, discarding a failed attempt discards its NaN too.
    take = ft.partial(mask_failed_derivative, attempt) if reverse_mode else attempt

    def advance(now: _Progress) -> _Progress:
        ruler = now.ruler
        start = t + h * ruler.position.astype(h.dtype)
        length = h * ruler.length.astype(h.dtype)
        options = accuracy, ruler, curved
        y, status, controls, *_ = take(method, region, start, length, now.y, *options)
        ok = status == OK
        ahead = ruler.after(ok)
        too_short = ahead.fraction < ruler.smallest
        return _Progress(
            y=y,
            ruler=ahead,
            last_failure=status_if(ok, now.last_failure, status),
            stuck=~ok & (too_short | ~worth_retrying(region, status)),
            knots=now.knots.record(ahead.position, y, controls, ok),
        )

    start = _Progress(
        y=y0,
        ruler=Ruler.of(parts, first_fraction.astype(y0.dtype)),
        last_failure=jnp.int32(OUTSIDE),
        stuck=jnp.asarray(False),
        knots=Knots.starting_at(y0, inner_controls),
    )
    end = while_loop(
        lambda now: ~now.ruler.finished & ~now.stuck,
        advance,
        start,
        max_steps=max_attempts,
        kind="bounded" if reverse_mode else "lax",
    )
    return Subdivided(
        end.y, status_if(end.ruler.finished, OK, end.last_failure), end.knots
    )
