"""Calls a field from SciPy, and finds where its own solution leaves its domain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.optimize
from jaxtyping import Array

from ..._problem.field import Field
from ..._problem.probes import slight_leaks
from ..._problem.problem import Problem

# Beyond this many states, what needs dense linear algebra is left out or estimated.
MAX_DENSE = 400
# With no end given, a trial runs for this many of the slowest time scales.
_TIME_SCALES = 100
# What SciPy works out from the field is uncertain by this many of its last places.
HOST_ULPS = 100


def on_host(function: Callable[[Array, Array], Array], like: Array) -> Callable:
    compiled = jax.jit(lambda t, y: function(t, y))
    cast = lambda x: np.asarray(x, like.dtype)
    return lambda t, y: np.asarray(compiled(cast(t), cast(y)), float)


def default_end(field: Field, t0: Array, y0: Array) -> float:
    """Many of the slowest time scales at the start."""
    if y0.size <= MAX_DENSE:
        jacobian = on_host(jax.jacfwd(field.f, argnums=1), y0)(t0, y0)
        rates = np.abs(np.linalg.eigvals(np.nan_to_num(jacobian)))
    else:
        # How each state's rate responds if all grow together. Mixing then cancels out.
        growth = lambda t, y: jax.jvp(lambda y: field.f(t, y), (y,), (y,))[1] / y
        rates = np.abs(np.nan_to_num(on_host(growth, y0)(t0, y0), posinf=0, neginf=0))
    moving = rates[rates > HOST_ULPS * field.layout.eps * rates.max()]
    return float(t0) + _TIME_SCALES / (moving.min() if moving.size else 1)


# Enough to place the exit to the digits that are printed.
_RTOL = 1e-7
# Small populations can decide the outcome, so this is far below the smallest state.
_ATOL = 1e-12
# Each step calls Python, so this many take seconds.
_MAX_STEPS = 20_000


class Exit(NamedTuple):
    face: str
    time: float


def find_exit(problem: Problem, t1: float, faces: list[str]) -> Exit | None:
    """Solves with SciPy until it crosses a face on which the field points outwards."""
    field, region, t0, y0 = problem
    assert region is not None
    weights = np.asarray(region.weights, float)
    bounds = np.asarray(region.bounds, float)
    unsigned = np.asarray(region.unsigned(jnp.ones(y0.size, bool)))
    upper = None if region.upper is None else np.asarray(region.upper, float)
    onto_domain = lambda y: np.clip(y, np.where(unsigned, 0, -np.inf), upper)
    below = lambda y: [] if upper is None else upper - y
    room = lambda y: np.hstack(
        [np.where(unsigned, y, np.inf), bounds - weights @ y, below(y)]
    )
    leaks = on_host(lambda t, y: slight_leaks(field, region, t, y).joined(), y0)
    f = on_host(lambda t, y: field.f(t, y), y0)

    start = np.asarray(y0, float)
    smallest = np.abs(start[start != 0]).min(initial=1)
    # The field is no more precise than its own arithmetic.
    rtol = max(_RTOL, HOST_ULPS * field.layout.eps)
    options: dict[str, Any] = dict(rtol=rtol, atol=_ATOL * smallest)
    method = scipy.integrate.LSODA
    if y0.size > MAX_DENSE:
        method = scipy.integrate.RK45
    solver = method(lambda t, y: f(t, onto_domain(y)), float(t0), start, t1, **options)
    for _ in range(_MAX_STEPS):
        if solver.status != "running":
            break
        solver.step()
        outside = room(solver.y) < 0
        if outside.any():
            outside &= leaks(solver.t, onto_domain(solver.y)) > 0
        if solver.status != "failed" and outside.any():
            path, crossed = solver.dense_output(), np.flatnonzero(outside)
            time, face = min((_crossing(room, path, i), i) for i in crossed)
            return Exit(faces[face], time)
    return None


def _crossing(room: Callable, path: Any, face: Any) -> float:
    distance = lambda t: room(path(t))[face]
    if not distance(path.t_old) > 0 > distance(path.t):
        return float(path.t_old)
    root: Any = scipy.optimize.brentq(distance, path.t_old, path.t)
    return float(root)
