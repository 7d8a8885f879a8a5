"""Systems that are solved by elimination."""

from collections.abc import Callable

import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array

from .._core.private import unvmap_any
from .._core.rounding import Rounding
from .._core.status import STALLED, UNDECIDED, status_if
from .._program.sparsity import Sparsity
from .elimination import Factors, solve_with_pivoting
from .refinement import refine_entries
from .systems import LinearMap, LinearSystem, Scaled

# Pivoting forms the whole matrix. A larger system takes a shorter step instead.
MAX_DENSE = 2048


def _keep_zeros(matrix: Array, b: Array, x: Array) -> Array:
    """Restores the exact zeros of `x`, which row exchanges blur with rounding."""

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        reached = state[0] | jnp.any((matrix != 0) & state[0], axis=1)
        return reached, jnp.any(reached != state[0])

    start = (b != 0, jnp.any(b == 0))
    reached, _ = lax.while_loop(lambda state: state[1], spread, start)
    return jnp.where(reached, x, 0)


def pivot_unless(
    accurate: Array, x: Array, K: Callable[[], Array], b: Array, transposed: bool
) -> Array:
    """`x` if it is `accurate`, and otherwise the solution by dense elimination."""

    def pivoted() -> Array:
        matrix = jnp.eye(b.size, dtype=b.dtype) - K()
        matrix = matrix.T if transposed else matrix
        solve = lambda b: _keep_zeros(matrix, b, solve_with_pivoting(matrix, b))
        return jnp.where(accurate, x, refine_entries(solve, matrix, b, fused=True))

    # A member of a batch that has gone NaN must not slow the others down.
    needed = ~accurate & jnp.all(jnp.isfinite(b))
    return lax.cond(unvmap_any(needed), pivoted, lambda: x)


def dense_rounding(entries: Array, size: Array) -> Rounding:
    return Rounding(jnp.abs(entries) @ size, jnp.diagonal(entries))


class _DirectSystem(LinearSystem):
    def feedback_below(self, rate: float, empty: Array) -> Array:
        return self.grows_slower(jnp.full(empty.shape, rate, self.K.state.dtype), empty)


class SparseSystem(_DirectSystem):
    def __init__(self, K: Scaled, factors: Factors, max_growth: float, pivot: bool):
        super().__init__(K)
        self.factors, self.in_order = factors, factors.modest_growth(max_growth)
        self.pivot = pivot and factors.size <= MAX_DENSE

    def _solve(self, matvec: LinearMap, b: Array, transposed: bool) -> Array:
        x = self.factors.solve(b, transposed)
        if not self.pivot:
            return x
        return pivot_unless(self.in_order, x, self.factors.dense, b, transposed)

    def status(
        self, b: Array, x: Array, eps: float, later: Array | None = None
    ) -> Array:
        if self.pivot:
            return super().status(b, x, eps, later)
        # Without pivoting, the pivots show whether the solution can be trusted. They
        # are far cheaper to check than the solution is.
        suspect = ~self.in_order | self.factors.lost_pivot(eps)
        return status_if(
            suspect, STALLED if self.factors.size > MAX_DENSE else UNDECIDED
        )

    def _nearly_singular(self, x: Array, huge: Array, eps: float) -> Array:
        return self.factors.lost_pivot(eps) | ~self.in_order

    def rounding(self, size: Array) -> Rounding:
        return self.factors.rounding(size)

    def grows_slower(self, rates: Array, among: Array) -> Array:
        return self.factors.grows_slower(rates, among)


class DenseSystem(_DirectSystem):
    def __init__(self, K: Scaled, sparsity: Sparsity, solver: lx.AbstractLinearSolver):
        super().__init__(K)
        if (entries := K.entries(*sparsity.pattern.nonzero())) is None:
            entries = sparsity.dense(sparsity.compress(K.J, K.factor.dtype))
        else:
            entries = sparsity.spread(entries)
        self.entries = lax.stop_gradient(K.factor * entries)
        self.matrix = jnp.eye(sparsity.size, dtype=K.factor.dtype) - self.entries
        self.solver = solver
        self.state = solver.init(lx.MatrixLinearOperator(self.matrix), {})

    def _solve(self, matvec: LinearMap, b: Array, transposed: bool) -> Array:
        matrix, state, options = self.matrix, self.state, {}
        if transposed:
            matrix, (state, options) = matrix.T, self.solver.transpose(state, options)

        def solve(b: Array) -> Array:
            x, result, _ = self.solver.compute(state, b, options)
            x = jnp.where(result == lx.RESULTS.successful, x, jnp.nan)
            return _keep_zeros(matrix, b, x)

        return refine_entries(solve, matrix, b, fused=False)

    def rounding(self, size: Array) -> Rounding:
        return dense_rounding(self.entries, size)

    def grows_slower(self, rates: Array, among: Array) -> Array:
        """An M-matrix takes some positive vector to a positive vector."""
        K = jnp.where(among[:, None], self.entries, 0)
        diagonal = jnp.diag(jnp.where(among, rates, 1) - jnp.diagonal(K))
        matrix = jnp.where(jnp.eye(len(K), dtype=bool), diagonal, -jnp.abs(K))
        x = jnp.linalg.solve(matrix, jnp.ones_like(rates))
        return jnp.all((x > 0) & (matrix @ x > 0))
