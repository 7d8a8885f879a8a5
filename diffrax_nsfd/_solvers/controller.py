"""Fixed steps that respect h̄."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from .._core.caller import find_caller
from .._core.instants import count_steps
from .._core.private import nextafter, prevbefore, standard_promotion
from .._core.status import NONFINITE, OK, OUTSIDE, TOO_STIFF, to_result
from .._problem.domain import Domain
from .._problem.preflight import SAFE_FRACTION, Fault, preflight, report
from .._problem.probes import spectral_radius
from .._problem.problem import Problem, as_time
from .base import AbstractGuardedSolver
from .guarded import Guarded

# Steps in h̄, in the span and in the fastest time scale. Together they
# keep the error of the ready models below 1%.
_STEPS_PER_BOUND, _STEPS_PER_SPAN, _STEPS_PER_TIME_SCALE = 16, 128, 10
# The part of `max_steps` that it may use, and Diffrax's default for that.
_STEP_BUDGET, _DEFAULT_MAX_STEPS = 0.75, 4096
# The step need only be within a factor of two or so.
_POWER_ITERATIONS = 8


def automatic_step(
    problem: Problem, limit: Array, span: Array, solver: Any, max_steps: int | None
) -> Array:
    """A small part of the fastest time scale, of h̄, and of the span."""
    field, _, t, y = problem
    time_scale = 1 / spectral_radius(field, t, y, _POWER_ITERATIONS)
    step = jnp.minimum(limit / _STEPS_PER_BOUND, span / _STEPS_PER_SPAN)
    step = jnp.fmin(step, time_scale / _STEPS_PER_TIME_SCALE)
    budget = _STEP_BUDGET * (max_steps or _DEFAULT_MAX_STEPS)
    affordable = jnp.where(jnp.isfinite(span), span / budget, 0)
    unguarded = isinstance(solver, Guarded) and problem.region is None
    if unguarded or not isinstance(solver, AbstractGuardedSolver):
        # Only our solvers check a step that was lengthened to fit `max_steps`.
        affordable = jnp.fmin(affordable, time_scale)
    return jnp.where(jnp.isfinite(step), jnp.maximum(step, affordable), 1)


# Diffrax moves the end of a step onto `t1` from 100 units in the last place away.
_TIME_ULPS = 256
# How much longer than the spacing a step may be, and still end on the grid.
_GRID_STRETCH = 1.001


class _Grid(eqx.Module):
    """Even steps from `start` to `end`. A solve resumed past that takes `longest`."""

    longest: Array
    clamp: Array
    start: Array
    end: Array
    status: Array


def _as_times(times: Sequence[ArrayLike] | ArrayLike | None) -> Array | None:
    if times is None:
        return None
    array = jnp.asarray(times)
    if array.ndim > 1 or jnp.iscomplexobj(array):
        raise ValueError(
            f"`jump_ts` must be a list of real times, but has shape {array.shape} and "
            f"type {array.dtype}. For a list for each member, use `jax.vmap`."
        )
    return jnp.atleast_1d(array) if array.size else None


class ClampedStepSize(dfx.AbstractStepSizeController[_Grid, Any]):
    """Fixed steps of `dt0`, clamped to 0.9 h̄.

    The steps are shortened evenly so that they end on `t1`, and so a backward solve
    with the same h̄ retraces the same grid. Where there is no certificate it takes
    `dt0`, and the solver redoes any step that leaves the domain.

    With `dt0=None` it picks a step from the model's time scales at the start. The
    solvers here then divide any step whose estimated error shows it to be too long.

    **Arguments:**

    - `h_max`: a bound of your own to clamp to instead, with no safety factor.
    - `jump_ts`: times at which the field jumps, in any order. Steps land on them, and
        no step samples the field across one. As in Diffrax, a step ends on the number
        just before a jump, and the next starts on the one just after.
    """

    h_max: ArrayLike | None = None
    jump_ts: Array | None = eqx.field(default=None, converter=_as_times)

    def __check_init__(self) -> None:
        if isinstance(self.h_max, (int, float)) and not self.h_max > 0:
            raise ValueError(_BAD_STEP)

    @standard_promotion()
    def wrap(self, direction: Any) -> "ClampedStepSize":
        if self.jump_ts is None:
            return self
        return eqx.tree_at(lambda self: self.jump_ts, self, self.jump_ts * direction)

    @standard_promotion()
    def init(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: PyTree,
        dt0: Any,
        args: PyTree,
        func: Callable,
        error_order: Any,
    ) -> tuple[Array, _Grid]:
        del func, error_order
        caller = find_caller()
        t0, t1 = as_time(t0), as_time(t1)
        problem, limit, _, faults = preflight(
            terms, t0, y0, args, domain_of_solver(caller.solver)
        )
        clamp = SAFE_FRACTION * limit if self.h_max is None else jnp.asarray(self.h_max)
        wanted = dt0
        if dt0 is None:
            wanted = automatic_step(
                problem, limit, t1 - t0, caller.solver, caller.max_steps
            )
        clamp, longest = lax.stop_gradient(
            (clamp.astype(t0.dtype), jnp.minimum(wanted, clamp).astype(t0.dtype))
        )

        stalled = ~(longest > 0) & (t1 > t0)
        faults = [*faults, Fault(stalled[None], OUTSIDE, (_BAD_STEP,))]
        if self.jump_ts is not None:
            unknown = jnp.any(jnp.isnan(self.jump_ts), keepdims=True)
            faults.append(Fault(unknown, NONFINITE, ("`jump_ts` holds a NaN.",)))
        if caller.max_steps is not None and caller.event is None:
            too_many = count_steps(t1 - t0, longest) > caller.max_steps
            too_many &= (clamp < wanted) | (dt0 is None)
            faults.append(Fault(too_many[None], TOO_STIFF, (_TOO_MANY_STEPS,)))
        grid = _Grid(longest, clamp, t0, t1, report(faults, caller.throw))
        return self._next_time(grid, t0), grid

    @standard_promotion()
    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: PyTree,
        y1_candidate: PyTree,
        args: PyTree,
        y_error: PyTree | None,
        error_order: Any,
        controller_state: _Grid,
    ) -> tuple[Array, Array, Array, Array | bool, _Grid, dfx.RESULTS]:
        del y0, y1_candidate, args, y_error, error_order
        grid, length = controller_state, lax.stop_gradient(t1 - t0)
        rounding = _rounding(t0) + _rounding(t1) + _rounding(grid.end)
        jump = None if self.jump_ts is None else self._jumps_around(grid, t0)[1]

        # Diffrax starts a resumed solve with the step that suits its own span. That
        # may pass the clamp or a jump.
        resumed = (t0 >= grid.end) & (abs(length - grid.longest) > rounding)
        keep, made_jump, start = length <= grid.clamp + rounding, False, t1
        if jump is not None:
            keep &= t1 <= jump + rounding
            made_jump = keep & (nextafter(t1) >= jump)
            start = jnp.where(made_jump & (t1 <= jump), nextafter(jump), t1)
            resumed &= ~made_jump | (length > grid.longest)
        longest = jnp.where(resumed, jnp.minimum(length, grid.clamp), grid.longest)
        grid = dataclasses.replace(grid, longest=longest)
        keep |= grid.status != OK
        start = jnp.where(keep, start, t0)
        end = self._next_time(grid, start)
        return keep, start, end, made_jump, grid, to_result(grid.status)

    def _jumps_around(self, grid: _Grid, t: Array) -> tuple[Array, Array]:
        """The last jump up to `t`, and the first after it."""
        assert self.jump_ts is not None
        jumps = self.jump_ts.astype(t.dtype)
        # A step that stopped just short of the end would miss a save there.
        ahead = (jumps > t) & (abs(jumps - grid.end) > _rounding(grid.end))
        return (
            jnp.max(jnp.where(jumps <= t, jumps, -jnp.inf)),
            jnp.min(jnp.where(ahead, jumps, jnp.inf)),
        )

    def _next_time(self, grid: _Grid, t: Array) -> Array:
        if self.jump_ts is None:
            time = _next_even_time(grid.start, grid.end, grid.longest, t)
        else:
            last, jump = self._jumps_around(grid, t)
            start = jnp.where(last > grid.start, last, grid.start)
            end = jnp.where(jump < grid.end, jump, grid.end)
            time = _next_even_time(start, end, grid.longest, t)
            before = jnp.where(prevbefore(jump) > t, prevbefore(jump), t)
            time = jnp.where(time < before, time, before)
        return jnp.where(grid.status != OK, t, time)


def guarded_within(solver: Any) -> AbstractGuardedSolver | None:
    """The solver if it is one of ours, or the one of ours that it wraps."""
    while isinstance(solver, dfx.AbstractWrappedSolver):
        solver = solver.solver
    return solver if isinstance(solver, AbstractGuardedSolver) else None


def domain_of_solver(solver: Any) -> Domain | None:
    guarded = guarded_within(solver)
    return None if guarded is None else guarded.domain


def _rounding(t: Array) -> Array:
    return jnp.where(jnp.isinf(t), 0, _TIME_ULPS * jnp.finfo(t.dtype).eps * abs(t))


def _next_even_time(start: Array, end: Array, longest: Array, t: Array) -> Array:
    count = count_steps(end - start, longest)
    finite = jnp.isfinite(count) & (end > start)
    end = jnp.where(finite, end, start)
    spacing = jnp.where(finite, (end - start) / jnp.where(finite, count, 1), 1)
    # Counting back from the end keeps rounding from adding up.
    left = jnp.round(lax.stop_gradient((end - t) / spacing))
    on_grid = end - (left - 1) * spacing
    # JAX 0.10 cannot differentiate `jnp.spacing`.
    rounding = 4 * jnp.spacing(abs(lax.stop_gradient(end)))
    near = on_grid - t <= spacing * _GRID_STRETCH + rounding
    return jnp.where(finite & (left >= 1) & near, on_grid, t + longest)


_BAD_STEP = (
    "`dt0` and `h_max` must be positive. If `h_max` came from `max_step_size`, then 0 "
    "means that there is no certificate: leave `h_max` out."
)
_TOO_MANY_STEPS = (
    "The safe step h̄ (or `h_max`, or with `dt0=None` the fastest time scale) is so "
    "small that `max_steps` cannot reach `t1`. The problem is stiff: use "
    "`Rodas5P()` with `diffrax.PIDController`, or raise `max_steps`."
)
