"""Bézier curves over [0, 1], each given by its control points."""

import functools as ft
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.rounding import round_to

# The control points of a curve, and a fraction of the way along it.
Curve: TypeAlias = tuple[list[Array], Array]


def value_at(points: Sequence[Array], s: Array) -> Array:
    degree = len(points) - 1
    terms = [
        math.comb(degree, k) * s**k * (1 - s) ** (degree - k) * point
        for k, point in enumerate(points)
    ]
    return sum(terms[1:], terms[0])


def _weights_before_over_after(degree: int, s: Array) -> Array:
    """For each leg of the control polygon, a ratio of sums of Bernstein weights."""
    odds, inverse_odds = s / (1 - s), (1 - s) / s
    binomials = [math.comb(degree, k) for k in range(degree + 1)]
    horner = lambda x, terms: ft.reduce(lambda value, c: value * x + c, terms)
    before = lambda k: inverse_odds * horner(inverse_odds, binomials[:k])
    after = lambda k: horner(odds, binomials[k:][::-1])
    return jnp.stack([before(k) / after(k) for k in range(1, degree + 1)])


def monotone_value_at(points: Sequence[Array], s: Array) -> Array:
    """`value_at`. A state whose control points lie in order is monotone in `s`.

    That is true of any Bézier curve, but the rounding of the usual sum breaks it. Here
    each leg of the control polygon is added in a share that depends on `s` only through
    operations that keep order, and rounding keeps order too.
    """
    if len(points) == 2:
        return _on_chord(points[0], points[1], s)
    fixed, along = lax.stop_gradient((list(points), s))
    first, last = fixed[0], fixed[-1]
    ratios = _weights_before_over_after(len(points) - 1, along)
    passed, to_come = 1 / (1 + ratios), 1 / (1 + 1 / ratios)
    # Measuring from the lower end keeps the relative accuracy of a state that decays.
    rising, y = last >= first, jnp.minimum(first, last)
    ordered = jnp.ones_like(rising)
    for k, (a, b) in enumerate(pairwise(fixed)):
        leg = jnp.where(rising, b - a, a - b)
        y += leg * jnp.where(rising, passed[k], to_come[k])
        ordered &= leg >= 0
    y = jnp.minimum(y, jnp.maximum(first, last))
    y = jnp.where(along == 0, first, jnp.where(along == 1, last, y))
    usual = value_at(points, s)
    # Rounding must not lift it past its highest point, which may be on an upper bound.
    capped = jnp.minimum(usual, ft.reduce(jnp.maximum, fixed))
    return round_to(usual, jnp.where(ordered, y, capped))


def _on_chord(y0: Array, y1: Array, s: Array) -> Array:
    """A straight line needs far less work to keep its order."""
    low, high = jnp.minimum(y0, y1), jnp.maximum(y0, y1)
    share = jnp.where(y1 >= y0, s, 1 - s)
    y = jnp.where(share == 1, high, jnp.minimum(low + share * (high - low), high))
    return round_to(value_at([y0, y1], s), y)


def slope_at(points: Array, s: Array) -> Array:
    return (len(points) - 1) * value_at(jnp.unstack(jnp.diff(points, axis=0)), s)


def chord_points(y0: Array, y1: Array, count: int) -> list[Array]:
    """The inner control points of a Bézier curve that is a straight line."""
    along = np.linspace(0, 1, count + 2)[1:-1].tolist()
    # In this form they lie in order, however they round.
    return [y0 + s * (y1 - y0) for s in along]


def part_of(points: Array, start: Array | None, end: Array) -> Array:
    """The control points of the curve between two fractions, by de Casteljau's rule."""

    def up_to(rows: list[Array], s: Array) -> list[Array]:
        first = [rows[0]]
        while len(rows) > 1:
            # In this form a state that does not change keeps its last digit.
            rows = [a + s * (b - a) for a, b in pairwise(rows)]
            first.append(rows[0])
        return first

    rows = up_to(list(jnp.unstack(points)), end)
    if start is not None:
        rows = up_to(rows[::-1], 1 - start / jnp.where(end > 0, end, 1))[::-1]
    return jnp.stack(rows)
