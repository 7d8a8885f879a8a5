"""Iterative refinement, which keeps the rounding of large entries out of small ones.

Row exchanges and iterations spread that rounding over the whole solution. It would seed
a population of 1e-25 with 1e-17. In reverse mode the roles turn: a state that is
absent, but would grow, has an adjoint that grows without bound and swamps the others.
"""

import functools as ft
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.reductions import inner
from .._core.rounding import underflow
from .systems import LinearMap

# Each pass resolves at least eight more orders of magnitude, and float64 has 300.
_MAX_PASSES = 40
# After this many passes that an iteration got wrong, a shorter step is cheaper.
_MAX_SETBACKS = 4


def to_unit(x: Array) -> tuple[Array, Array]:
    """`x` scaled so that its squares neither overflow nor underflow, and the scale."""
    scale = jnp.max(jnp.abs(x))
    return x / jnp.where(scale == 0, 1, scale), scale


def probe(like: Array) -> Array:
    """A fixed vector with no structure."""
    return jnp.asarray(np.random.default_rng(0).uniform(-1, 1, like.size), like.dtype)


def resolved(residual: Array, scale: Array) -> Array:
    """Whether each residual is below half the digits of its `scale`."""
    eps = float(jnp.finfo(residual.dtype).eps)
    return jnp.abs(residual) <= eps**0.5 * scale + underflow(residual, eps)


class _Pass(NamedTuple):
    x: Array
    residual: Array  # Zero wherever it needs no more work.
    setbacks: Array
    passes: Array


def refine(
    solve: LinearMap,
    matvec: LinearMap,
    b: Array,
    judge: Callable[[Array, Array], tuple[Array, Array | bool]],
) -> tuple[Array, Array]:
    """Solves again for what is left of `b`, and says whether that came to an end.

    `judge(x, residual)` gives the entries that are done, and whether the pass failed.
    """

    def improve(now: _Pass) -> _Pass:
        x = now.x + solve(now.residual)
        residual = b - matvec(x)
        done, setback = judge(x, residual)
        counts = now.setbacks + setback, now.passes + 1
        return _Pass(x, jnp.where(done, 0, residual), *counts)

    def unfinished(now: _Pass) -> Array:
        hopeful = (now.passes < _MAX_PASSES) & (now.setbacks < _MAX_SETBACKS)
        return jnp.any(now.residual != 0) & hopeful & jnp.all(jnp.isfinite(now.x))

    start = _Pass(jnp.zeros_like(b), b, jnp.int32(0), jnp.int32(0))
    end = lax.while_loop(unfinished, improve, start)
    return end.x, jnp.all(end.residual == 0)


def _refined(
    solve: LinearMap, matvec: LinearMap, b: Array, scale: Callable[[Array], Array]
) -> Array:
    """The solution with each entry `resolved` on its `scale`, or else NaN."""
    judge = lambda x, residual: (resolved(residual, scale(x)), False)
    x, converged = refine(solve, matvec, b, judge)
    return jnp.where(converged, x, jnp.nan)


def refine_entries(solve: LinearMap, matrix: Array, b: Array, fused: bool) -> Array:
    """Resolves every entry on its own scale.

    If `fused`, it avoids matrix products, which would keep a batch out of one function.
    """
    times = inner
    if fused:
        times = lambda matrix, x: jnp.sum(matrix * x, axis=1)
    scale = lambda x: jnp.abs(b) + times(jnp.abs(matrix), jnp.abs(x))
    return _refined(solve, ft.partial(times, matrix), b, scale)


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

    return _refined(solve, matvec, b, scale)
