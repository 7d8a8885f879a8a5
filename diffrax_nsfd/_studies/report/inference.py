"""`infer_domain`: the totals of a quadratic field, at given parameters."""

import diffrax as dfx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, ArrayLike, PyTree

from ..._core.promotion import standard_promotion
from ..._problem.domain import AtLeast, Domain
from ..._problem.field import Field
from ..._problem.quadratic import coefficients
from ..._problem.step_size import prepare
from ..._problem.totals import Flows, bounded_totals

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
