"""How much the field enlarges a small error in small states: `exp(h J) error`.

States near zero can only feed each other. So `J` has no negative entries among them but
on its diagonal, and an error that starts positive stays positive.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.reductions import any_of, largest
from .._problem.field import Field
from .proposal import AbstractMethod

# An error below this fraction of its state is dropped. Such a state is not near zero,
# and a finite difference could not tell the error from rounding.
_UNNOTICED = 1e-4
# A finite difference moves a state by up to this fraction of its scale, which is far
# from both underflow and saturation.
_PERTURBATION = 1e-15
# An explicit substep changes no error by more than this fraction of itself.
_MAX_CHANGE = 1 / 2
# With a half here the substep would be of order 2. This much makes it overstate growth.
_STAGE = 0.6
_MAX_SUBSTEPS = 256
# An error that has only begun to flow into a state rises steeply from nothing. So rises
# alone do not make a substep shorter than this fraction of the step.
_SHORTEST = 2.0**-10


def magnify(
    method: AbstractMethod,
    t: Array,
    y: Array,
    h: Array,
    error: Array,
    sizes: Array,
    scales: Array,
) -> tuple[Array, Array]:
    """With `J` at `t` and `y`. Also marks the states for which `h` is too long.

    The states have these `sizes` in the step, and saturate at about their `scales`.
    """
    # A fractional power is steeper at a state far below its error than across it.
    resolvent = method.resolvent(t, h / 2, y + error)
    if resolvent is None:
        length = h.astype(y.dtype)
        return _explicitly(method.field, t, y, length, error, sizes, scales)
    return _implicitly(resolvent, error, sizes)


def _implicitly(
    resolvent: Callable[[Array], Array], error: Array, sizes: Array
) -> tuple[Array, Array]:
    """Two steps of backward Euler, corrected to be exact for a single mode."""
    unit = jnp.where(any_of(error > 0), largest(error), 1)
    step = lambda x, _: (solved := resolvent(x), solved)
    once, twice = jnp.unstack(lax.scan(step, error / unit, length=2)[1])
    # Such a step would damp a mode that grows fast, but it turns that mode negative.
    unresolved = ~(once >= jnp.where(error > 0, 0, -sizes / unit))
    damping = jnp.where(twice == 0, 1, abs(once / twice))
    correction = jnp.exp(2 * (1 - damping + jnp.log(damping)))
    grown = unit * (abs(twice) * correction)
    return jnp.where(grown > _UNNOTICED * sizes, grown, 0), unresolved


class _Substeps(NamedTuple):
    error: Array
    slope: Array
    left: Array
    taken: Array


def _explicitly(
    field: Field,
    t: Array,
    y: Array,
    h: Array,
    error: Array,
    sizes: Array,
    scales: Array,
) -> tuple[Array, Array]:
    """Substeps with finite differences, until every error is falling."""
    at_rest, noticed = field.sample(t, y), lambda x: abs(x) > _UNNOTICED * sizes

    def slope(error: Array) -> Array:
        size = jnp.minimum(largest(error / (_PERTURBATION * scales)), 1)
        size = jnp.where(size > 0, size, 1)
        change = (field.sample(t, y + error / size) - at_rest) * (h * size)
        return jnp.where((error > 0) | noticed(change), change, 0)

    rates = lambda now: jnp.where(now.error > 0, now.slope / now.error, 0)

    def advance(now: _Substeps) -> _Substeps:
        rise = jnp.clip(rates(now), 0, _MAX_CHANGE / _SHORTEST)
        fastest = largest(jnp.where(now.slope > 0, rise, rates(now)))
        length = jnp.minimum(now.left, _MAX_CHANGE / fastest)
        middle = abs(now.error + _STAGE * length * now.slope)
        error = abs(now.error + length * slope(middle))
        error = jnp.where((now.error > 0) | noticed(error), error, 0)
        return _Substeps(error, slope(error), now.left - length, now.taken + 1)

    rising = lambda now: (now.left > 0) & any_of(now.slope > 0)
    start = _Substeps(error, slope(error), jnp.ones((), y.dtype), jnp.int32(0))
    end = lax.while_loop(
        lambda now: rising(now) & (now.taken < _MAX_SUBSTEPS), advance, start
    )
    # From there on they all fall at least as fast as the slowest does.
    slowest = jnp.max(jnp.where(end.error > 0, rates(end), -jnp.inf))
    decay = jnp.where(end.left > 0, jnp.exp(end.left * jnp.minimum(slowest, 0)), 1)
    return end.error * decay, jnp.broadcast_to(rising(end), y.shape)
