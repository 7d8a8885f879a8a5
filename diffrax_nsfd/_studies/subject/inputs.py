"""Checks on the options that `simulate` and `steady_state` take."""

import numbers
from typing import Any

import diffrax as dfx
import jax.numpy as jnp
from jaxtyping import Array

from ..._loop.events.kinds import real_array


def number(value: Any, name: str) -> Array:
    if (array := real_array(value, name)).ndim:
        raise ValueError(f"`{name}` must be one number, but has shape {array.shape}.")
    return array


def positive(value: Any, name: str) -> Any:
    if isinstance(value, numbers.Real) and not 0 < float(value) < jnp.inf:
        raise ValueError(f"`{name}` must be positive and finite, not {value!r}.")
    return value


def tolerance(value: Any, name: str) -> Any:
    """A Python number stays one, so that the solver can read it while tracing."""
    if isinstance(value, numbers.Real):
        return float(positive(value, name))
    return None if value is None else number(value, name)


def require_solver(solver: Any) -> dfx.AbstractSolver:
    if not isinstance(solver, dfx.AbstractSolver):
        raise TypeError(
            f"`solver` must be a solver such as `Rodas5P()`, not {solver!r}."
        )
    return solver
