"""Which states could grow back from a tiny value, and so must not be lost."""

import functools as ft
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array
from scipy.sparse.csgraph import connected_components

from .._core.rounding import ULPS
from .._model.field import Field
from .._structure.analysis import CONSTANT_FEEDBACK, NO_FEEDBACK, VARIABLE_FEEDBACK
from .._structure.production import may_produce_itself
from .._structure.sparsity import MAX_COLOURS, sparsity_of, take


def self_producing(field: Field) -> Array | None:
    """Which states may feed their own production, if none of them is negative.

    It reads the values of constants, so it must not sit behind a `jit` of ours.
    """
    f, known = field.written, field.written.known_constants
    if not any(field.structure.feedback):
        return None
    flags = may_produce_itself(f.jaxpr, known, field.layout.size)
    if flags.all():
        return None
    pairs = zip(f.constants, known.value, strict=True)
    traced = [x for x, value in pairs if value is None and x.dtype.kind in "if"]
    negative = jnp.any(jnp.hstack([jnp.zeros(0), *map(jnp.ravel, traced)]) < 0)
    return negative | flags


def can_regrow(field: Field, t: Array, y: Array) -> Array | None:
    """A flag for each state, or `None` if no state has any feedback.

    A state is ruled out only by proof: it has no feedback, or its feedback has constant
    coefficients and is diagonally dominant, so that it never enlarges an error.
    """
    feedback = np.frombuffer(field.structure.feedback, np.int8)
    if not feedback.any():
        return None
    flags = jnp.asarray(feedback == VARIABLE_FEEDBACK)
    linear = np.flatnonzero(feedback == CONSTANT_FEEDBACK)
    if len(linear) == 0 or not field.structure.has_jacobian:
        return jnp.asarray(feedback != NO_FEEDBACK)
    return flags.at[linear].set(~_non_expansive(field, t, y, linear))


def _non_expansive(field: Field, t: Array, y: Array, states: np.ndarray) -> Array:
    pattern: Any = field.structure.sparsity.pattern[states][:, states]
    block = sparsity_of(pattern, len(states))
    if block.width > MAX_COLOURS:
        return jnp.zeros(len(states), bool)
    count, component = connected_components(pattern, connection="strong")
    rows, columns = sp.coo_array(pattern).coords
    within = component[rows] == component[columns]
    rows, columns = rows[within], columns[within]

    def slope(direction: Array) -> Array:
        tangent = jnp.zeros_like(y).at[states].set(direction)
        return jax.jvp(ft.partial(field.f, t), (y,), (tangent,))[1][states]

    if (entries := field.jacobian_entries(t, y)(states[rows], states[columns])) is None:
        entries = block.entries(slope, y.dtype, rows, columns)
    growth = jnp.where(rows == columns, entries, jnp.abs(entries))
    growth -= ULPS * field.layout.eps * jnp.abs(entries)

    def dominant(index: np.ndarray) -> Array:
        sums = jax.ops.segment_sum(growth, index, len(states))
        return jax.ops.segment_sum(1 - (sums <= 0), component, count) == 0

    # Compartments in amounts are dominant by columns, and in concentrations by rows.
    return take(dominant(columns) | dominant(rows), component)
