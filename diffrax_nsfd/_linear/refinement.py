"""Iterative refinement, which keeps the rounding of large entries out of small ones.

Row exchanges and iterations spread that rounding over the whole solution. It would seed
a population of 1e-25 with 1e-17. In reverse mode the roles turn: a state that is
absent, but would grow, has an adjoint that grows without bound and swamps the others.
"""

import functools as ft
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.rounding import underflow
from .krylov import MAX_REFINEMENTS, probe, to_unit
from .systems import LinearMap


class _Pass(NamedTuple):
    x: Array
    residual: Array  # Zero wherever it needs no more work.
    passes: Array


def _refine(
    solve: LinearMap, matvec: LinearMap, b: Array, scale: Callable[[Array], Array]
) -> Array:
    """Solves again until each residual is below half the digits of its `scale`.

    The result is NaN if that fails.
    """
    eps = float(jnp.finfo(b.dtype).eps)

    def improve(now: _Pass) -> _Pass:
        x = now.x + solve(now.residual)
        residual = b - matvec(x)
        done = jnp.abs(residual) <= eps**0.5 * scale(x) + underflow(b, eps)
        return _Pass(x, jnp.where(done, 0, residual), now.passes + 1)

    def unfinished(now: _Pass) -> Array:
        hopeful = (now.passes < MAX_REFINEMENTS) & jnp.all(jnp.isfinite(now.x))
        return jnp.any(now.residual != 0) & hopeful

    start = _Pass(jnp.zeros_like(b), b, jnp.asarray(0))
    end = lax.while_loop(unfinished, improve, start)
    return jnp.where(jnp.all(end.residual == 0), end.x, jnp.nan)


def refine_entries(solve: LinearMap, matrix: Array, b: Array, fused: bool) -> Array:
    """Resolves every entry on its own scale.

    If `fused`, it avoids matrix products, which would keep a batch out of one function.
    """
    times = ft.partial(jnp.matmul, precision="highest")
    if fused:
        times = lambda matrix, x: jnp.sum(matrix * x, axis=1)
    scale = lambda x: jnp.abs(b) + times(jnp.abs(matrix), jnp.abs(x))
    return _refine(solve, ft.partial(times, matrix), b, scale)


def refine_adjoint(
    solve: LinearMap, matvec: LinearMap, b: Array, state: Array
) -> Array:
    """Resolves an adjoint as far as it matters, which is in proportion to its `state`.

    Resolving every entry would take many more passes where it fades with distance.
    """
    weights = jnp.abs(to_unit(lax.stop_gradient(state))[0])

    def scale(x: Array) -> Array:
        own = jnp.abs(b) + jnp.abs(x) + jnp.abs(matvec(probe(b) * x))
        return own + jnp.max(weights * own)

    return _refine(solve, matvec, b, scale)
