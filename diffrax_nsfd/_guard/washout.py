"""Excuses the error in a small state that is being filled from others.

While a cascade fills from empty, each state grows as a high power of time. Following
that closely takes many short steps, and gains nothing, as later inflow swamps the
error. A population that grows by itself is different: it keeps its relative error for
good. The Jacobian tells the two apart.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.private import unvmap_any
from .._core.reductions import any_of, largest
from .._core.trees import choose_lazily
from .trial import Trial

# Growth or decay is slow on the scale of a step if its rate in h/2 J is below this.
RESOLVED = 0.05
# A step that multiplies a state by less than this makes too little error to excuse.
_STEEP = 1.2
# Feedback may explain at most this share of the rate at which the states are rising.
_FEEDBACK_SHARE = 1 / 3
# The inflow is counted on to go on for this many steps like the last.
_STEPS_AHEAD = 4
# It may stop sooner. So a step is allowed no more than this many times its usual error,
# nor more than this fraction of the state.
_MAX_DISCOUNT, _MAX_ERROR = 100, 0.1
# An error below this share of what is allowed does not hold the step back.
_LIMITING = 0.01


def discount_empty(trial: Trial, ratios: Array, empty: Array) -> Array:
    """The `ratios` of error to tolerance, less those of states that start `empty`.

    Such a state has the same relative error however short the step is.
    """
    feedback_below, diagonal = trial.proposal.feedback_below, trial.rounding.diagonal
    assert feedback_below is not None
    excused = empty & (jnp.abs(diagonal) <= RESOLVED)
    # A fast-decaying state may also dip below zero before its inflow gets going. The
    # guard puts it back, so it has no relative accuracy to keep.
    undershot = lax.stop_gradient(trial.y0 + trial.proposal.increment) < 0
    excused |= empty & undershot & (diagonal < 0)
    # But states that feed each other, as the exposed and the infectious do, can grow
    # although each by itself decays. A long step would miss that growth for good.
    matters = any_of(excused & (ratios > 1))
    slow = lambda: feedback_below(RESOLVED, empty & (ratios > 0))
    resolved = lax.cond(unvmap_any(matters), slow, lambda: ~matters)
    return jnp.where(excused & (resolved | ~matters), 0, ratios)


def discount_inflow(trial: Trial, ratios: Array, rtol: Array | float) -> Array:
    """The largest of the `ratios` of error to tolerance, less what will wash out."""
    grows_slower, strict = trial.proposal.grows_slower, largest(ratios)
    # A jump could cut the inflow off at any moment.
    field = trial.field
    jumps = field.switches is not None and not field.modes.switches.each("kink").all()
    if grows_slower is None or not trial.adaptive or jumps:
        return strict
    y0, y1 = lax.stop_gradient((trial.y0, trial.y1))
    steep = (y0 >= 0) & (y1 > _STEEP * y0)
    growth = jnp.where(steep, y1 / y0, 1)
    most = jnp.clip(_MAX_ERROR / rtol, 1, _MAX_DISCOUNT)
    lenient = largest(ratios / jnp.minimum(growth**_STEPS_AHEAD, most))

    def by_inflow() -> Array:
        rises = jnp.minimum(jnp.log(growth), -math.log(trial.eps))
        return jnp.where(grows_slower(_FEEDBACK_SHARE * rises, steep), lenient, strict)

    worthwhile = (strict > _LIMITING) & (lenient < strict / 2)
    return choose_lazily(worthwhile, by_inflow, strict)
