"""A step under error control. A bad one is handed back for the controller to reject."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.instants import NEAR_SHORTEST, shortest_step
from .._core.reductions import any_of
from .._core.status import ABSORBED, INACCURATE, OK, status_if
from .._core.trees import choose_lazily
from .._guard.carried_error import TakenStep, carry_error
from .._guard.following import Populations, population_rtol
from .._guard.growth import decay_ratio, held_below_floor
from .._guard.proposal import AbstractMethod
from .._guard.trial import Outcome, Trial
from .._problem.region import Region
from .pulses import first_unseen, onset_ratio

# A wrapper such as `HalfSolver` has its own error estimate, which can miss a jump that
# ours sees. The two are close where the field is smooth, so we overrule the wrapper
# only when ours is this many times the tolerance.
_WRAPPER_MARGIN = 16
# The controller is asked for a shorter step as if the error were of this order. Any
# other order changes only how much shorter it is.
_ORDER = 5
_TOO_LONG = 2**_ORDER  # The multiple of the tolerance that halves a step.
# A rate that is lost in rounding ends the solve once, in one step, it is worth this
# many times the tolerance and this share of a state.
_ABSORBED_MARGIN, _ABSORBED_SHARE = 5, 5e-5
# A rate is uncertain by this many last places of its flows. Up to this share of a state
# may be put down to that in one step.
_RATE_ULPS, _MAX_NOISE = 4, 1e-2


class ErrorControl(NamedTuple):
    """The controller's tolerances for each state, and the step it cannot go below."""

    rtol: Array
    atol: Array
    dtmin: Array

    def scale(self, y0: Array, y1: Array) -> Array:
        size = jnp.maximum(jnp.abs(y0), jnp.abs(y1))
        return lax.stop_gradient(self.atol + self.rtol * size)


def attempt(
    method: AbstractMethod,
    region: Region | None,
    t: Array,
    h: Array,
    y0: Array,
    control: ErrorControl,
    populations: Populations | None,
    curved: bool,
    forgivable: Array | None = None,
) -> Outcome:
    """Up to a `forgivable` error, a step need be no more accurate than the field is."""
    trial = Trial(method, region, t, h, y0, may_empty=True, adaptive=True)
    trial.check_domain_to_rounding(normwise=True)
    out = trial.outcome_with_estimate(curved)
    assert out.error is not None
    # The error at a jump, or where a state runs out, falls only as the step does. Once
    # the step is as short as the rounding of time, it has to be accepted.
    resolvable = jnp.abs(h) > NEAR_SHORTEST * shortest_step(t)
    error = jnp.where(trial.emptied & ~resolvable & (out.status == OK), 0, out.error)

    if forgivable is not None:
        noise, damp = trial.rounding.noise, trial.proposal.damp
        if damp is not None:
            # A state also has the noise of those that feed it.
            noise = jnp.fmax(noise, abs(damp(trial.rounding.flux)))
        noise = jnp.minimum(_RATE_ULPS * trial.eps * noise, _MAX_NOISE * abs(out.y1))
        noise = jnp.fmin(noise, forgivable)
        noise = jnp.where(jnp.isfinite(noise), noise, 0)
        out, error = out._replace(noise=noise), jnp.maximum(error - noise, 0)

    def held_to(error: Array, ratio: Array) -> Array:
        # The controller averages the error over all states, so one bad state among many
        # would pass. To prevent that, every state is given at least this ratio of its
        # tolerance.
        return jnp.maximum(error, ratio * control.scale(y0, out.y1))

    judged = resolvable & (out.status == OK)
    if region is not None and trial.proposal.explicit is not None:
        error = held_to(error, jnp.where(judged, decay_ratio(trial, region), 0))
    # A shorter step would lose as much in the end. So here too the error stays finite.
    absorbed = judged & _absorbs_a_rate(trial, control)
    out = out._replace(status=status_if(absorbed, ABSORBED, out.status))
    rtol = population_rtol(control.rtol, control.atol, out.y1)
    middle, allowed = (y0 + out.y1) / 2, control.scale(y0, out.y1)
    if populations is not None:
        middle, allowed = populations.sensitive_to(middle, allowed, rtol, trial.eps)
    if (unseen := first_unseen(trial.field, t, h, middle, allowed)) is not None:
        # The next attempt then ends about where the pulse begins.
        ratio = jnp.clip(unseen**-_ORDER, _TOO_LONG, _TOO_LONG**_ORDER).astype(y0.dtype)
        error = held_to(error, jnp.where(judged & jnp.isfinite(unseen), ratio, 0))
    if (ratio := onset_ratio(trial.field, t, h, middle)) is not None:
        ratio = jnp.minimum(ratio, _TOO_LONG) ** _ORDER
        error = held_to(error, jnp.where(judged, ratio, 0))
    if populations is None:
        return out._replace(error=error)
    excess = jnp.where(held_below_floor(trial), 0, trial.estimate.error)
    excess = jnp.where(excess > rtol * jnp.abs(out.y1), excess, 0)
    step = TakenStep(t, h, y0, out.y1, excess, region is not None, trial.emptied)
    ratio = populations.error_ratio(trial, rtol)
    populations, lost, too_long = carry_error(populations, method, step, control.atol)
    ratio = jnp.where(judged, jnp.maximum(ratio, _TOO_LONG * too_long), 0)
    error, lost = held_to(error, ratio), lost & ~(judged & too_long)
    # A population that was lost cannot be recovered by a shorter step. So the error is
    # left finite: the controller accepts the step, and its status ends the solve.
    status = status_if(lost & (out.status == OK), INACCURATE, out.status)
    y1 = jnp.where(lost, y0, out.y1)
    return out._replace(
        y1=y1,
        status=status,
        error=error,
        population_ratio=ratio,
        populations=populations,
    )


def _absorbs_a_rate(trial: Trial, control: ErrorControl) -> Array:
    """Whether the step is spoilt by a slow rate that is lost beside fast ones."""
    # In float64 the rates would have to be sixteen orders of magnitude apart.
    if (damp := trial.proposal.damp) is None or trial.eps == jnp.finfo(jnp.float64).eps:
        return jnp.asarray(False)
    y, h = lax.stop_gradient((trial.y0, trial.h))
    allowed = _ABSORBED_MARGIN * control.scale(y, trial.y1) + _ABSORBED_SHARE * abs(y)

    def spoilt() -> Array:
        lost = h.astype(y.dtype) * trial.field.absorbed_rates(trial.t, y)
        return any_of(abs(lax.stop_gradient(damp(lost))) > allowed)

    possible = any_of(trial.eps * lax.stop_gradient(trial.rounding.flux) > allowed)
    return choose_lazily(possible, spoilt, possible)


def conclude(out: Outcome, t: Array, h: Array, y0: Array, status: Array) -> Outcome:
    """A failure ends the solve only if the controller accepts the step.

    So a failed step has an infinite error while a shorter one could succeed, and
    otherwise none.
    """
    assert out.error is not None
    final = (status != OK) | ((out.status != OK) & (jnp.abs(h) <= shortest_step(t)))
    return out._replace(
        y1=jnp.where(final, y0, out.y1),
        status=status_if(status != OK, status, out.status),
        error=jnp.where(final, 0, out.error),
    )


def state_for_wrapper(
    out: Outcome, t: Array, h: Array, y0: Array, control: ErrorControl
) -> Array:
    """`HalfSolver` discards our error, but a NaN state makes its own infinite.

    A step at `dtmin` is kept regardless, and its NaN would then fire any event.
    """
    assert out.error is not None
    scaled = jnp.where(out.error > 0, out.error / control.scale(y0, out.y1), 0)
    reject = jnp.mean(scaled**2) > _WRAPPER_MARGIN**2
    if out.population_ratio is not None:
        reject |= (out.population_ratio > 1) & (out.status == OK)
    rejectable = jnp.abs(h) > control.dtmin + shortest_step(t)
    return jnp.where(reject & rejectable, jnp.nan, out.y1)
