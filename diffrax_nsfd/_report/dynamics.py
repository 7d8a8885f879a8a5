"""Concrete facts about a model's dynamics, for `check_model`."""

import dataclasses
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.linalg
from jaxtyping import Array

from .._linear.choice import Factoriser
from .._model.field import Field
from .._scheme.step import Scheme

Verdict = Literal["stable", "unstable", "marginal"]

# Enough to meet the stiffness of the standard test problems.
_MAX_TRIAL_STEPS = 600
# With no horizon given: how many of the slowest time scales to try, and the part of
# all the change after which the solution counts as settled.
_TIME_SCALES, _SETTLED = 100, 0.9
# An implicit method pays once stability would demand this many steps, and this many
# times the steps that accuracy does.
_STIFF_STEPS, _STIFF_RATIO = 500, 100
# A point is an equilibrium if its flows cancel to this, as four typed digits do.
_EQUILIBRIUM_RTOL = 1e-4


@dataclasses.dataclass(frozen=True)
class Stiffness:
    """From a short trial solve with SciPy's `Radau`."""

    stiff: bool
    fastest_rate: float
    """The largest size of an eigenvalue of the Jacobian along the way."""
    horizon: float
    """The length of time examined."""


@dataclasses.dataclass(frozen=True)
class Stability:
    """An equilibrium of the model, and the same point under one step of the scheme."""

    step: float
    eigenvalues: tuple[complex, ...]
    multipliers: tuple[complex, ...]
    """The eigenvalues of the step's own Jacobian."""
    continuous: Verdict
    discrete: Verdict


def on_host(function: Callable[[Array, Array], Array], like: Array) -> Callable:
    compiled = jax.jit(lambda t, y: function(t, y))
    cast = lambda x: np.asarray(x, like.dtype)
    return lambda t, y: np.asarray(compiled(cast(t), cast(y)), float)


def default_end(field: Field, t0: Array, y0: Array) -> float:
    """Many of the slowest time scales at the start."""
    jacobian = on_host(jax.jacfwd(field.f, argnums=1), y0)(t0, y0)
    rates = np.abs(np.linalg.eigvals(np.nan_to_num(jacobian)))
    moving = rates[rates > 100 * field.layout.eps * rates.max()]
    return float(t0) + _TIME_SCALES / (moving.min() if moving.size else 1)


def measure_stiffness(
    field: Field, t0: Array, y0: Array, t1: float | None
) -> Stiffness:
    """Compares the steps that stability would demand with those that accuracy does."""
    f = on_host(lambda t, y: field.f(t, y), y0)
    jacobian = on_host(jax.jacfwd(field.f, argnums=1), y0)
    rates = lambda t, y: np.abs(np.linalg.eigvals(np.nan_to_num(jacobian(t, y))))
    times, states = [float(t0)], [np.asarray(y0, float)]
    end = default_end(field, t0, y0) if t1 is None else t1
    atol = 1e-9 * (np.abs(states[0]).max() or 1)
    trial = scipy.integrate.Radau(f, times[0], states[0], end, atol=atol, jac=jacobian)
    while trial.status == "running" and len(times) < _MAX_TRIAL_STEPS:
        trial.step()
        times.append(trial.t)
        states.append(trial.y)

    count = len(times)
    if t1 is None:
        path = np.array(states)
        moves = np.abs(np.diff(path, axis=0)) / (np.abs(path).max(axis=0) + atol)
        travelled = np.cumsum(moves.sum(axis=1))
        settled = int(np.searchsorted(travelled, _SETTLED * travelled[-1]))
        count = min(count, settled + 2)
    fastest = np.array([rates(times[i], states[i]).max() for i in range(count)])
    explicit_steps = fastest[:-1] @ np.abs(np.diff(times[:count]))
    stiff = bool(explicit_steps > max(_STIFF_STEPS, _STIFF_RATIO * count))
    return Stiffness(stiff, float(fastest.max()), times[count - 1] - times[0])


def _verdict(growth: np.ndarray, tolerance: float) -> Verdict:
    if growth.max() > tolerance:
        return "unstable"
    return "stable" if growth.max() < -tolerance else "marginal"


def compare_stability(
    field: Field, t: Array, point: Array, step: float, conserved: np.ndarray
) -> Stability:
    """Both spectra, within the states that share the point's conserved totals."""
    jacobian = np.asarray(jax.jacfwd(field.f, argnums=1)(t, point), float)
    f, size = np.abs(field.f(t, point)), np.abs(point)
    scale = np.abs(jacobian) @ (size + field.layout.eps * size.max())
    if not np.all(f <= _EQUILIBRIUM_RTOL * scale):
        worst = int(np.argmax(f - _EQUILIBRIUM_RTOL * scale))
        raise ValueError(
            f"`equilibrium` is not an equilibrium: `{field.layout.names()[worst]}` "
            f"changes there at a rate of {f[worst]:.3g}. Refine it with a root finder."
        )
    factorise = Factoriser(field.structure.sparsity, "dense")
    scheme = Scheme(field, factorise, field.quadratic, None, 16)
    advance = lambda y: y + scheme.step(t, jnp.asarray(step, t.dtype), y).increment
    discrete = np.asarray(jax.jit(jax.jacfwd(advance))(point), float)
    if not np.isfinite(discrete).all():
        raise ValueError(f"A step of {step:g} is singular there. Pass another `step`.")

    basis = scipy.linalg.null_space(conserved) if len(conserved) else np.eye(point.size)
    if basis.shape[1] == 0:
        return Stability(step, (), (), "marginal", "marginal")
    eigenvalues, multipliers = (
        np.linalg.eigvals(basis.T @ matrix @ basis) for matrix in (jacobian, discrete)
    )
    noise = 100 * field.layout.eps
    return Stability(
        step,
        tuple(np.sort_complex(eigenvalues).tolist()),
        tuple(np.sort_complex(multipliers).tolist()),
        _verdict(eigenvalues.real, noise * np.abs(eigenvalues).max()),
        _verdict(np.abs(multipliers) - 1, noise),
    )
