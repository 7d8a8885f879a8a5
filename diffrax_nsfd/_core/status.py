"""How a step or a solve can end, and how that reaches the user."""

from typing import Any

import diffrax as dfx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

# When a step has several statuses, the largest is reported. `UNDECIDED` is no failure:
# it asks for the same step again, with pivoting and with allowance for rounding.
OK, OUTSIDE, INACCURATE, NO_ROOT, STALLED, SINGULAR, NONFINITE = range(7)
TOO_STIFF, ABSORBED, UNDECIDED = 7, 8, 9

# Diffrax's results cannot be extended, so each status takes the nearest one.
_RESULTS = {
    OUTSIDE: dfx.RESULTS.dt_min_reached,
    INACCURATE: dfx.RESULTS.dt_min_reached,
    NO_ROOT: dfx.RESULTS.nonlinear_divergence,
    STALLED: dfx.RESULTS.stagnation,
    SINGULAR: dfx.RESULTS.singular,
    ABSORBED: dfx.RESULTS.singular,
    UNDECIDED: dfx.RESULTS.singular,
    NONFINITE: dfx.RESULTS.nonfinite,
    TOO_STIFF: dfx.RESULTS.max_steps_reached,
}


def status_if(
    condition: ArrayLike, status: ArrayLike, otherwise: ArrayLike = OK
) -> Array:
    return jnp.where(condition, status, otherwise).astype(jnp.int32)


def to_result(status: ArrayLike) -> dfx.RESULTS:
    result: Any = dfx.RESULTS.successful
    for code, failure in _RESULTS.items():
        result = dfx.RESULTS.where(status == code, failure, result)
    return result
