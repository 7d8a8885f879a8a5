"""Calls a field from SciPy, for the trial solves of `check_model`."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array

from ..._problem.field import Field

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
