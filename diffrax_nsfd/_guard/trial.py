"""The checks and corrections that a proposed step can be put through."""

import functools as ft
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.private import unvmap_any
from .._core.reductions import any_of, largest, maximum
from .._core.rounding import NEGLIGIBLE, ULPS, Rounding
from .._core.status import NONFINITE, OK, OUTSIDE, UNDECIDED, status_if
from .._problem.region import Faces, Region, Trends
from . import trends
from .bezier import chord_points
from .depletion import run_to_empty, runs_out
from .proposal import AbstractMethod, Estimate, Proposal

# A state that ends below zero is raised by this multiple of its undershoot. Exactly 1
# would leave it at zero, from where it could never grow again. Much more would stop
# fast modes from decaying.
_LIFT = 17 / 16
# A total that passes its cap by this share of what is allowed for rounding may be
# leaking. Rounding itself seldom gives so much. But where longer steps are rejected,
# the controller settles on steps that give at least a fifth.
_SUSPECT = 1 / 8


class Outcome(NamedTuple):
    y1: Array  # The starting point again, if the step failed.
    status: Array
    controls: Array | None = None  # The interpolant's inner Bézier control points.
    error: Array | None = None  # Infinite if the step failed.
    population_ratio: Array | None = None  # See `Populations.error_ratio`.
    populations: Any = None  # As they stand after the step.
    memory: Any = None  # See `Proposal`.
    emptied: Array | None = None  # The states that it began by running down to zero.
    reached: Array | None = None  # `y1` again, if a sweep needs it. See `onsets.py`.
    curvature: Array | None = None  # The share of the method's own that the curve has.
    trends: Trends | None = None  # As they stand after the step.
    noise: Array | None = None  # What rounding explains of the change, if it was asked.
    overstepped: Faces | None = None  # Those that the method passed, if only slightly.
    repose: Any = None  # After one of Diffrax's steps. See `_loop/unseen.py`.

    @property
    def ran_out(self) -> Array:
        return jnp.asarray(False) if self.emptied is None else any_of(self.emptied)

    def curve_from(self, y0: Array) -> Array:
        """All the control points of the step's curve."""
        inner = () if self.controls is None else jnp.unstack(self.controls)
        return jnp.stack([y0, *inner, self.y1])


class Trial:
    """A proposed step on its way through the checks. The first failure stands."""

    def __init__(
        self,
        method: AbstractMethod,
        region: Region | None,
        t: Array,
        h: Array,
        y0: Array,
        may_empty: Array | bool = False,
        adaptive: bool = False,
    ):
        """With `may_empty`, it first runs to where the model empties a state.

        In an `adaptive` step each correction is within the tolerance, so like the
        step's length it is left out of the derivative.
        """
        self.field = field = method.field
        self.region, self.y0, self.eps = region, y0, field.layout.eps
        self.smooth, self.adaptive = field.structure.smooth, adaptive
        self._start, self.emptied, self._run_out = y0, jnp.asarray(False), None
        if region is not None and may_empty is not False and not self.smooth:
            elapsed, self._start = run_to_empty(method, region, t, h, y0, may_empty)
            t, h, self.emptied = t + elapsed, h - elapsed, elapsed > 0
            self._run_out = (self._start == 0) & (y0 > 0)

        self.t, self.h = t, h
        self.proposal = proposal = method.propose(t, h, self._start)
        self.status = proposal.status
        shift = jnp.zeros_like(y0)
        if region is not None and proposal.lift is not None:
            limit = _limit_if_undershot if adaptive else limit_undershoot
            shift = limit(region, self._start, proposal)
        self._increment = proposal.increment + shift
        self.y1 = self._start + self._increment
        # Whatever the guard changes counts as error.
        self._correction = jnp.abs(shift) + jnp.abs(self._start - y0)
        self.fail_if(any_of(~jnp.isfinite(self.y1)), NONFINITE)
        self._trends, self._straightened, self._undefined = None, 0, None
        self._outgrown = None
        if field.extended:
            self._undefined = lambda: any_of(field.undefined(t + h / 2, self.y1))

    def fail_if(self, condition: Array, failure: int) -> None:
        self.status = status_if((self.status == OK) & condition, failure, self.status)

    @ft.cached_property
    def _method_estimate(self) -> Estimate:
        return self.proposal.estimate(self._increment)

    @ft.cached_property
    def rounding(self) -> Rounding:
        size = lax.stop_gradient(jnp.abs(self._start) + jnp.abs(self._increment))
        return self.proposal.rounding(size)

    @property
    def estimate(self) -> Estimate:
        error, offsets, lasting = self._method_estimate
        corrected = lambda error: jnp.abs(error) + self._correction
        return Estimate(corrected(error), offsets, corrected(lasting))

    def check_domain_exactly(self) -> None:
        """The cheap check. It leaves undecided a step that may be out by rounding."""
        if self.region is not None:
            outside = ~self.region.contains(self._start, self.y1)
            self.fail_if(self.region.enforced & outside, UNDECIDED)

    def check_domain_to_rounding(self, normwise: Array | bool) -> None:
        """Fails a step that is outside by more than rounding, and projects the rest.

        Rounding is judged on each state's own scale, so that a small one is never
        clipped because another is large. That is too strict where terms of `f` cancel,
        and for a state below the rounding error of the largest. `normwise` marks the
        states for which both are allowed for.
        """
        if (region := self.region) is None:
            return
        y0, increment = lax.stop_gradient((self._start, self._increment))
        size, rounding = jnp.abs(y0) + jnp.abs(increment), self.rounding
        # A constant source is in no Jacobian, so it shows only in the increment.
        scale, noise = largest(size), largest(rounding.noise + jnp.abs(increment))
        slack = ULPS * (self.eps * (size + rounding.noise) + jnp.finfo(y0.dtype).tiny)
        cancellation = self.eps * noise + NEGLIGIBLE * scale
        swamped = jnp.minimum(jnp.abs(y0), self.eps * scale)
        slack += jnp.where(normwise, cancellation + swamped, 0)
        # A state that starts at its cap, and is drained by the end of a long cascade,
        # can rise by a trace however short the step is. That must not fail the step.
        trace = jnp.minimum(cancellation, self.eps * size)
        summed = region.cap_tolerance * (rounding.flux + jnp.abs(increment))
        cap_slack = region.totals(summed + trace)
        outside = ~region.admits(y0, increment, Faces(slack, cap_slack))
        self._outgrown = region.outgrown(y0, increment, _SUSPECT * cap_slack)
        self.fail_if(region.enforced & outside, OUTSIDE)
        # A state that ends further below zero than it began above may have run out. But
        # a step that is long enough to be unstable does that to a decay too.
        overshot = region.unsigned((y0 > 0) & (self.y1 < -y0 * (1 + ULPS * self.eps)))
        overshot &= region.enforced & (self.status == OK)
        middle, instant = self.t + self.h / 2, self.eps * self.h
        ran_out = runs_out(self.field, middle, y0, overshot, instant)
        # To damp a tiny state would hide from the controller that an explicit step is
        # unstable, and the state's derivative would then grow without bound.
        damp = self.proposal.explicit is None or not self.adaptive
        self._correct_to(region.project(y0, self.y1, ran_out, damp))

    def _correct_to(self, y1: Array) -> None:
        self._correction += jnp.abs(y1 - self.y1)
        self.y1 = y1

    def _check_trends(self, curved: bool) -> None:
        if self.region is None or self.region.trends is None:
            return
        known = self.region.trends
        if (explicit := self.proposal.explicit) is not None:
            # Most explicit methods have the field at the end of the step already.
            at_end = (self.status == OK) & ~any_of(explicit.y != self.y1)
            known = known.consistent_with(explicit.f[None], at_end)
        ends = (self.t, self.t + self.h), (self.y0, self.y1)
        increment = self._start - self.y0 + self._increment
        offsets = self.estimate.control_offsets if curved else None
        inside = (self.status == OK) & self.region.enforced
        verdict = trends.judge(
            self.field, self.region, known, *ends, increment, offsets, inside
        )
        self.fail_if(verdict.reversed, OUTSIDE)
        self._trends, self._straightened = verdict.trends, verdict.straightened
        held = self.region.if_enforced(verdict.trends)
        self._correct_to(trends.hold(held, self.y0, self.y1))

    def outcome(self) -> Outcome:
        self._check_trends(curved=False)
        return self._outcome()

    def _outcome(self) -> Outcome:
        if self._undefined is not None:
            self.fail_if(self._undefined(), NONFINITE)
        # Without the barrier, XLA repeats every check for each use of the status.
        status = lax.optimization_barrier(self.status)
        y1 = jnp.where(status == OK, self.y1, self.y0)
        out = Outcome(y1, status, memory=self.proposal.memory, emptied=self._run_out)
        if self.field.has_roots:
            out = out._replace(reached=y1)
        if self.region is None:
            return out
        if self._outgrown is not None:
            end, region = self._start + self.proposal.increment, self.region
            faces = Faces(region.unsigned(end < 0), self._outgrown, region.above(end))
            out = out._replace(overstepped=faces)
        return out._replace(trends=self._trends)

    def outcome_with_estimate(self, curved: bool = True) -> Outcome:
        """Adds the error estimate and, if `curved`, an interpolant."""
        self._check_trends(curved)
        error, controls, curvature = self.estimate.error, None, None
        if curved:
            controls, cut = self._interpolant()
            offsets = map(jnp.abs, jnp.unstack(self.estimate.control_offsets))
            error += cut / 2 * ft.reduce(jnp.maximum, offsets)
            curvature = lax.stop_gradient(1 - cut)
        self.fail_if(any_of(~jnp.isfinite(error)), NONFINITE)
        out = self._outcome()
        if controls is not None:
            controls = jnp.where(out.status == OK, controls, self.y0)
        error = lax.stop_gradient(jnp.where(out.status == OK, error, jnp.inf))
        return out._replace(controls=controls, error=error, curvature=curvature)

    def _interpolant(self) -> tuple[Array, Array]:
        """Control points in the domain, and how far they were moved to the chord."""
        # The control points are handled one at a time, so that XLA can drop those that
        # are never read.
        offsets = jnp.unstack(self.estimate.control_offsets)
        chord = chord_points(self.y0, self.y1, len(offsets))
        curve = lambda kept: [
            x + kept * dx for x, dx in zip(chord, offsets, strict=True)
        ]
        if self.region is None:
            return jnp.stack(curve(1)), jnp.zeros((), self.y0.dtype)
        overshoots = ft.partial(self.region.overshoots, scale=largest(self.y1))
        worst = lambda rows: ft.reduce(jnp.maximum, rows)
        most = largest if self.adaptive else maximum
        states, caps = zip(*map(overshoots, chord, offsets), strict=True)
        cut = worst(most(worst(rows)) for rows in (states, caps) if rows[0].size)
        cut = jnp.maximum(cut, self._straightened)
        points = [self.y0, *map(self.region.clipped, curve(1 - cut)), self.y1]
        one_way = jnp.zeros(self.y0.shape, bool)
        if self.proposal.explicit is not None:
            one_way = trends.nearly_in_order(points, self.eps)
        if self._trends is not None:
            one_way |= jnp.logical_or(*self.region.if_enforced(self._trends))
        controls = trends.put_in_order(one_way, points)
        return jnp.stack(controls), cut


def _limit_if_undershot(region: Region, y0: Array, proposal: Proposal) -> Array:
    """For an adaptive step. A lift costs a linear solve, and few steps need one.

    An undershoot as small as rounding is left for `check_domain_to_rounding`.
    """
    undershot = region.unsigned(y0 + proposal.increment < -region.eps * largest(y0))
    limit = lambda: lax.stop_gradient(
        limit_undershoot(region, y0, proposal, projected_below=region.eps)
    )
    return lax.cond(unvmap_any(any_of(undershot)), limit, lambda: jnp.zeros_like(y0))


def limit_undershoot(
    region: Region, y0: Array, proposal: Proposal, projected_below: float = 0
) -> Array:
    """The part of the method's lift that brings an undershoot just above zero.

    A state that decays much faster than the step can end just below zero at any long
    step. Rejecting such steps would stall the solve.
    """
    assert proposal.lift is not None
    y1 = y0 + proposal.increment
    gain = proposal.lift(jnp.where(region.unsigned(y1 < 0), -y1, 0))
    # A state that is filling from empty can end below zero by a rounding error. Lifting
    # it would disturb the other states and lower the order, so it is left.
    ignored = jnp.where(proposal.increment + gain < 0, projected_below, region.eps)
    undershot = region.unsigned(y1 < -ignored * largest(y0))
    lifted = region.enforced & undershot & (gain >= -y1)
    needed = jnp.max(jnp.where(lifted, -_LIFT * y1, 0) / jnp.where(lifted, gain, 1))
    return jnp.minimum(needed, 1) * gain
