"""Which states could grow back from a tiny value, or seed one that could."""

import functools as ft
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Bool
from scipy.sparse.csgraph import connected_components, dijkstra

from .._core.reductions import any_of
from .._core.rounding import ULPS
from .._program.analysis import CONSTANT_FEEDBACK, NO_FEEDBACK, VARIABLE_FEEDBACK
from .._program.production import read_production
from .._program.sparsity import MAX_COLOURS, sparsity_of, take
from .field import Field
from .region import Region


class Roles(NamedTuple):
    populations: Bool[Array, " states"]  # Those that could grow back.
    followed: Bool[Array, " states"]  # Those, and the sources that seed them.
    # The populations that have such a source, if any may have.
    seeded: Bool[Array, " states"] | None = None


def assign_roles(field: Field, region: Region | None, regrowing: Array) -> Roles:
    """Narrows down the states that `can_regrow`, and adds their sources.

    It reads the values of constants, so it must not sit behind a `jit` of ours.
    """
    f, known, size = field.written, field.written.known_constants, field.layout.size
    possible = np.frombuffer(field.structure.feedback, np.int8) != NO_FEEDBACK
    production, unproved = read_production(f.jaxpr, known, size), jnp.asarray(False)
    positive = region is not None and region.signed is None
    if region and positive and production and not production.cyclic[possible].all():
        pairs = zip(f.constants, known.value, strict=True)
        traced = [x for x, value in pairs if value is None and x.dtype.kind in "if"]
        negative = jnp.any(jnp.hstack([jnp.zeros(0), *map(jnp.ravel, traced)]) < 0)
        possible, unproved = possible & production.cyclic, negative | ~region.enforced
        regrowing &= possible | unproved
    if production is None:
        sources, seeded = np.ones(size, bool), possible
    else:
        seeded = possible & (np.diff(production.seeding.indptr) > 0)
        sources = _upstream(production.seeding, seeded)
    if not seeded.any():
        return Roles(regrowing, regrowing | unproved)
    sources = (sources & any_of(regrowing & seeded)) | unproved
    sources = sources if region is None else region.unsigned(jnp.asarray(sources))
    return Roles(regrowing, regrowing | sources, regrowing & seeded)


def _upstream(links: sp.csr_array, among: np.ndarray) -> np.ndarray:
    """The states that feed any of those `among`, directly or through others."""
    if not among.any():
        return among
    return np.isfinite(dijkstra(links, indices=np.flatnonzero(among), min_only=True))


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
