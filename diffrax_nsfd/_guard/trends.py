"""Keeps a state that the model only raises from falling, and the other way round.

A counter of cases only rises, so its differences can go into a Poisson likelihood. But
a method's error can make it fall a little, as it can make a state negative.

A state is taken to be one-way until the field is seen to move it the other way. That
is looked for at a few points before the solve, and again wherever a step turns back.
"""

import functools as ft
from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.private import unvmap_any
from .._core.reductions import any_of, largest
from .._core.rounding import ULPS, round_to
from .._problem.field import Field
from .._problem.region import Region, Trends


class TrendCheck(NamedTuple):
    trends: Trends  # Less the states that the field was seen to turn.
    reversed: Array  # Whether a state ends on the wrong side, by more than rounding.
    straightened: Array  # How far the curve must move to its chord, not to turn back.


def _against(trends: Trends, change: Array) -> Array:
    """How far each state moves against its trend, if it does."""
    return jnp.abs(change) * jnp.where(change < 0, trends.rising, trends.falling)


def judge(
    field: Field,
    region: Region,
    trends: Trends,
    times: tuple[Array, Array],
    states: tuple[Array, Array],
    increment: Array,
    offsets: Array | None,
    inside: Array,
) -> TrendCheck:
    """For a step that ends `inside` the domain. `offsets` are its curve's, if any."""
    inputs = field, region, times, states, increment, offsets
    field, region, times, (y0, y1), increment, offsets = lax.stop_gradient(inputs)
    # The curve is monotone if its control points are in order. The leg from one point
    # to the next is an equal `share` of the whole change, plus one of these `bends`.
    bends = [] if offsets is None else [0, *jnp.unstack(offsets), 0]
    bends = [b - a for a, b in pairwise(bends)]
    share = (y1 - y0) / max(len(bends), 1)
    suspect = _against(trends, y1 - y0) > 0
    for bend in bends:
        suspect |= _against(trends, share + bend) > region.eps * jnp.abs(y1)
    suspect &= inside
    nothing = TrendCheck(trends, jnp.asarray(False), jnp.zeros((), y0.dtype))

    def examine() -> TrendCheck:
        ends = jnp.stack(times), jnp.stack([y0, y1])
        kept = trends.consistent_with(
            lax.map(lambda x: field.sample(*x), ends), suspect
        )
        # A setback this small is no more than rounding, even in a conserved total. It
        # is removed later, and does not fail the step.
        scale = jnp.minimum(largest(y1), region.extent)
        slack = region.eps * (ULPS * jnp.abs(y1) + scale) + jnp.finfo(y0.dtype).tiny
        excess = lambda change: jnp.where(suspect, _against(kept, change) - slack, 0)
        cuts = [
            jnp.where(excess(share + x) > 0, jnp.abs(share + x) / jnp.abs(x), 0)
            for x in bends
        ]
        cut = largest(ft.reduce(jnp.maximum, cuts, jnp.zeros_like(y0)))
        return TrendCheck(kept, any_of(excess(increment) > 0), jnp.minimum(cut, 1))

    return lax.cond(unvmap_any(any_of(suspect)), examine, lambda: nothing)


def hold(trends: Trends, y0: Array, y1: Array) -> Array:
    """Removes the rounding that `judge` let through at the end of a step."""
    turned = jnp.where(y1 < y0, trends.rising, trends.falling)
    return round_to(y1, jnp.where(turned, y0, y1))


def nearly_in_order(points: list[Array], eps: float) -> Array:
    """The states whose control points are in order, but for rounding."""
    first, last = points[0], points[-1]
    setbacks = [jnp.where(last < first, b - a, a - b) for a, b in pairwise(points)]
    return ft.reduce(jnp.maximum, setbacks) <= ULPS * eps * jnp.abs(last)


def put_in_order(among: Array, points: list[Array]) -> list[Array]:
    """The inner control points, each now between the one before it and the end."""
    before, *inner, last = points
    ordered = []
    for point in inner:
        within = jnp.clip(point, jnp.minimum(before, last), jnp.maximum(before, last))
        before = round_to(point, jnp.where(among, within, point))
        ordered.append(before)
    return ordered
