"""A short trial solve, and the solver and the call that it suggests."""

import dataclasses
import math
import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.integrate
from jaxtyping import Array

from ..._linear.choice import stiff_step_cost
from ..._problem.field import Field
from ..._problem.preflight import SAFE_FRACTION
from ..._problem.probes import spectral_radius
from .exits import MAX_DENSE, default_end, on_host

# Enough to meet the stiffness of the standard test problems.
_MAX_TRIAL_STEPS = 600
# As a fraction of the largest state. Stiffness often lies in states that are small.
_TRIAL_ATOL = 1e-9
# With no end given, the solution counts as settled after this part of all its change.
_SETTLED = 0.9
# That may still be far later than the user will stop, so stiffness must be this clear.
_GUESSED_END = 5
# `Tsit5` is stable up to about this h |λ|.
_STABLE_STEP = 3
# At a working tolerance, `Rodas5P` takes about this many steps for each of the trial's,
# and never many fewer than the second figure.
_STEPS_PER_TRIAL_STEP, _LEAST_STEPS = 1.5, 30
# Enough for the power method to come within a few tens of percent.
_POWER_STEPS = 16


@dataclasses.dataclass(frozen=True)
class Stiffness:
    """From a short trial solve with SciPy."""

    stiff: bool
    """Whether stability would make explicit steps cost more than implicit ones."""
    fastest_rate: float
    """The largest size of an eigenvalue of the Jacobian along the way."""
    horizon: float
    """The length of time examined."""


class Survey(NamedTuple):
    stiffness: Stiffness
    peaks: np.ndarray  # The largest size that each state reached.


def _method(field: Field, y0: Array) -> tuple[Any, dict[str, Any], Callable]:
    """SciPy's solver, its options, and the fastest rate at a point."""
    if y0.size > MAX_DENSE:
        radius = on_host(lambda t, y: spectral_radius(field, t, y, _POWER_STEPS), y0)
        return scipy.integrate.RK45, {}, radius
    jacobian = on_host(jax.jacfwd(field.f, argnums=1), y0)
    eigenvalues = lambda t, y: np.linalg.eigvals(np.nan_to_num(jacobian(t, y)))
    radius = lambda t, y: np.abs(eigenvalues(t, y)).max()
    return scipy.integrate.Radau, dict(jac=jacobian), radius


def survey(field: Field, t0: Array, y0: Array, t1: float | None) -> Survey:
    """Compares the steps that stability would demand with those that accuracy does."""
    method, options, radius = _method(field, y0)
    times, states = [float(t0)], [np.asarray(y0, float)]
    end = default_end(field, t0, y0) if t1 is None else t1
    atol = _TRIAL_ATOL * (np.abs(states[0]).max() or 1)
    f = on_host(field.f, y0)
    trial = method(f, times[0], states[0], end, atol=atol, **options)
    while trial.status == "running" and len(times) < _MAX_TRIAL_STEPS:
        trial.step()
        times.append(trial.t)
        states.append(trial.y)

    count, peaks = len(times), np.max(np.abs(states), axis=0)
    if t1 is None:
        travelled = np.cumsum(np.abs(np.diff(states, axis=0)) @ (1 / (peaks + atol)))
        settled = int(np.searchsorted(travelled, _SETTLED * travelled[-1]))
        count = min(count, settled + 2)
    fastest = np.nan_to_num([radius(times[i], states[i]) for i in range(count)])
    needed = fastest[:-1] * np.abs(np.diff(times[:count])) / _STABLE_STEP
    explicit, accurate = needed.sum(), count
    horizon = float(times[count - 1] - times[0])
    if method is scipy.integrate.RK45:
        # Its own steps are explicit, so most say nothing of accuracy, and it may stall.
        accurate = np.sum(needed < 1 / 2)
        if trial.status == "running" and 2 * accurate < count:
            explicit *= abs((end - times[0]) / horizon)

    implicit = max(_STEPS_PER_TRIAL_STEP * accurate, _LEAST_STEPS)
    implicit *= stiff_step_cost(field.structure.sparsity)
    implicit *= _GUESSED_END if t1 is None else 1
    stiffness = Stiffness(bool(explicit > implicit), float(fastest.max()), horizon)
    return Survey(stiffness, peaks)


# The suggested step resolves the fastest time scale and the horizon this finely.
_STEPS_PER_TIME_SCALE, _STEPS_PER_HORIZON = 10, 50
# Enough for a fit, and in float32 well clear of rounding.
_RTOL_FLOAT64, _RTOL_FLOAT32 = 1e-6, 1e-4
# `atol` resolves the lowest peak of any state, down to this fraction of the highest.
_LOWEST_PEAK = 1e-6
# Diffrax's own limit of 4,096 is soon reached over a long span.
_MAX_STEPS = 100_000


class Advice(NamedTuple):
    solver: str
    call: str | None = None
    step: float | None = None  # For fixed steps, if they would do.


def _round_down(x: float) -> float | None:
    """To one significant digit."""
    if not 0 < x < math.inf:
        return None
    exponent = math.floor(math.log10(x))
    return float(f"{math.floor(x / 10**exponent)}e{exponent}")


def _fixed_step(survey: Survey, step_bound: float) -> float | None:
    rate, horizon = survey.stiffness.fastest_rate, survey.stiffness.horizon
    time_scale = 1 / rate if rate else math.inf
    accurate = min(time_scale / _STEPS_PER_TIME_SCALE, horizon / _STEPS_PER_HORIZON)
    return _round_down(min(accurate, SAFE_FRACTION * (step_bound or math.inf)))


def _write_call(
    solver: str, span: tuple[float, float], tolerances: str, jumps: str | None
) -> str:
    control = [f"stepsize_controller=dfx.PIDController({tolerances}),"]
    if jumps:
        listed = textwrap.wrap(f"jump_ts={jumps},", 72, break_on_hyphens=False)
        inner = [f"    {line}" for line in (f"{tolerances},", *listed)]
        control = ["stepsize_controller=dfx.PIDController(", *inner, "),"]
    problem = f"term, nsfd.{solver}, {span[0]!r}, {span[1]!r}, None, y0, args,"
    lines = "sol = dfx.diffeqsolve(", problem, *control, f"max_steps={_MAX_STEPS:_},"
    return "\n    ".join(lines) + "\n)"


def advise(
    survey: Survey | None,
    span: tuple[float, float],
    jumps: str | None,
    step_bound: float,
    field: Field,
    passes_domain: bool,
) -> Advice:
    if survey is None:
        return Advice("no solver, until that is put right")
    rtol = _RTOL_FLOAT32 if field.layout.eps > np.finfo(float).eps else _RTOL_FLOAT64
    highest = survey.peaks.max()
    lowest = survey.peaks.min(where=survey.peaks > 0, initial=highest)
    scale = max(lowest, _LOWEST_PEAK * highest)
    atol = rtol * 10.0 ** math.floor(math.log10(scale if 0 < scale < math.inf else 1))

    stiff = survey.stiffness.stiff
    arguments = ", ".join(
        ["dfx.Tsit5()"] * (not stiff) + ["domain=domain"] * passes_domain
    )
    solver = f"{'Rodas5P' if stiff else 'Guarded'}({arguments})"
    step = None if stiff else _fixed_step(survey, step_bound)
    call = _write_call(solver, span, f"rtol={rtol:g}, atol={atol:g}", jumps)
    return Advice(f"{solver.replace('dfx.', '')} with PIDController", call, step)
