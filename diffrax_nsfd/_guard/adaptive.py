"""A step under error control. A bad one is handed back for the controller to reject."""

import jax.numpy as jnp
from jaxtyping import Array

from .._core.status import OK, status_if
from .._model.region import Region
from .derivatives import mask_failed_derivative
from .proposal import AbstractMethod
from .trial import Outcome, Trial


def _attempt(
    method: AbstractMethod, region: Region | None, t: Array, h: Array, y0: Array
) -> Outcome:
    trial = Trial(method, region, t, h, y0)
    trial.check_domain_to_rounding(normwise=True)
    return trial.outcome_with_estimate()


def _shortest_step(t: Array) -> Array:
    """A few units in the last place of `t`, and at `t = 0` well clear of underflow."""
    precision = jnp.finfo(t.dtype)
    return 4 * precision.eps * jnp.abs(t) + float(precision.tiny) ** 0.75


def adaptive_step(
    method: AbstractMethod,
    region: Region | None,
    t: Array,
    h: Array,
    y0: Array,
    status: Array,
) -> tuple[Outcome, Array]:
    """A failure ends the solve only if the controller accepts the step.

    So a failed step has an infinite error while a shorter one could succeed, and
    otherwise none. `status` is that of the solve so far.

    Also returns the state to show the controller. `HalfSolver` discards our error, so
    that is NaN where the step is to be rejected, which makes its own error infinite.
    """
    out = mask_failed_derivative(_attempt, method, region, t, h, y0)
    assert out.error is not None
    failed = out.status != OK
    final = (status != OK) | (failed & (jnp.abs(h) <= _shortest_step(t)))
    out = out._replace(
        y1=jnp.where(final, y0, out.y1),
        status=status_if(status != OK, status, out.status),
        error=jnp.where(final, 0, out.error),
    )
    return out, jnp.where(failed & ~final, jnp.nan, out.y1)
