"""Iterative refinement, for the transposed systems of reverse mode.

A state that is absent, but would grow if it were not, has an adjoint that grows without
bound. Row exchanges and iterations spread its rounding error over the other adjoints.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .krylov import MAX_REFINEMENTS, probe, to_unit


class _Pass(NamedTuple):
    x: Array
    residual: Array  # Zero wherever it needs no more work.
    count: Array


def refined(
    solve: Callable[[Array], Array],
    matvec: Callable[[Array], Array],
    b: Array,
    state: Array,
) -> Array:
    """Solves again until each entry that matters has half its digits, or gives NaN.

    An adjoint matters in proportion to its `state`. Resolving every entry would cost
    many more passes where the adjoint fades with distance.
    """
    eps, tiny = float(jnp.finfo(b.dtype).eps), float(jnp.finfo(b.dtype).tiny)
    weights = jnp.abs(to_unit(state)[0])

    def improve(now: _Pass) -> _Pass:
        x = now.x + solve(now.residual)
        residual = b - matvec(x)
        own = jnp.abs(b) + jnp.abs(x) + jnp.abs(matvec(probe(b) * x))
        level = own + jnp.max(weights * own)
        done = jnp.abs(residual) <= eps**0.5 * level + tiny / eps
        return _Pass(x, jnp.where(done, 0, residual), now.count + 1)

    def unfinished(now: _Pass) -> Array:
        hopeful = (now.count < MAX_REFINEMENTS) & jnp.all(jnp.isfinite(now.x))
        return jnp.any(now.residual != 0) & hopeful

    start = _Pass(jnp.zeros_like(b), b, jnp.asarray(0))
    end = lax.while_loop(unfinished, improve, start)
    return jnp.where(jnp.all(end.residual == 0), end.x, jnp.nan)
