"""From what a trial solve found to a solver, and a call that can be pasted."""

import math
import textwrap
from typing import NamedTuple

import numpy as np

from ..._problem.field import Field
from ..._problem.preflight import SAFE_FRACTION
from .stiffness import Survey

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
