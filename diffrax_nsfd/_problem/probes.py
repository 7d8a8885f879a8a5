"""Tries the field, for its outflow from the domain, its trends and its fastest rate.

What is found is real. Finding nothing proves nothing.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.reductions import maximum
from .._core.rounding import NEGLIGIBLE, ULPS, nudged, scattered
from .._program.operations import CALLBACKS, names_in
from .._program.sparsity import MAX_COLOURS
from .field import Field
from .region import Faces, Region, Trends

# A change in every state that is far above rounding, and small enough to show a slope.
_SHRINK = 2.0**-6
# The field is tried at this many points. A state that has both a gain and a loss will
# nearly always show both. If it does not, the solve finds that out later.
_TREND_PROBES = 12
# The sizes of the states at those points span this many powers of two.
_TREND_OCTAVES = 32
# Far from the solution, a field with one of these might raise an error or never return.
_UNSAFE = {*CALLBACKS, "while"}


def safe_anywhere(field: Field) -> bool:
    """Whether the field can be tried at states that the solution never reaches."""
    jaxpr = field.written.jaxpr
    return not jaxpr.effects and not names_in(jaxpr) & _UNSAFE


def rates_at(field: Field, times: Array, y: Array) -> tuple[Array, Array]:
    """The field at each time, and a bound on its rounding error."""
    field, times, y = jax.lax.stop_gradient((field, times, y))
    # The rounding error depends on the size of terms that cancel in `f`. Moving each
    # state by a different amount unbalances those terms, and so shows their size.
    shrunk = scattered(y * (1 - _SHRINK), _SHRINK / 2)
    points = jnp.tile(times, 2), jnp.repeat(jnp.stack([y, shrunk]), len(times), axis=0)
    # In a loop, the field compiles once.
    rate = lambda point: field.sample_written(*point)
    f, nearby = jnp.split(jax.lax.map(rate, points), 2)
    # The change stands in for the size of the terms that cancel in `f`.
    change = jnp.nan_to_num(jnp.abs(f - nearby), posinf=0) / _SHRINK
    return f, field.layout.eps**0.5 * (jnp.abs(f) + change)


def leaks(region: Region, y: Array, f: Array, noise: Array) -> Faces:
    """What is empty and falls, or is full and rises, in every row of `f`."""
    falling = f < -maximum(noise + NEGLIGIBLE * jnp.abs(y))[:, None]
    rising = jnp.all(region.totals(f) > region.totals(noise), axis=0)
    drained = region.unsigned((y == 0) & jnp.all(falling, axis=0))
    filled = region.at_upper(y, jnp.all(f > noise, axis=0))
    return Faces(drained, region.full(y) & rising, filled)


def leaks_at(field: Field, region: Region, t: Array, y: Array) -> Faces:
    return leaks(region, y, *rates_at(field, jnp.reshape(t, 1), y))


def slight_leaks(field: Field, region: Region, t: Array, y: Array) -> Faces:
    """As `leaks_at`, but it finds a leak that is only just above rounding."""
    field, region, t, y = jax.lax.stop_gradient((field, region, t, y))
    rate = lambda y: field.sample_written(field.clipped(t), y)
    f, nearby = jax.lax.map(rate, jnp.stack([y, nudged(y)]))
    # A floor such as `maximum(y, 1e-40)` drains an empty state, but negligibly.
    noise = jnp.abs(f - nearby) + NEGLIGIBLE * maximum(jnp.abs(y))
    # A cap is full only to rounding, and its total adds up rates that cancel.
    cancellation = region.totals(ULPS * noise + region.cap_tolerance * jnp.abs(f))
    rising = region.totals(f) > cancellation
    filled = region.at_upper(y, f > noise)
    return Faces((y == 0) & (f < -noise), region.full(y) & rising, filled)


@eqx.filter_jit
def probe_trends(field: Field, region: Region, t: Array, y: Array) -> Trends:
    """The states that move one way only, at some points spread over the domain."""
    field, t, y = jax.lax.stop_gradient((field, t, y))
    untested = Trends(jnp.ones(y.shape, bool), jnp.ones(y.shape, bool))
    if not safe_anywhere(field):
        return untested
    largest = jnp.max(jnp.abs(y))
    sizes = jnp.where(y == 0, jnp.where(largest > 0, largest, 1), y)
    # No cap is passed if each of its members has no more than an equal share of it.
    members = jnp.max(jnp.sum(region.weights > 0, axis=1), initial=1)
    sizes = jnp.minimum(sizes, region.extent / members.astype(y.dtype))
    shape = _TREND_PROBES, y.size
    octaves = np.random.default_rng(0).integers(0, _TREND_OCTAVES, shape, np.int8)

    def probe(trends: Trends, octaves: Array) -> tuple[Trends, None]:
        point = sizes * jnp.exp2(-octaves.astype(y.dtype))
        inside = ~jnp.any(region.overfull(point))
        rates = field.sample_written(t, point)
        return trends.consistent_with(rates[None], inside), None

    return jax.lax.scan(probe, untested, jnp.asarray(octaves))[0]


def probe_faces(field: Field, region: Region, t: Array, y: Array) -> Faces:
    """Which faces leak, at the point on each that is beside `y`."""

    def leaking_states(chosen: Array) -> tuple[Array, Array | None]:
        drained = leaks_at(field, region, t, y * (1 - chosen)).states
        if (upper := region.upper) is None:
            return drained, None
        full = jnp.where(
            (chosen > 0) & (region.extent == upper) & (upper < jnp.inf), upper, y
        )
        return drained, leaks_at(field, region, t, full).uppers

    def leaking_cap(index: Array, weights: Array, scale: Array) -> Array:
        point = jnp.where(weights > 0, y * scale, y)
        inside = (scale >= 0) & ~jnp.any(region.overfull(point))
        return inside & leaks_at(field, region, t, point).caps[index]

    sparsity = field.structure.sparsity
    states, caps = jnp.zeros(y.size, bool), jnp.zeros(0, bool)
    uppers = None if region.upper is None else states
    if sparsity.width <= MAX_COLOURS:
        # States of one colour do not affect each other, so they are emptied together.
        found = jax.vmap(leaking_states)(sparsity.seeds(y.dtype))
        states, uppers = jax.tree.map(lambda x: jnp.any(x, axis=0), found)
    if count := len(region.bounds):
        scales = region.bounds / region.totals(y)
        caps = jax.vmap(leaking_cap)(jnp.arange(count), region.weights, scales)
    return Faces(states, caps, uppers)


def spectral_radius(field: Field, t: Array, y: Array, iterations: int) -> Array:
    """The largest size of an eigenvalue, roughly, by the power method.

    The first half of the iterations only lets the slower modes die away.
    """
    field, t, y = lax.stop_gradient((field, t, y))
    if field.structure.has_jacobian:
        _, J = jax.linearize(lambda y: field.f(t, y), y)
    else:
        change = field.layout.eps**0.5 * jnp.where(y.any(), jnp.max(jnp.abs(y)), 1)
        J = lambda v: (field.f(t, y + change * v) - field.f(t, y)) / change

    def power_step(v: Array, _: None) -> tuple[Array, Array]:
        size = jnp.linalg.norm(image := J(v))
        return image / jnp.where(size > 0, size, 1), size

    start = jnp.cos(jnp.arange(y.size, dtype=y.dtype))
    growth = lax.scan(power_step, start, length=iterations)[1]
    return jnp.exp(jnp.mean(jnp.log(growth[iterations // 2 :])))


def time_scale(field: Field, t: Array, y: Array) -> Array:
    """Roughly the time scale of the fastest mode, or 1 if the field shows none."""
    time = 1 / spectral_radius(field, t, y, iterations=4)
    return jnp.where(jnp.isfinite(time) & (time > 0), time, 1)
