"""Fixed steps that respect h̄."""

from collections.abc import Callable
from typing import Any

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from .._bounds.preflight import SAFE_FRACTION, Fault, preflight, report
from .._core.caller import find_caller
from .._core.status import OK, OUTSIDE, TOO_STIFF, to_result
from .._model.field import Field, as_time, unwrap

# Diffrax moves the end of a step onto `t1` from 100 units in the last place away.
_TIME_ULPS = 256
# How much longer than the spacing a step may be, and still end on the grid.
_GRID_STRETCH = 1.001
# With `dt0=None`: steps in h̄, in the span and in the fastest time scale. Together
# they keep the error of the ready models below 1%.
_STEPS_PER_BOUND, _STEPS_PER_SPAN, _STEPS_PER_TIME_SCALE = 16, 128, 10
# The part of `max_steps` that it may use, and Diffrax's default for that.
_STEP_BUDGET, _DEFAULT_MAX_STEPS = 0.75, 4096
# The first half of these lets the slower modes die away.
_POWER_ITERATIONS = 8


class _Grid(eqx.Module):
    longest: Array
    # The even spacing up to `end`. A solve that is resumed past it takes `longest`.
    spacing: Array
    end: Array
    status: Array


class ClampedStepSize(dfx.AbstractStepSizeController[_Grid, Any]):
    """Fixed steps of `dt0`, clamped to 0.9 h̄.

    The steps are shortened evenly so that they end on `t1`, and so a backward solve
    retraces the same grid. With `dt0=None` it picks a step from the model's time
    scales. Where there is no certificate it takes `dt0`, and the solver redoes any step
    that leaves the domain.

    **Arguments:**

    - `h_max`: a bound of your own to clamp to instead, with no safety factor.
    """

    h_max: ArrayLike | None = None

    def __check_init__(self) -> None:
        if isinstance(self.h_max, (int, float)) and not self.h_max > 0:
            raise ValueError(_BAD_STEP)

    def wrap(self, direction: Any) -> "ClampedStepSize":
        return self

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
        field, limit, _, faults = preflight(terms, t0, y0, args)
        clamp = SAFE_FRACTION * limit if self.h_max is None else jnp.asarray(self.h_max)
        if dt0 is None:
            rate = _spectral_radius(field, as_time(t0, unwrap(terms)[1]), y0)
            dt0 = _accurate_step(rate, limit, t1 - t0, caller.max_steps)
        longest = lax.stop_gradient(jnp.minimum(dt0, clamp).astype(t0.dtype))

        # A span that is a whole number of steps, to rounding, gets no extra one.
        count = (t1 - t0) / longest * (1 - 4 * jnp.finfo(t0.dtype).eps)
        count = jnp.maximum(jnp.ceil(lax.stop_gradient(count)), 1)
        finite = jnp.isfinite(count)
        spacing = jnp.where(finite, (t1 - t0) / jnp.where(finite, count, 1), longest)

        stalled = ~(longest > 0) & (t1 > t0)
        faults = [*faults, Fault(stalled[None], OUTSIDE, (_BAD_STEP,))]
        if caller.max_steps is not None and caller.event is None:
            too_many = (count > caller.max_steps) & (clamp < dt0)
            faults.append(Fault(too_many[None], TOO_STIFF, (_TOO_MANY_STEPS,)))
        status = report(faults, caller.throw)
        grid = _Grid(longest, spacing, jnp.where(finite, t1, t0), status)
        return _next_time(grid, t0), grid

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
    ) -> tuple[Array, Array, Array, bool, _Grid, dfx.RESULTS]:
        del y0, y1_candidate, args, y_error, error_order
        grid = controller_state
        # A resumed solve starts with `dt0` as it is, which may be too long.
        rounding = (
            _TIME_ULPS
            * jnp.finfo(grid.end.dtype).eps
            * (abs(t0) + abs(t1) + abs(grid.end))
        )
        keep = (t1 - t0 <= grid.longest + rounding) | (grid.status != OK)
        start = jnp.where(keep, t1, t0)
        return keep, start, _next_time(grid, start), False, grid, to_result(grid.status)


def _next_time(grid: _Grid, t: Array) -> Array:
    # Counting back from the end keeps rounding from adding up.
    spacing = jnp.where(grid.spacing > 0, grid.spacing, 1)
    left = jnp.round(lax.stop_gradient((grid.end - t) / spacing))
    on_grid = grid.end - (left - 1) * spacing
    fits = (left >= 1) & (
        on_grid - t <= spacing * _GRID_STRETCH + 4 * jnp.spacing(abs(grid.end))
    )
    return jnp.where(grid.status != OK, t, jnp.where(fits, on_grid, t + grid.longest))


def _spectral_radius(field: Field, t: Array, y0: PyTree) -> Array:
    """That of the Jacobian at the start, roughly."""
    field, t, y = lax.stop_gradient((field, t, field.layout.flatten(y0)))
    _, J = jax.linearize(lambda y: field.f(t, y), y)

    def power_step(v: Array, _: None) -> tuple[Array, Array]:
        size = jnp.linalg.norm(image := J(v))
        return image / jnp.where(size > 0, size, 1), size

    start = jnp.cos(jnp.arange(y.size, dtype=y.dtype))
    growth = lax.scan(power_step, start, length=_POWER_ITERATIONS)[1]
    return jnp.exp(jnp.mean(jnp.log(growth[_POWER_ITERATIONS // 2 :])))


def _accurate_step(
    rate: Array, limit: Array, span: Array, max_steps: int | None
) -> Array:
    """A small part of the fastest time scale, of h̄, and of the span."""
    step = jnp.minimum(limit / _STEPS_PER_BOUND, span / _STEPS_PER_SPAN)
    step = jnp.fmin(step, 1 / (_STEPS_PER_TIME_SCALE * rate))
    # Accuracy alone is no reason to run out of steps.
    budget = _STEP_BUDGET * (max_steps or _DEFAULT_MAX_STEPS)
    affordable = jnp.where(jnp.isfinite(span), span / budget, 0)
    return jnp.where(jnp.isfinite(step), jnp.maximum(step, affordable), 1)


_BAD_STEP = (
    "`dt0` and `h_max` must be positive. If `h_max` came from `max_step_size`, then 0 "
    "means that there is no certificate: leave `h_max` out."
)
_TOO_MANY_STEPS = (
    "The safe step h̄ (or `h_max`) is so small that `max_steps` cannot reach `t1`. The "
    "problem is stiff: use `DampedNSFD()` with `diffrax.PIDController`, or raise "
    "`max_steps`."
)
