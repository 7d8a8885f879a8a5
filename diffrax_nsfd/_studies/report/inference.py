"""The linear invariants of any field, and `infer_domain` for a quadratic one."""

import math

import diffrax as dfx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jaxtyping import Array, ArrayLike, PyTree

from ..._core.private import standard_promotion
from ..._problem.domain import AtLeast, Domain
from ..._problem.field import Field
from ..._problem.problem import kinetics_of
from ..._problem.quadratic import coefficients
from ..._problem.step_size import prepare
from ..._problem.totals import Flows, bounded_totals, conserved_totals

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


# A coefficient comes from a few operations on the rates, each of which rounds.
_COEFFICIENT_ULPS = 8


def require_concrete(value: Array, function: str) -> None:
    if isinstance(value, jax.core.Tracer):
        raise ValueError(
            f"`{function}` needs concrete values. Call it outside `jit`, `vmap` and "
            "`grad`."
        )


def monomials(field: Field, t: Array) -> tuple[np.ndarray, sp.csr_array, Flows] | None:
    """`b`, `A`, and the field with a column for each monomial."""
    quadratic = coefficients(field, t)
    if quadratic is None:
        return None
    b, A, H = (np.asarray(x, float) for x in quadratic[:3])
    if not all(np.isfinite(x).all() for x in (b, A, H)):
        raise ValueError(
            "The field's coefficients are not finite. Check `args` for NaN."
        )
    size, columns = len(b), quadratic.tables.columns
    i, a = np.nonzero(A)
    linear = sp.csr_array((A[i, a], (i, columns[i, a])), shape=(size, size))
    i, a, c = np.nonzero(H)
    pairs, pair = np.unique(quadratic.tables.pair_slots[i, a, c], return_inverse=True)
    products = sp.csr_array((H[i, a, c], (i, pair)), shape=(size, len(pairs)))
    turnover = np.abs(linear.diagonal())
    decays = linear @ sp.diags_array(1 / np.where(turnover > 0, turnover, 1))
    others = sp.csr_array(sp.hstack([linear, products]))
    noise = _COEFFICIENT_ULPS * field.layout.eps
    return b, linear, Flows(sp.csr_array(b[:, None]), others, decays, noise)


@standard_promotion()
def infer_domain(
    term: dfx.AbstractTerm,
    y0: PyTree[ArrayLike],
    args: PyTree = None,
    *,
    t: ArrayLike | None = None,
) -> Domain:
    """Finds the conserved and bounded totals of a quadratic model, as a `Domain`.

    The caps follow the `y0` of each solve, but are worked out for these `args`. Call it
    outside `jit`. A [`ReactionNetwork`][diffrax_nsfd.ReactionNetwork] infers a domain
    that holds for all rates.

    **Arguments:**

    - `term`, `y0`, `args`: as for `diffeqsolve`. The term's own domain is ignored,
        and every state is taken to be non-negative.
    - `t`: for rates that depend on time, the time at which to freeze them.
    """
    field, _, time, y = prepare(term, y0, args, t)
    require_concrete(field.f(time, y), "infer_domain")
    if field.structure.timed and t is None:
        raise ValueError("The rates depend on time. Pass `t=` to freeze them.")
    found = monomials(field, time)
    if found is None:
        raise ValueError(
            "`infer_domain` needs a quadratic field, of a size that `max_step_size` "
            "can examine. Write the `Domain` by hand."
        )
    b, A, flows = found
    caps = []
    for w in bounded_totals(flows, np.arange(y.size)):
        inflow, members = w @ b, w > 0
        decay = np.min(-(w @ A)[members] / w[members])
        is_open = inflow > flows.noise * (w @ np.abs(b))
        bound = AtLeast(float(inflow / decay)) if is_open else None
        caps.append((field.layout.unflatten(jnp.asarray(w, y.dtype)), bound))
    return Domain(caps)
