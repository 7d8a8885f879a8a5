"""Bézier curves over [0, 1], each given by its control points."""

import math
from collections.abc import Sequence
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def value_at(points: Sequence[Array], s: Array) -> Array:
    degree = len(points) - 1
    terms = [
        math.comb(degree, k) * s**k * (1 - s) ** (degree - k) * point
        for k, point in enumerate(points)
    ]
    return sum(terms[1:], terms[0])


def slope_at(points: Array, s: Array) -> Array:
    return (len(points) - 1) * value_at(jnp.unstack(jnp.diff(points, axis=0)), s)


def chord_points(y0: Array, y1: Array, count: int) -> list[Array]:
    """The inner control points of a Bézier curve that is a straight line."""
    along = np.linspace(0, 1, count + 2)[1:-1].tolist()
    return [y0 * (1 - s) + y1 * s for s in along]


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
