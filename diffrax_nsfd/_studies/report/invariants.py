"""The linear invariants of any field, for `check_model`."""

import math

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jaxtyping import Array

from ..._problem.field import Field
from ..._problem.flattening import kinetics_of
from ..._problem.totals import Flows, conserved_totals
from .inference import monomials

# A sample of the field adds up many terms, so it is rounded more than one of them is.
_SAMPLE_ULPS = 64
# A singular value is zero if it is within the first of these multiples of the entries'
# rounding. The weights that follow are trusted to the second.
_RANK_MARGIN, _WEIGHT_MARGIN = 8, 100


def _flows(term: dfx.AbstractTerm, field: Field, t: Array, y: Array) -> Flows:
    if (kinetics := kinetics_of(term)) and (flows := kinetics.flows()):
        return flows
    if not field.structure.timed and (found := monomials(field, t)) is not None:
        return found[2]
    # With no formula to read, sample the field at states and times of many sizes.
    random, count = np.random.default_rng(0), 4 * y.size + 32
    sizes = np.where(y == 0, np.abs(y).max() or 1, np.abs(y))
    points = sizes * 10 ** random.uniform(-3, 0.5, (count, y.size))
    times = float(t) + 10 ** random.uniform(-2, 3, count)
    samples = np.asarray(
        jax.vmap(field.f)(jnp.asarray(times, t.dtype), jnp.asarray(points, y.dtype))
    )
    others = sp.csr_array(samples[np.isfinite(samples).all(axis=1)].T.astype(float))
    nothing = sp.csr_array((y.size, y.size))
    return Flows(nothing, others, nothing, _SAMPLE_ULPS * field.layout.eps)


def invariants(term: dfx.AbstractTerm, field: Field, t: Array, y: Array) -> np.ndarray:
    """A basis of the linear invariants, with non-negative weights where possible."""
    flows = _flows(term, field, t, y)
    columns = sp.csc_array(sp.hstack([flows.inflows, flows.others])).toarray()
    columns /= np.maximum(np.abs(columns).max(axis=0), np.finfo(float).tiny)
    # Each state is taken in units of its own change, or a slow one would seem constant.
    units = np.abs(columns).max(axis=1, initial=0)
    units[units == 0] = 1
    triangle = np.linalg.qr(columns.T / units, mode="r")
    space = scipy.linalg.null_space(triangle, rcond=_RANK_MARGIN * flows.noise).T
    if len(space) == 0:
        return space
    pivots = np.sort(scipy.linalg.qr(space, mode="r", pivoting=True)[-1][: len(space)])
    digits = -math.ceil(math.log10(_WEIGHT_MARGIN * flows.noise))
    reduced = np.linalg.solve(space[:, pivots], space)
    reduced[np.abs(reduced) < 10.0**-digits] = 0
    significant = np.vectorize(lambda x: float(f"{x:.{digits}g}"))
    signed = significant(reduced / units * units[pivots, None])

    basis: list[np.ndarray] = []
    for w in [*conserved_totals(flows, np.arange(y.size)), *signed]:
        scaled = [x * units / np.abs(x * units).max() for x in (*basis, w)]
        if np.linalg.matrix_rank(scaled, tol=10.0 ** (1 - digits)) > len(basis):
            basis.append(w)
    return np.array(basis[: len(space)])
