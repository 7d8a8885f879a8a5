"""Keeps a bound on the error that a state picks up while it is below its floor.

Such an error is harmless unless the population grows back. So the bound is carried
along by the linearised field, and the solve fails if it ever comes to matter.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.instants import NEAR_SHORTEST, shortest_step
from .._core.reductions import any_of, largest
from .._core.rounding import underflow
from .._core.trees import choose_lazily, stop_gradient_of_arrays
from .._problem.field import Field
from .following import History, Populations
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
    """`exp(h J) error`, with `J` at `t` and `y`. Also marks where `h` is too long.

    States near zero can only feed each other. So `J` has no negative entries among them
    but on its diagonal, and an error that starts positive stays positive.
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


# A population is lost once its error is above both of these fractions: of its peak,
# unless `atol` is smaller, and of the population itself.
_VISIBLE, _SPOILT = 1e-9, 0.1
# States that feed each other differ in size, so an error can pass their floors by a
# wide margin without any growth. It is not visible until it passes by this factor.
_GAIN = 1e3
# An error is forgotten once it is below this fraction of its state, as it is then no
# worse than the error of one step.
WASHED_OUT = 1e-3
# An inflow that underflows is looked for if it is a product of up to this many states.
_FACTORS = 6


class TakenStep(NamedTuple):
    t: Float[Array, ""]
    h: Float[Array, ""]
    y0: Float[Array, " states"]
    y1: Float[Array, " states"]
    # Each state's local error, where that is more than a followed state is allowed.
    excess: Float[Array, " states"]
    # Whether the guard could have found that a state ran out, and whether it did so
    # before the step. See `_guard/depletion.py`.
    guarded: bool
    emptied: Bool[Array, ""]


class Carried(NamedTuple):
    populations: Populations  # As they stand after the step.
    lost: Bool[Array, ""]
    too_long: Bool[Array, ""]  # Whether that is only for want of a shorter step.


def spoilage(populations: Populations, y: Array, atol: Any, eps: float) -> Array:
    """Each population's carried error, over the error at which it is lost."""
    _, peaks, carried = populations.history
    visible = jnp.minimum(_VISIBLE * jnp.maximum(populations.scales(y), peaks), atol)
    floor = largest(jnp.where(carried > 0, populations.lowest_floors(y, eps), 0))
    ratios = carried / jnp.maximum(
        jnp.maximum(visible, _GAIN * floor), _SPOILT * abs(y)
    )
    return jnp.where(populations.roles.populations, ratios, 0)


def carry_error(
    populations: Populations, method: AbstractMethod, step: TakenStep, atol: Any
) -> Carried:
    method, step, atol = stop_gradient_of_arrays((method, step, atol))
    eps, y0, y1 = method.field.layout.eps, step.y0, step.y1
    starts, peaks, carried = populations.history
    peaks, least = jnp.maximum(peaks, abs(y1)), underflow(y1, eps)
    underflows = (abs(y1) < least) & (abs(y1) < abs(y0))
    if (seeded := populations.roles.seeded) is not None:
        underflows |= _seed_underflows(method.field, step, seeded & (carried == 0))
    floors = populations.floors(y1, eps)
    sinks = (step.excess > 0) & (jnp.minimum(abs(y0), abs(y1)) <= floors)
    # Without a domain a state can go negative, and is then no population.
    doubtful = populations.followed & (underflows | sinks | (y1 < 0)) | (carried > 0)

    def carry() -> tuple[Array, Array, Array, Array]:
        grown, too_long = _grown(populations, method, step)
        fresh = jnp.where(sinks, jnp.minimum(step.excess, floors), 0)
        bound = grown + jnp.where(underflows, least, fresh)
        followed = populations.followed & (y1 >= -(floors + bound / WASHED_OUT))
        known = ~followed | (bound < WASHED_OUT * abs(y1))
        if step.guarded and not method.field.structure.smooth:
            # A state that has truly run out is known exactly.
            known |= (y1 == 0) & (y0 > 0) & (step.emptied | (y0 > least / eps))
        history = History(
            jnp.where(followed, starts, jnp.inf), peaks, jnp.where(known, 0, bound)
        )
        after = dataclasses.replace(populations, history=history)
        lost = any_of(spoilage(after, y1, atol, eps) > 1)
        return history.starts, history.carried, lost, too_long

    unchanged = starts, carried, jnp.asarray(False), jnp.asarray(False)
    starts, carried, *verdict = choose_lazily(any_of(doubtful), carry, unchanged)
    history = History(starts, peaks, carried)
    return Carried(dataclasses.replace(populations, history=history), *verdict)


def _seed_underflows(field: Field, step: TakenStep, among: Array) -> Array:
    """The states that stay empty only because their inflow is too small to store.

    Such an inflow is a product of small states, so it shows once those are raised.
    """
    small, y = float(jnp.finfo(step.y1.dtype).tiny) ** (1 / _FACTORS), step.y1
    empty, raised = among & (step.y0 == 0) & (y == 0), (y > 0) & (y < small)

    def fed_once_raised() -> Array:
        points = jnp.stack([y, jnp.where(raised, small, y)])
        now, then = lax.map(lambda y: field.sample(step.t + step.h, y), points)
        return empty & (now == 0) & (then > 0)

    nowhere = jnp.zeros_like(empty)
    return choose_lazily(any_of(empty) & any_of(raised), fed_once_raised, nowhere)


def _grown(
    populations: Populations, method: AbstractMethod, step: TakenStep
) -> tuple[Array, Array]:
    """The error after half the step at the rates of each end. It may be infinite."""
    t, h, y0, y1, *_ = step
    carried, scales = populations.history.carried, populations.scales(y1)
    sizes = jnp.maximum(abs(y0), abs(y1))
    # Long steps cannot tell how far a state falls below its floor, so there the bound
    # is never lowered.
    least = jnp.minimum(carried, populations.lowest_floors(y1, method.field.layout.eps))

    def half_step(error: Array, point: tuple) -> tuple[Array, Array]:
        t, y = point
        error, unresolved = magnify(method, t, y, h / 2, error, sizes, scales)
        too_long = any_of(unresolved & populations.roles.populations)
        return jnp.where(populations.followed, jnp.fmax(error, least), 0), too_long

    ends = jnp.stack([t, t + h]), jnp.stack([y0, y1])
    grown, too_long = lax.scan(half_step, carried, ends)
    # A step that is as short as the rounding of time cannot be blamed for it.
    unresolved, short = any_of(too_long), abs(h) <= NEAR_SHORTEST * shortest_step(t)
    unknown = jnp.where(short | (carried == 0), carried, jnp.inf)
    return jnp.where(unresolved, unknown, grown), unresolved
