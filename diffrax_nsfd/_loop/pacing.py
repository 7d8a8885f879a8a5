"""How long the next piece is, and whether it is kept."""

import abc
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.instants import count_steps, shortest_step
from .._core.status import INACCURATE, OK, OUTSIDE, status_if
from .._core.trees import choose
from .._guard.following import Populations
from .._guard.proposal import AbstractMethod
from .._guard.trial import Outcome
from .._problem.problem import Problem
from .._problem.region import Faces, Region
from . import adaptive, fixed as fixed
from .fixed import Accuracy, Subdivision, Tolerance
from .leaks import no_oversteps, stop_if_leaking
from .unseen import JudgedStep, Repose, Wariness

_Pace = TypeVar("_Pace")


class Attempt(NamedTuple):
    """Its time is counted from the origin of the method's field."""

    method: AbstractMethod
    region: Region | None
    t: Float[Array, ""]
    h: Float[Array, ""]
    y: Float[Array, " states"]
    populations: Populations | None
    shortened: Bool[Array, ""]  # Whether it ends at a known time, sooner than it might.
    switched: Bool[Array, ""] | bool = False  # Whether it starts in a new mode.


class Verdict(NamedTuple):
    outcome: Outcome
    accepted: Bool[Array, ""]
    pace: Any  # For the next attempt.
    final: Bool[Array, ""]  # Whether it failed, and no shorter piece would do better.
    counted: Bool[Array, ""]  # Whether it counts towards `max_steps`.
    # Whether it needs a shorter piece than can be added to its time.
    unresolved: Bool[Array, ""]
    # Whether it is the first sign that a fixed step is not taken as it was asked for.
    divides: Bool[Array, ""] | bool = False


class AbstractPacing(eqx.Module, Generic[_Pace]):
    controls_error: eqx.AbstractClassVar[bool]
    # If not, a piece can be no shorter than the rounding of the time itself.
    counts_from_origin: ClassVar[bool] = True

    def applies(self, pace: _Pace) -> Array | bool:
        """If not, the next piece is for another course."""
        return True

    def may_unlock(self, verdict: Verdict) -> Array | bool:
        """Whether a piece that failed is to be tried with its thresholds unlocked."""
        return True

    def resumed(self, pace: _Pace, earlier: _Pace) -> _Pace:
        """After an event, with whatever still holds of the `earlier` pace."""
        return pace

    @abc.abstractmethod
    def first(self, h: Array, region: Region | None, y: Array) -> _Pace:
        """Before any piece. `h` is the length to try."""

    @abc.abstractmethod
    def restarted(self, pace: _Pace, length: Array) -> _Pace:
        """At a new origin, from which the end is `length` away."""

    @abc.abstractmethod
    def next_step(self, pace: _Pace, t: Array, length: Array) -> tuple[Array, Array]:
        """The length of the piece from `t`, and the time at its end."""

    @abc.abstractmethod
    def judge(self, pace: _Pace, attempt: Attempt) -> Verdict:
        """Takes the piece."""


def _for_derivatives(
    pacing: "ErrorControlled | Overseen",
    control: adaptive.ErrorControl,
    attempt: Attempt,
    out: Outcome,
    repose: Repose,
) -> tuple[Outcome, Repose]:
    """Raises the error of a step that is too long for them. See `unseen.py`."""
    if pacing.wariness is None:
        return out, repose
    assert out.error is not None
    method, _, t, h, y, *_ = attempt
    scale, repose = control.scale(y, out.y1), repose.restarted_if(attempt.switched)
    step = JudgedStep(t, h, y, out.y1, scale, pacing.explicit)
    ratio, repose = pacing.wariness.judge(method.field, step, repose)
    least = ratio**pacing.error_order * scale
    error = jnp.maximum(out.error, jnp.where(out.status == OK, least, 0))
    return out._replace(error=error), repose


class ControlledPace(NamedTuple):
    h: Float[Array, ""]
    repose: Repose
    oversteps: Faces | None  # See `leaks.py`.
    regime: Any = None  # See `alternation.py`.


class ErrorControlled(AbstractPacing[ControlledPace]):
    rtol: Float[Array, " states"]
    atol: Float[Array, " states"]
    error_order: Any
    forgivable: Array | None = eqx.field(default=None, kw_only=True)
    wariness: Wariness | None = eqx.field(default=None, kw_only=True)
    explicit: bool = eqx.field(static=True, default=False, kw_only=True)
    controls_error: ClassVar[bool] = True

    def first(self, h: Array, region: Region | None, y: Array) -> ControlledPace:
        return ControlledPace(
            h, Repose.beginning(h, y), region and no_oversteps(region)
        )

    def resumed(self, pace: ControlledPace, earlier: ControlledPace) -> ControlledPace:
        return pace._replace(regime=earlier.regime)

    def restarted(self, pace: ControlledPace, length: Array) -> ControlledPace:
        return pace

    def next_step(
        self, pace: ControlledPace, t: Array, length: Array
    ) -> tuple[Array, Array]:
        after = t + jnp.maximum(pace.h, shortest_step(t) / 2)
        return after - t, after

    def judge(self, pace: ControlledPace, attempt: Attempt) -> Verdict:
        method, region, t, h, y, populations, shortened, _ = attempt
        control = adaptive.ErrorControl(self.rtol, self.atol, jnp.zeros_like(h))
        options = True, self.forgivable
        out = adaptive.attempt(method, region, t, h, y, control, populations, *options)
        out, repose = _for_derivatives(self, control, attempt, out, pace.repose)
        # With its default coefficients, Diffrax's controller remembers nothing.
        controller, one = dfx.PIDController(self.rtol, self.atol), jnp.ones((), y.dtype)
        keep, start, end, *_ = controller.adapt_step_size(
            0 * h, h, y, out.y1, None, out.error, self.error_order, (one, one, False)
        )
        keep, wanted = jnp.asarray(keep), jnp.asarray(end - start)
        if (oversteps := pace.oversteps) is not None:
            problem = Problem(method.field, region, t, y)
            out, oversteps = choose(
                keep, stop_if_leaking(problem, out, oversteps), (out, oversteps)
            )
        ok, shortest = out.status == OK, h <= shortest_step(t)
        # Even at the origin, where time is finest, no step is short enough.
        stalled = ok & ~keep & shortest & (t == 0)
        wanted = jnp.where(keep & shortened, jnp.maximum(wanted, pace.h), wanted)
        if self.wariness is not None:
            before = pace.repose.restarted_if(attempt.switched)
            repose = choose(keep & ok, repose, before)
        return Verdict(
            outcome=out._replace(status=status_if(stalled, INACCURATE, out.status)),
            accepted=keep & ok,
            pace=pace._replace(h=wanted, repose=repose, oversteps=oversteps),
            # A failure has a finite error if a shorter step would not cure it.
            final=stalled | (~ok & (keep | shortest)),
            counted=jnp.asarray(True),
            unresolved=ok & ~keep & shortest,
        )


class OverseenPace(NamedTuple):
    # These two are the largest over the pieces so far.
    error: Float[Array, " states"]
    population_ratio: Float[Array, ""]
    repose: Repose


class Overseen(AbstractPacing[OverseenPace]):
    """One of Diffrax's steps, whose controller judges all of its pieces together."""

    control: adaptive.ErrorControl
    curved: bool = eqx.field(static=True)
    error_order: Any
    wariness: Wariness | None
    explicit: bool = eqx.field(static=True)
    repose: Repose  # At the start of the step.
    controls_error: ClassVar[bool] = True
    counts_from_origin: ClassVar[bool] = False

    def first(self, h: Array, region: Region | None, y: Array) -> OverseenPace:
        return OverseenPace(jnp.zeros_like(y), jnp.zeros((), y.dtype), self.repose)

    def restarted(self, pace: OverseenPace, length: Array) -> OverseenPace:
        return pace

    def next_step(
        self, pace: OverseenPace, t: Array, length: Array
    ) -> tuple[Array, Array]:
        return length - t, jnp.full_like(t, jnp.inf)

    def judge(self, pace: OverseenPace, attempt: Attempt) -> Verdict:
        method, region, t, h, y, populations, *_ = attempt
        out = adaptive.attempt(
            method, region, t, h, y, self.control, populations, self.curved
        )
        out, repose = _for_derivatives(self, self.control, attempt, out, pace.repose)
        assert out.error is not None
        ratio = 0 if out.population_ratio is None else out.population_ratio
        return Verdict(
            outcome=out,
            accepted=out.status == OK,
            pace=OverseenPace(
                jnp.maximum(pace.error, out.error),
                jnp.maximum(pace.population_ratio, ratio),
                repose,
            ),
            final=out.status != OK,
            counted=jnp.asarray(False),
            unresolved=jnp.asarray(False),
        )


class EvenPace(NamedTuple):
    subdivision: Subdivision
    attempts: Int[Array, ""]  # Within this step,
    divided: Bool[Array, ""]  # and whether it has been counted as divided.


class EvenSteps(AbstractPacing[EvenPace]):
    """Equal steps, each of equal `parts`. A piece that fails is halved."""

    longest: Float[Array, ""]
    parts: Float[Array, ""]
    tolerance: Tolerance | None = eqx.field(static=True)
    max_attempts: int = eqx.field(static=True)
    bounded: Bool[Array, ""] | bool = False  # Whether h̄ has shortened the steps.
    curved: bool = eqx.field(static=True, default=True)
    # Whether each piece carries the error of small populations, or else the whole step.
    carries_errors: bool = eqx.field(static=True, default=True)
    controls_error: ClassVar[bool] = False

    def may_unlock(self, verdict: Verdict) -> Array:
        """Only once halving has not helped, as nothing judges the error at the jump."""
        return verdict.final | (
            2 * verdict.pace.subdivision.fraction < fixed.VERY_SHORT
        )

    def first(self, h: Array, region: Region | None, y: Array) -> EvenPace:
        return self.restarted(None, h)

    def restarted(self, pace: EvenPace | None, length: Array) -> EvenPace:
        count = count_steps(length, self.longest / self.parts)
        return EvenPace(
            Subdivision.of(jnp.where(length > 0, count, 1), jnp.ones_like(length)),
            jnp.int32(0),
            jnp.asarray(False),
        )

    def next_step(self, pace: EvenPace, t: Array, length: Array) -> tuple[Array, Array]:
        ahead = pace.subdivision.after(jnp.asarray(True))
        after = jnp.where(ahead.finished, jnp.inf, length * ahead.position)
        return length * pace.subdivision.length, after

    def judge(self, pace: EvenPace, attempt: Attempt) -> Verdict:
        method, region, t, h, y, populations, *_ = attempt
        subdivision, tolerance = pace.subdivision, self.tolerance
        accuracy = tolerance and Accuracy(tolerance, populations)
        tried = fixed.attempt_part(
            method, region, t, h, y, accuracy, subdivision, self.curved
        )
        out = tried._replace(populations=populations)
        if self.carries_errors:
            out = fixed.follow_fixed(
                tried, method, region, t, h, y, populations, tolerance
            )
        ahead = subdivision.after(out.status == OK)
        attempts = jnp.where(ahead.part > subdivision.part, 0, pace.attempts + 1)
        endless = (attempts >= self.max_attempts) & (out.status == OK)
        out = out._replace(status=status_if(endless, OUTSIDE, out.status))
        ok = out.status == OK
        retry = (tried.status != OK) & fixed.worth_retrying(region, tried.status)
        retry &= (ahead.fraction >= subdivision.smallest) & (
            attempts < self.max_attempts
        )
        opens = (pace.attempts == 0) & (subdivision.part % self.parts == 0)
        known = pace.divided & ~opens
        divided = known | self.bounded | retry
        return Verdict(
            outcome=out,
            accepted=ok,
            pace=EvenPace(ahead, attempts, divided),
            final=~ok & ~retry,
            counted=opens,
            unresolved=jnp.asarray(False),
            divides=divided & ~known,
        )
