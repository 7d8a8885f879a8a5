"""Lands a state exactly on zero, where the model empties it in finite time."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.instants import NEAR_SHORTEST, shortest_step
from .._core.private import unvmap_any
from .._core.reductions import any_of
from .._core.rounding import ULPS
from .._problem.field import Field
from .._problem.region import Region
from .proposal import AbstractMethod

# To test whether a state truly runs out, the field is evaluated with only a trace of it
# left. A trace is this many times the smallest float, so that its rates do not
# underflow.
_TRACE = 2.0**10


def runs_out(field: Field, t: Array, y: Array, among: Array, within: Array) -> Array:
    """Those states `among` of which the field would drain a trace `within` that time.

    An exponential decay can also look as if it will run out, but it slows down as it
    nears zero.
    """
    trace = _TRACE * float(jnp.finfo(y.dtype).tiny)
    field, t, y, within = lax.stop_gradient((field, t, y, within))
    return lax.cond(
        unvmap_any(any_of(among)),
        lambda: among & (-field.sample(t, jnp.where(among, trace, y)) * within > trace),
        lambda: jnp.zeros_like(among),
    )


def run_down(
    method: AbstractMethod, t: Array, y0: Array, emptied: Array
) -> tuple[Array, Array]:
    """`run_to_empty`, once it is known which states were `emptied`."""
    f = method.slope(t, y0)
    lasts = jnp.where(emptied, y0 / jnp.where(emptied, -f, 1), 0)
    elapsed = jnp.sum(lasts) / jnp.maximum(jnp.sum(emptied), 1)
    return elapsed.astype(t.dtype), jnp.where(emptied, 0, y0 + elapsed * f)


def run_to_empty(
    method: AbstractMethod,
    region: Region,
    t: Array,
    h: Array,
    y0: Array,
    allowed: Array | bool,
) -> tuple[Array, Array]:
    """An Euler step to where a state runs out within `h`, or else no step at all.

    An implicit step cannot cross the point at which an outflow stops, and halving would
    approach it for ever. Returns the time taken, which carries the derivative of that
    point, and the state there.
    """
    f, length = method.slope(t, y0), h.astype(y0.dtype)
    running_out = region.unsigned((y0 > 0) & (y0 < -length * f))
    lasts = jnp.where(running_out, y0 / jnp.where(running_out, -f, 1), length)
    elapsed = jnp.min(lasts)
    # Two states may run out at times that differ only by rounding. No step could end
    # between those times, so they are emptied together.
    rounding, instant = ULPS * region.eps, NEAR_SHORTEST * shortest_step(t)
    crumb = (y0 + elapsed * f <= rounding * jnp.max(y0)) & (lasts <= elapsed + instant)
    first = running_out & (crumb | (lasts <= elapsed * (1 + rounding)))
    # They share the derivative, as in a tie.
    mean = jnp.sum(jnp.where(first, lasts, 0)) / jnp.maximum(jnp.sum(first), 1)
    elapsed = lax.stop_gradient(elapsed) + (mean - lax.stop_gradient(mean))

    # A decay that is this fast would underflow in what is left of the step.
    no_time = (length - elapsed) / -math.log(jnp.finfo(y0.dtype).tiny)
    emptied = runs_out(method.field, t, y0, first, jnp.maximum(no_time, instant))
    taken = allowed & region.enforced & jnp.any(emptied) & jnp.all(emptied == first)
    elapsed = jnp.where(taken, elapsed, 0)
    return elapsed.astype(h.dtype), jnp.where(taken & emptied, 0, y0 + elapsed * f)
