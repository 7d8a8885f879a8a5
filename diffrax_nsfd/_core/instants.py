"""What counts as rounding error in a time. Times that differ by no more are one."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

# A rejection shortens a step up to five times, so within this many of the shortest
# step there is no room left to reject one.
NEAR_SHORTEST = 8


def shortest_step(t: Array) -> Array:
    """A few units in the last place of `t`, and at `t = 0` well clear of underflow."""
    precision = jnp.finfo(t.dtype)
    return 4 * precision.eps * jnp.abs(t) + float(precision.tiny) ** 0.75


def has_come(time: Array, now: Array) -> Bool[Array, "..."]:
    """Whether `time` is before `now`, or is the same instant."""
    return time <= now + shortest_step(now)


def instants(times: Float[Array, " times"]) -> Int[Array, " times"]:
    """For times in order, a number that counts the instants among them."""
    repeats = jnp.append(False, has_come(times[1:], times[:-1]))
    return jnp.cumsum(~repeats)


def inside(t0: Array, t1: Array, direction: Array | int = 1) -> tuple[Array, Array]:
    """The times at which a step reads its mode.

    A switch that is within rounding of the end of a step belongs to the next one.
    """
    first = t0 + direction * shortest_step(t0)
    last = t1 - direction * shortest_step(t1)
    return first, jnp.where(direction * last > direction * first, last, first)


def count_steps(span: Array, longest: Array) -> Array:
    """A span that is a whole number of steps, to rounding, gets no extra one."""
    count = span / longest * (1 - 4 * jnp.finfo(span.dtype).eps)
    return jnp.maximum(jnp.ceil(lax.stop_gradient(count)), 1)
