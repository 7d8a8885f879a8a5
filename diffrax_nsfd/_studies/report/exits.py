"""Finds where a model's own solution leaves its domain, for `check_model`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.optimize

from ..._problem.probes import slight_leaks
from ..._problem.problem import Problem
from .host import HOST_ULPS, MAX_DENSE, on_host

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
    onto_domain = lambda y: np.where(unsigned, np.maximum(y, 0), y)
    room = lambda y: np.hstack([np.where(unsigned, y, np.inf), bounds - weights @ y])
    leaks = on_host(lambda t, y: jnp.hstack(slight_leaks(field, region, t, y)), y0)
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
