"""Bézier curves over [0, 1], each given by its control points."""

import functools as ft
import math
from collections.abc import Sequence
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.rounding import round_to


def value_at(points: Sequence[Array], s: Array) -> Array:
    degree = len(points) - 1
    terms = [
        math.comb(degree, k) * s**k * (1 - s) ** (degree - k) * point
        for k, point in enumerate(points)
    ]
    return sum(terms[1:], terms[0])


def monotone_value_at(points: Sequence[Array], s: Array) -> Array:
    """`value_at`. A state whose control points lie in order is monotone in `s`.

    That is true of any Bézier curve, but the rounding of the usual sum breaks it. Here
    each leg of the control polygon is added in a share that depends on `s` only through
    operations that keep order, and rounding keeps order too.
    """
    fixed, along = lax.stop_gradient((list(points), s))
    legs, odds, inverse_odds = (
        [b - a for a, b in pairwise(fixed)],
        along / (1 - along),
        (1 - along) / along,
    )
    binomials = [math.comb(len(legs), k) for k in range(len(points))]
    horner = lambda x, terms: ft.reduce(lambda value, c: value * x + c, terms)
    first, last = fixed[0], fixed[-1]
    # Measuring from the lower end keeps the relative accuracy of a state that decays.
    rising, y = last >= first, jnp.minimum(first, last)
    ordered = jnp.ones_like(rising)
    for k, leg in enumerate(legs, start=1):
        # The Bernstein weights of the points before this leg, over those after it.
        before = inverse_odds * horner(inverse_odds, binomials[:k])
        ratio = before / horner(odds, binomials[k:][::-1])
        y += jnp.abs(leg) * jnp.where(rising, 1 / (1 + ratio), 1 / (1 + 1 / ratio))
        ordered &= jnp.where(rising, leg >= 0, leg <= 0)
    y = jnp.minimum(y, jnp.maximum(first, last))
    y = jnp.where(along == 0, first, jnp.where(along == 1, last, y))
    usual = value_at(points, s)
    return round_to(usual, jnp.where(ordered, y, usual))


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
