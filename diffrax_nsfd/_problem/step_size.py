"""`max_step_size`, and the paper's dominance bound."""

from typing import Literal

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._core.layout import Layout
from .._core.private import standard_promotion
from .._program.sparsity import take
from .domain import Domain, check_domain
from .problem import Problem, flatten_problem
from .quadratic import (
    Quadratic,
    coefficients,
    positive_part,
    simplices_of,
    weighs_signed,
)
from .region import Region
from .tangent import examine_faces


def prepare(
    term: dfx.AbstractTerm,
    y0: PyTree,
    args: PyTree,
    t: ArrayLike | None,
    domain: Domain | None = None,
) -> Problem:
    """The problem as flat arrays, for functions that are called outside a solve."""
    check_domain(domain)
    time = jnp.asarray(0 if t is None else t, Layout(y0).dtype)
    return flatten_problem(term, time, y0, args, domain)


def column_norms(field: Quadratic, region: Region | None) -> Array:
    """For each column of `J(x)`, a bound on its 1-norm over the domain."""
    A, H, partners = field.A[:, :, None], field.H, field.tables.partners
    at_zero = field.by_state(jnp.abs(field.A))
    if region is None:
        return jnp.where(field.by_state(jnp.abs(H).sum(axis=2)) > 0, jnp.inf, at_zero)
    simplices = simplices_of(region)

    # The maximum is exact over the vertices of one group of states. The other groups
    # are bounded by the triangle inequality.
    extent = take(simplices.extent, field.tables.columns)[:, None, :]
    moved = jnp.sign(H) * positive_part(jnp.abs(H), extent)
    exact = simplices.maxima(field.by_pair(jnp.abs(A + moved) - jnp.abs(A)), partners)
    rough = simplices.maxima(field.by_pair(jnp.abs(moved)), partners)
    gain = jnp.where(jnp.isinf(rough), 0, rough - exact)[:, : simplices.groups].max(
        axis=1
    )
    return at_zero + jnp.sum(rough, axis=1) - gain


@standard_promotion()
def max_step_size(
    term: dfx.AbstractTerm,
    y0: PyTree[ArrayLike],
    args: PyTree = None,
    method: Literal["tangent", "dominance"] = "tangent",
    *,
    t: ArrayLike | None = None,
    domain: Domain | None = None,
) -> Array:
    """The step bound h̄, with no safety factor. It works under `jit` and `vmap`.

    **Arguments:**

    - `term`: the model, with its domain.
    - `y0`: the initial state. Its values matter only to caps that follow from it.
    - `args`: as for `diffeqsolve`.
    - `method`: `"tangent"` proves that no shorter step leaves the domain.
        `"dominance"` is the paper's bound: up to it, `I ± h/2 J` are column dominant
        all over the domain.
    - `t`: for rates that depend on time, the time at which to freeze them.
    - `domain`: the solver's, if it has one.

    **Returns:**

    A scalar, which carries no gradient. It is **0 where there is no certificate**: the
    domain is not invariant, or does not bound the rates; or the field is not quadratic,
    has a split of its own, has signed states that act on others, is too large and
    dense to examine, or depends on time and no `t` is given. It is infinite if no step
    can leave the domain, as when there is none.
    """
    if method not in ("tangent", "dominance"):
        raise ValueError(f"`method` must be 'tangent' or 'dominance', not {method!r}.")
    return _step_bound(prepare(term, y0, args, t, domain), method, frozen=t is not None)


@eqx.filter_jit
def _step_bound(problem: Problem, method: str, frozen: bool) -> Array:
    field, region, time, y = problem
    if method == "tangent" and region is None:
        return jnp.full((), jnp.inf, y.dtype)
    quadratic = coefficients(field, time)
    if quadratic is None or (field.structure.timed and not frozen):
        return jnp.zeros((), y.dtype)
    if method == "tangent" and region is not None:
        bound = examine_faces(quadratic, region, y).step_bound
    else:
        bound = 2 / jnp.max(column_norms(quadratic, region))
    finite = [jnp.all(jnp.isfinite(x)) for x in (quadratic.b, quadratic.A, quadratic.H)]
    valid = jnp.all(jnp.stack(finite)) & ~jnp.isnan(bound)
    if region is not None:
        valid &= jnp.all((region.bounds >= 0) | weighs_signed(region))
        valid &= jnp.all(region.weights >= 0)
        if region.upper is not None:
            valid &= ~jnp.any(region.unsigned(~(region.upper >= 0)))
    return jnp.where(valid, bound, 0).astype(y.dtype)
