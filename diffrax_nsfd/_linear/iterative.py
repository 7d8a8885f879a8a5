"""Systems that are solved by iteration."""

import jax
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array

from .._core.rounding import Rounding
from .._core.status import STALLED, UNDECIDED
from .._structure.sparsity import Sparsity
from .direct import dense_entries, dense_rounding, pivot_unless
from .elimination import Factors
from .krylov import bicgstab, probe
from .systems import LinearMap, Scaled, System


class MatrixFreeSystem(System):
    """Accurate beside the largest entry. Each iterate keeps the linear invariants."""

    failure = STALLED

    def __init__(self, K: Scaled, solver: lx.AbstractLinearSolver | None):
        super().__init__(K)
        self.solver = solver

    def _solve(self, matvec: LinearMap, b: Array, transposed: bool) -> Array:
        if self.solver is None:
            x, converged = bicgstab(matvec, b)
            return jnp.where(converged, x, jnp.nan)
        scale = jnp.max(jnp.abs(b))
        unit = b / jnp.where(scale == 0, 1, scale)
        shape = jax.ShapeDtypeStruct(b.shape, b.dtype)
        operator = lx.FunctionLinearOperator(matvec, shape)
        solution = lx.linear_solve(operator, unit, self.solver, throw=False)
        x = jnp.where(solution.result == lx.RESULTS.successful, solution.value, jnp.nan)
        return jnp.where(scale == 0, 0, scale * x)

    def rounding(self, size: Array) -> Rounding:
        largest = jnp.full_like(size, jnp.max(size))
        return Rounding(largest, jnp.zeros_like(size), normwise=True)


class RefinedSystem(System):
    """Stands in for dense elimination: accurate in each entry, and able to `pivot`."""

    def __init__(self, K: Scaled, sparsity: Sparsity, pivot: bool):
        super().__init__(K)
        self.sparsity, self.pivot = sparsity, pivot
        if not pivot:
            self.failure = UNDECIDED

    def _solve(self, matvec: LinearMap, b: Array, transposed: bool) -> Array:
        x, converged = bicgstab(matvec, b, componentwise=True)
        if not self.pivot:
            return jnp.where(converged, x, jnp.nan)
        # `matvec` is transposed already, where that is asked for.
        K = lambda: jax.vmap(lambda x: x - matvec(x), 0, 1)(
            jnp.eye(b.size, dtype=b.dtype)
        )
        return pivot_unless(converged, x, K, b, transposed=False)

    def noise(self, size: Array) -> Array:
        # Two products are far cheaper than the matrix, and seldom both cancel.
        probes = jnp.stack([size, probe(size) * size])
        return lax.stop_gradient(jnp.max(jnp.abs(jax.vmap(self.K)(probes)), axis=0))

    def rounding(self, size: Array) -> Rounding:
        return dense_rounding(dense_entries(self.K, self.sparsity), size)


class PreconditionedSystem(System):
    """For a stiff matrix with too much fill-in. Accurate in each entry."""

    failure = STALLED

    def __init__(self, K: Scaled, incomplete: Factors):
        super().__init__(K)
        self.factors = incomplete

    def _solve(self, matvec: LinearMap, b: Array, transposed: bool) -> Array:
        precondition = lambda x: self.factors.solve(x, transposed)
        x, converged = bicgstab(matvec, b, precondition, componentwise=True)
        return jnp.where(converged, x, jnp.nan)

    def rounding(self, size: Array) -> Rounding:
        return Rounding(self.factors.absolute_product(size), self.factors.diagonal())
