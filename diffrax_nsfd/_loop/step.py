"""One of Diffrax's steps: decided once, with no derivative, and then differentiated.

Diffrax's times can carry derivatives. Those of `PIDController` grow with each step that
is clipped to a jump, and would multiply the error of every later step. So in a field
that switches a step is taken between fixed times, and only its result is moved.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.instants import inside, shortest_step
from .._core.jacobian import zero_with_jacobian
from .._core.loops import as_one_function
from .._core.private import unvmap_any
from .._core.reductions import any_of
from .._core.rounding import round_to
from .._core.status import INACCURATE, OK, OUTSIDE, UNDECIDED, status_if
from .._core.trees import choose_lazily, stop_gradient_of_arrays
from .._guard.following import Populations
from .._guard.interpolation import Spline
from .._guard.proposal import AbstractMethod
from .._guard.trial import Outcome
from .._problem.field import Field
from .._problem.region import Region
from . import adaptive, fixed as fixed
from .backsolve import Backsolve
from .crossing import Crossing, ModalField
from .division import MAX_PIECES, Divided, Division
from .fixed import Accuracy
from .pacing import Attempt, EvenSteps, Overseen
from .pieces import Course, Lock, Progress, Span, for_piece
from .replay import is_set, isolated
from .resolution import TimingError
from .rows import Corrections, StepRow
from .saltation import (
    change_of,
    move_in_time,
    with_nan_derivative_if,
)
from .sweep import Record

# An error above 1 rejects a step, however the controller's norm rounds.
_REJECTED = 2
# A step that got nowhere counts as having got this far, so that its error is finite.
_LEAST_COVERED = 1 / 100
_UNLIMITED = 2**27  # As a `max_steps`. A `Division` has limits of its own.


class SwitchMemory(NamedTuple):
    """What one step leaves for the next."""

    t: Float[Array, ""]
    y: Float[Array, " states"]  # With its derivative at that time, plus the lead.
    lead: Float[Array, ""]  # See `saltation.py`.
    mode: Float[Array, " entries"]  # NaN for an entry that was not locked.
    crossings: Int[Array, ""]  # Of thresholds, so far.
    timing: TimingError | None

    @classmethod
    def empty(cls, field: Field, t: Array, y: Array) -> "SwitchMemory":
        nowhere, never = jnp.full_like(y, jnp.inf), jnp.full_like(t, jnp.inf)
        # In float64 an input would have to be fourteen orders briefer than its time.
        fine = t.dtype == jnp.float64 and not field.has_roots
        timing = None if fine else TimingError.none(t, y)
        mode, lead = jnp.zeros(field.modes.switches.size), jnp.zeros_like(t)
        return cls(never, nowhere, lead, mode, jnp.int32(0), timing)


class Switching(NamedTuple):
    """What a step needs to know of the solve, in a field that switches."""

    memory: SwitchMemory
    made_jump: Bool[Array, ""]
    # How many thresholds are located in one solve. Any after that are left to error
    # control, so that they cannot use up `max_steps`.
    budget: float
    error_order: int
    backsolve: Backsolve | None
    may_slide: bool


class Taken(NamedTuple):
    outcome: Outcome  # If the field switches, its derivatives are those at fixed times.
    y1: Float[Array, " states"]  # With the derivative that the step's end gives it.
    dense_info: dict[str, Any]
    switching: SwitchMemory | None = None
    redone: Bool[Array, ""] | None = None  # Given for a fixed step in a smooth field.
    divided: Bool[Array, ""] | bool = False  # Into parts, other than at a switch.


def retake_whole(
    method: AbstractMethod, lifted_into: Region | None, row: StepRow
) -> Float[Array, "points states"]:
    return row.retake(method, lifted_into, jnp.zeros_like(row.y0))[0].points


def _points_if_valid(inputs: tuple) -> Array:
    valid, *step = inputs
    return jnp.where(valid, retake_whole(*step), 0)


def _gradient_if_valid(inputs_at: Callable, point: list, cotangent: Array) -> list:
    """A failed step often has a NaN derivative, although the step is thrown away."""

    def pull(point: list, cotangent: Array) -> list:
        [gradient] = jax.vjp(lambda x: retake_whole(*inputs_at(x)[1:]), point)[1](
            cotangent
        )
        return [jnp.where(inputs_at(point)[0], x, 0) for x in gradient]

    return as_one_function(cotangent.shape[1], pull, point, cotangent)


def _with_changes(out: Outcome, points: Array) -> Outcome:
    controls = None if out.controls is None else round_to(points[1:-1], out.controls)
    return out._replace(y1=round_to(points[-1], out.y1), controls=controls)


class Step(eqx.Module):
    """Its times are as the field reads them, so `h` is negative backwards."""

    whole: AbstractMethod  # The method for a step that is tried whole,
    part: AbstractMethod  # and for a piece of one.
    region: Region | None
    pacing: Overseen | EvenSteps
    t0: Float[Array, ""]
    t1: Float[Array, ""]
    y0: Float[Array, " states"]
    status: Int[Array, ""]  # Of the solve so far.
    memory: Any
    empty_memory: Any
    populations: Populations | None
    dense: bool = eqx.field(static=True)  # Whether values are read between the steps.
    marker: Array | None = None  # See `replay.py`.

    @property
    def h(self) -> Array:
        return self.t1 - self.t0

    # Diffrax traces each step three times or more, which `jit` makes once.
    @eqx.filter_jit
    def take(self, switching: Switching | None) -> Taken:
        if switching is not None:
            return self._switched(switching)
        return self._adaptive() if isinstance(self.pacing, Overseen) else self._fixed()

    def _decided(self, decide: Any, *inputs: Any) -> Any:
        # Only a derivative may read the marker, or else every solve would pay for it.
        inputs = stop_gradient_of_arrays(
            (dataclasses.replace(self, marker=None), *inputs)
        )
        if self.marker is None:
            return as_one_function(self.y0.size, decide, *inputs)
        return isolated(decide(*isolated(inputs)))

    def _valid(self, out: Outcome) -> Bool[Array, ""]:
        valid = (self.status == OK) & (out.status == OK)
        return valid if self.marker is None else valid & is_set(self.marker)

    def _within(self, method: AbstractMethod) -> AbstractMethod:
        span = Span(None, self.t0, self.h)
        return for_piece(method, span, self.y0, None).resuming(self.memory)

    def _whole_changes(self, out: Outcome, valid: Array) -> Array:
        """Those in the step's points. Unless it is `valid`, it stays where it is."""
        span, lifted = Span(None, self.t0, self.h), isinstance(self.pacing, EvenSteps)
        row = StepRow(span, self.y0, jnp.ones(()), None, Corrections.of(out))
        inputs = valid, self.whole.resuming(None), self.region if lifted else None, row
        like = out.curve_from(self.y0)
        moved = zero_with_jacobian(_points_if_valid, _gradient_if_valid, inputs, like)
        return moved + jnp.where(valid, 0, change_of(self.y0))

    def _attempt(self) -> Outcome:
        assert isinstance(pacing := self.pacing, Overseen)
        t, h, y, method = self.t0, self.h, self.y0, self._within(self.whole)
        attempt = Attempt(
            method, self.region, t, h, y, self.populations, jnp.asarray(True)
        )
        verdict = pacing.judge(pacing.first(h, None, y), attempt)
        out = verdict.outcome._replace(repose=verdict.pace.repose)
        return adaptive.conclude(out, t, h, y, self.status)

    def _adaptive(self) -> Taken:
        out = self._decided(Step._attempt)
        out = _with_changes(out, self._whole_changes(out, self._valid(out)))
        return Taken(out, out.y1, dict(y0=self.y0, spline=None))

    def _division(
        self,
        needed: Array,
        lock: Lock | None = None,
        halved: Any = False,
        timing: TimingError | None = None,
        **options: Any,
    ) -> Division:
        sign = jnp.where(self.h < 0, -1, 1).astype(self.h.dtype)
        start, end, y, memory = lax.stop_gradient(
            (sign * self.t0, sign * self.t1, self.y0, self.memory)
        )
        pacing, region = stop_gradient_of_arrays((self.pacing, self.region))
        course = Course(
            self.part,
            self.empty_memory,
            region,
            pacing,
            end,
            _UNLIMITED,
            sign,
            **options,
        )
        pace: Any = pacing.first(end - start, None, y)
        if isinstance(pacing, EvenSteps):
            fraction = jnp.where(halved, 0.5, pace.subdivision.fraction)
            pace = pace._replace(
                subdivision=pace.subdivision._replace(fraction=fraction)
            )
        first = Progress(
            origin=start,
            elapsed=jnp.zeros_like(start),
            y=y,
            fresh=jnp.asarray(lock is not None),
            pace=pace,
            lock=lock,
            memory=memory,
            populations=self.populations,
            trends=region and region.trends,
            status=jnp.int32(OK),
            steps=jnp.zeros(3, jnp.int32),
            spent=jnp.int32(0),
        )
        return Division(course, first, self.t0, self.h, needed, self.dense, timing)

    def _follow(self, out: Outcome) -> Outcome:
        assert isinstance(self.pacing, EvenSteps)
        out = out._replace(status=status_if(self.status == OK, out.status, self.status))
        inputs = (
            self.region,
            self.t0,
            self.h,
            self.y0,
            self.populations,
            self.pacing.tolerance,
        )
        return fixed.follow_fixed(out, self._within(self.whole), *inputs)

    def _whole_or_in_parts(self) -> tuple[Outcome, Divided, Array, Array]:
        assert isinstance(pacing := self.pacing, EvenSteps)
        running, single = self.status == OK, pacing.parts == 1
        whole = fixed.attempt_whole(
            self._within(self.whole),
            self.region,
            self.t0,
            jnp.where(running & single, self.h, 0),
            self.y0,
            pacing.tolerance and Accuracy(pacing.tolerance, self.populations),
            pacing.curved,
        )
        undecided = whole.status == UNDECIDED
        failed = (whole.status != OK) & ~undecided
        retry = undecided | (failed & fixed.worth_retrying(self.region, whole.status))
        redo = running & (~single | retry)
        division = self._division(redo, halved=failed & single)
        run = lambda: division.run(division.with_no_pieces(), None)[0]
        parts = lax.cond(unvmap_any(redo), run, lambda: division.with_no_pieces())
        out = whole._replace(
            y1=jnp.where(redo, parts.now.y, whole.y1),
            status=status_if(redo, division.status(parts), whole.status),
            error=None
            if whole.error is None
            else jnp.where(redo, jnp.inf, whole.error),
        )
        return self._follow(out), parts, redo, failed & single

    def _fixed(self) -> Taken:
        out, parts, redo, halved = self._decided(Step._whole_or_in_parts)
        valid, spline = self._valid(out), parts.spline
        points = self._whole_changes(out, valid & ~redo)
        division = self._division(valid & redo, halved=halved)
        *_, y1, curves = division.changes(self.y0, parts, None)
        out = _with_changes(out, points.at[-1].set(jnp.where(redo, y1, points[-1])))
        spline = spline and spline._replace(curves=round_to(curves, spline.curves))
        divided = valid & redo & (halved | (parts.now.steps[2] > 0))
        return Taken(out, out.y1, dict(y0=self.y0, spline=spline), None, redo, divided)

    def _resume(self, solve: Switching) -> tuple[Array, Any, Array, Array]:
        """The state, lead, mode and abandoned entries, before any switch at `t0`."""
        flow = ModalField.of(self.part.field)
        last, known, lead, mode, crossings, _ = solve.memory
        y = self.y0
        on_state, (t, h) = flow.modes.on_state, lax.stop_gradient((self.t0, self.h))
        # Whether this step starts where the last one ended. At a declared jump, a
        # controller leaves a gap of a few units in the last place of `t`.
        continues = ~any_of(y != known) & (jnp.abs(t - last) <= shortest_step(t))
        # A switch on `t0` belongs to this solve, and one on `t1` to the next. The
        # adjoint retraces a solve backwards, and so has it the other way round.
        after = t + jnp.sign(h) * shortest_step(t)
        before = t - jnp.sign(h) * shortest_step(jnp.maximum(jnp.abs(t), jnp.abs(h)))
        own = flow.modes.own(
            jnp.where(continues | bool(solve.backsolve), after, before), y
        )
        mode = jnp.where(continues & ~jnp.isnan(mode), mode, own)
        # At a declared jump the field may also switch in some way that we cannot see.
        # The derivative of that time then does what `cross` does for the others.
        smoothly, shift = continues & ~solve.made_jump, change_of(self.t0)
        if self.part.field.has_onsets:
            lead = jnp.where(smoothly, lead, shift)
        else:
            y, lead = move_in_time(flow, mode, after, y, -shift), None
        y = jnp.where(smoothly, known, y)
        if on_state.any():
            y = with_nan_derivative_if(y, crossings > solve.budget)
            if solve.backsolve is not None:
                resting = Crossing(flow, mode, mode, t, h, jnp.zeros_like(y))
                y = jnp.where(solve.backsolve.is_lost(resting, y), jnp.nan, y)
        return y, lead, mode, (crossings > solve.budget) & on_state

    def _in_pieces(
        self, division: Division, order: int
    ) -> tuple[Outcome, Divided, Record | None]:
        # An adaptive step has few pieces, so its derivative need not take them again.
        record = None if division.fixed else division.empty_record()
        parts, record = division.run(division.with_no_pieces(), record)
        now, status = parts.now, division.status(parts)
        if parts.timing is not None:
            # No shorter step would help, so the error stays finite and this is kept.
            status = status_if(
                (status == OK) & any_of(parts.timing.spoilt), INACCURATE, status
            )
        ok, error = status == OK, parts.error
        out = Outcome(
            y1=jnp.where(ok, now.y, self.y0),
            status=status,
            error=None
            if error is None
            else jnp.where(parts.whole & ok, error, jnp.inf),
            memory=now.memory,
            trends=now.trends,
            overstepped=parts.overstepped,
        )
        if isinstance(self.pacing, EvenSteps):
            return self._follow(out), parts, record
        # A step can hold only `MAX_PIECES` pieces. If one that had more were just
        # rejected, the controller would go to and fro between steps too long and too
        # short. So the error reaches the tolerance when the step is just full.
        crowding = jnp.maximum(now.steps[0] - 1, 0) / MAX_PIECES
        covered = jnp.maximum(parts.covered, _LEAST_COVERED)
        shortfall = jnp.maximum(1 / covered, _REJECTED ** (1 / order))
        ratio = (
            jnp.where(status == OUTSIDE, shortfall, crowding).astype(now.y.dtype)
            ** order
        )
        error = jnp.maximum(
            now.pace.error, ratio * self.pacing.control.scale(self.y0, out.y1)
        )
        out = out._replace(
            error=error,
            population_ratio=now.populations and now.pace.population_ratio,
            populations=now.populations,
            repose=now.pace.repose,
        )
        return (
            adaptive.conclude(out, self.t0, self.h, self.y0, self.status),
            parts,
            record,
        )

    def _switched(self, solve: Switching) -> Taken:
        y0, lead, mode, abandoned = self._resume(solve)
        flow = ModalField.of(self.part.field)
        t0, t1, h = lax.stop_gradient((self.t0, self.t1, self.h))
        shift, sign = change_of(self.t1), jnp.sign(h)
        self = dataclasses.replace(self, t0=t0, t1=t1, y0=y0)
        lock = Lock.of(mode, t0, lax.stop_gradient(y0))
        division = lambda needed: self._division(
            needed,
            lock,
            timing=solve.memory.timing,
            abandoned=abandoned,
            backsolve=solve.backsolve,
            may_slide=solve.may_slide,
        )
        decide = lambda self, division: self._in_pieces(division, solve.error_order)
        out, parts, record = self._decided(decide, division(self.status == OK))
        valid, spline, end = self._valid(out), parts.spline, parts.now.lock
        led, new_lead, y1, curves = division(valid).changes(y0, parts, record, lead)
        out, first_slope = out._replace(y1=round_to(y1, out.y1)), None
        if spline is not None:
            divided, curves = valid & ~parts.whole, round_to(curves, spline.curves)
            spline = Spline(jnp.where(divided, spline.used, 0), spline.ends, curves)
            out = out._replace(controls=jnp.where(valid, curves[0, 1:-1], y0))
            before = t0 - sign * shortest_step(t0)
            slope = lambda: h.astype(y0.dtype) * flow.sample(mode, before, y0)
            first_slope = choose_lazily(divided, slope, jnp.zeros_like(y0))
            if lead is not None:
                unled = move_in_time(flow, mode, before, y0, -lead)
                y0 = jnp.where(valid & parts.whole, round_to(curves[0, 0], y0), unled)
        y1, mode = out.y1, jnp.where(end.released | abandoned, jnp.nan, end.mode)
        if solve.backsolve is not None:
            # Only switches in time are crossed here. The next step reads the rest.
            new = flow.modes.own(t1 + sign * shortest_step(t1), y1)
            free = jnp.isnan(mode) | flow.modes.on_state
            crossing = Crossing(
                flow, jnp.where(free, new, mode), new, t1, h, jnp.zeros_like(y1)
            )
            y1, mode = (
                solve.backsolve.cross(crossing, y1),
                jnp.where(free, jnp.nan, new),
            )
        # The next step knows its start by value, as Diffrax will have stored it.
        layout = self.part.field.layout
        stored = layout.flatten(layout.unflatten(y1))
        stored, lead = round_to(led.astype(stored.dtype), stored), jnp.zeros_like(t1)
        lead = lead if new_lead is None else new_lead
        crossings = solve.memory.crossings + parts.crossings
        memory = SwitchMemory(t1, stored, lead, mode, crossings, parts.timing)
        y1 = move_in_time(flow, mode, inside(t0, t1, sign)[1], y1, shift)
        curve = dict(y0=y0, spline=spline, first_slope=first_slope)
        return Taken(out, y1, curve, memory, None, valid & (parts.now.steps[2] > 0))
