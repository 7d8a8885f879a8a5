"""Systems that are solved by iteration."""

import abc

import jax
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array

from .._core.rounding import Rounding
from .._core.status import STALLED, UNDECIDED
from .direct import dense_rounding, pivot_unless
from .elimination import Factors
from .krylov import bicgstab
from .refinement import probe, refine_adjoint, to_unit
from .systems import LinearMap, Scaled, System


class _IterativeSystem(System):
    @abc.abstractmethod
    def _iterate(self, matvec: LinearMap, b: Array, transposed: bool) -> Array:
        """The solution, or NaN. If `transposed`, only its norm need be accurate."""

    def _solve(self, matvec: LinearMap, b: Array, transposed: bool) -> Array:
        solve = lambda b: self._iterate(matvec, b, transposed)
        if not transposed:
            return solve(b)
        return refine_adjoint(solve, matvec, b, self.K.state)


class MatrixFreeSystem(_IterativeSystem):
    """Accurate beside the largest entry. Each iterate keeps the linear invariants."""

    failure = STALLED

    def __init__(self, K: Scaled, solver: lx.AbstractLinearSolver | None):
        super().__init__(K)
        self.solver = solver

    def _iterate(self, matvec: LinearMap, b: Array, transposed: bool) -> Array:
        if self.solver is None:
            x, converged = bicgstab(matvec, b)
            return jnp.where(converged, x, jnp.nan)
        unit, scale = to_unit(b)
        shape = jax.ShapeDtypeStruct(b.shape, b.dtype)
        operator = lx.FunctionLinearOperator(matvec, shape)
        solution = lx.linear_solve(operator, unit, self.solver, throw=False)
        x = jnp.where(solution.result == lx.RESULTS.successful, solution.value, jnp.nan)
        return jnp.where(scale == 0, 0, scale * x)

    def rounding(self, size: Array) -> Rounding:
        largest = jnp.full_like(size, jnp.max(size))
        return Rounding(largest, jnp.zeros_like(size), normwise=True)


def _matrix(K: Scaled, size: int) -> Array:
    # A column at a time: XLA hands a batched product to a library, and then no longer
    # compiles the solve into one function.
    return lax.map(K, jnp.eye(size, dtype=K.factor.dtype)).T


class RefinedSystem(_IterativeSystem):
    """Stands in for dense elimination: accurate in each entry, and able to `pivot`."""

    def __init__(self, K: Scaled, size: int, pivot: bool):
        super().__init__(K)
        self.pivot = pivot
        # These cost nothing unless they are used, which most fixed steps do not.
        self.entries = lax.stop_gradient(_matrix(K, size))
        if not pivot:
            self.failure = UNDECIDED

    def _iterate(self, matvec: LinearMap, b: Array, transposed: bool) -> Array:
        x, converged = bicgstab(matvec, b, componentwise=not transposed)
        if not self.pivot:
            return jnp.where(converged, x, jnp.nan)
        # Formed again here, so that only a failure pays for it.
        K = lambda: lax.stop_gradient(_matrix(self.K, b.size))
        return pivot_unless(converged, x, K, b, transposed)

    def noise(self, size: Array) -> Array:
        # This estimates `|K| @ size` from two products, which is far cheaper than
        # forming the matrix. The terms of one product can cancel, but seldom those of
        # both.
        products = map(jnp.abs, (self.K(size), self.K(probe(size) * size)))
        return lax.stop_gradient(jnp.maximum(*products))

    def rounding(self, size: Array) -> Rounding:
        return dense_rounding(self.entries, size)


class PreconditionedSystem(_IterativeSystem):
    """For a stiff matrix with too much fill-in. Accurate in each entry."""

    failure = STALLED

    def __init__(self, K: Scaled, incomplete: Factors):
        super().__init__(K)
        self.factors = incomplete

    def _iterate(self, matvec: LinearMap, b: Array, transposed: bool) -> Array:
        precondition = lambda x: self.factors.solve(x, transposed)
        x, converged = bicgstab(matvec, b, precondition, componentwise=not transposed)
        return jnp.where(converged, x, jnp.nan)

    def rounding(self, size: Array) -> Rounding:
        return self.factors.rounding(size)
