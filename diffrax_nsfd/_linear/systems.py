"""The ways to solve with a step's matrix `I - K`."""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array

from .._core.private import unvmap_any
from .._core.reductions import largest_size
from .._core.rounding import Rounding
from .._core.status import NONFINITE, SINGULAR, STALLED, UNDECIDED, status_if
from .._structure.sparsity import Sparsity
from . import elimination
from .krylov import bicgstab

LinearMap: TypeAlias = Callable[[Array], Array]

# A solution is suspect if its right-hand side is within this many of its last places.
_SINGULAR_ULPS = 4


class Scaled(NamedTuple):
    """`factor * J`. Kept apart, XLA can pick out entries of `J` without forming it."""

    factor: Array
    J: LinearMap
    transposable: bool = True

    def __call__(self, x: Array) -> Array:
        return self.factor * self.J(x)


class System(abc.ABC):
    """`I - K`, factored once to be solved many times. Lives within one trace."""

    # Whether the solutions are accurate.
    stable: Array | bool = True
    # What a solution that is not finite means.
    failure: int = SINGULAR

    def __init__(self, K: Scaled):
        self.K = K

    @abc.abstractmethod
    def _solve(self, matvec: LinearMap, b: Array, transposed: bool) -> Array: ...

    @abc.abstractmethod
    def rounding(self, size: Array) -> Rounding:
        """The rounding in a step from a state of this size."""

    def status(self, b: Array, x: Array, eps: float) -> Array:
        """Fails an `x` that is not finite, or that only rounding has kept finite."""
        size = largest_size(x)
        huge = ~(size <= largest_size(b) / (_SINGULAR_ULPS * eps))
        unsolved = ~jnp.isfinite(size) | (huge & self._nearly_singular(x, huge, eps))
        status = status_if(self.stable, status_if(unsolved, self.failure), UNDECIDED)
        return status_if(jnp.isfinite(largest_size(b)), status, NONFINITE)

    def _nearly_singular(self, x: Array, huge: Array, eps: float) -> Array:
        """States in different units make `x` huge too, but do not enlarge it twice."""

        def grows_again() -> Array:
            unit = lax.stop_gradient(x / largest_size(x))
            return ~(largest_size(lax.stop_gradient(self.solve(unit))) <= eps**-0.5)

        return lax.cond(unvmap_any(huge), grows_again, lambda: huge)

    def solve(self, b: Array) -> Array:
        """The solution, differentiated implicitly. It is not finite on failure."""
        transposed = lambda matvec, b: self._solve(matvec, b, True)
        return lax.custom_linear_solve(
            lambda x: x - self.K(x),
            b,
            lambda matvec, b: self._solve(matvec, b, False),
            transposed if self.K.transposable else None,
        )


def _keep_zeros(matrix: Array, b: Array, x: Array) -> Array:
    """Restores the exact zeros of `x`, which row exchanges blur with rounding."""

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        reached = state[0] | jnp.any((matrix != 0) & state[0], axis=1)
        return reached, jnp.any(reached != state[0])

    start = (b != 0, jnp.any(b == 0))
    reached, _ = lax.while_loop(lambda state: state[1], spread, start)
    return jnp.where(reached, x, 0)


class SparseSystem(System):
    def __init__(
        self, K: Scaled, schedule: elimination.Schedule, max_growth: float, pivot: bool
    ):
        super().__init__(K)
        self.schedule, self.pivot = schedule, pivot
        self.entries = lax.stop_gradient(elimination.gather(schedule, K.factor, K.J))
        self.factors, self.in_order = elimination.factorise(
            schedule, self.entries, max_growth
        )
        self.stable = True if pivot else self.in_order

    def _solve(self, matvec: LinearMap, b: Array, transposed: bool) -> Array:
        x = elimination.solve(self.schedule, self.factors, b, transposed)
        if not self.pivot:
            return x

        def pivoted() -> Array:
            K = elimination.dense(self.schedule, self.entries)
            matrix = jnp.eye(b.size, dtype=b.dtype) - K
            matrix = matrix.T if transposed else matrix
            careful = _keep_zeros(matrix, b, elimination.solve_with_pivoting(matrix, b))
            return jnp.where(self.in_order, x, careful)

        # A member of a batch that has gone NaN must not slow the others down.
        needed = ~self.in_order & jnp.all(jnp.isfinite(b))
        return lax.cond(unvmap_any(needed), pivoted, lambda: x)

    def _nearly_singular(self, x: Array, huge: Array, eps: float) -> Array:
        lost = elimination.lost_pivot(self.schedule, self.entries, self.factors, eps)
        return lost | ~self.in_order

    def rounding(self, size: Array) -> Rounding:
        flux = elimination.absolute_product(self.schedule, self.entries, size)
        return Rounding(flux, jnp.asarray(self.entries[: size.size]))


class DenseSystem(System):
    def __init__(self, K: Scaled, sparsity: Sparsity, solver: lx.AbstractLinearSolver):
        super().__init__(K)
        dtype = K.factor.dtype
        self.entries = lax.stop_gradient(sparsity.dense(sparsity.compress(K, dtype)))
        self.matrix = jnp.eye(sparsity.size, dtype=dtype) - self.entries
        self.solver = solver
        self.state = solver.init(lx.MatrixLinearOperator(self.matrix), {})

    def _solve(self, matvec: LinearMap, b: Array, transposed: bool) -> Array:
        state, options = self.state, {}
        if transposed:
            state, options = self.solver.transpose(state, options)
        x, result, _ = self.solver.compute(state, b, options)
        x = jnp.where(result == lx.RESULTS.successful, x, jnp.nan)
        return _keep_zeros(self.matrix.T if transposed else self.matrix, b, x)

    def rounding(self, size: Array) -> Rounding:
        return Rounding(jnp.abs(self.entries) @ size, jnp.diagonal(self.entries))


class IterativeSystem(System):
    """Matrix-free. With no preconditioner, each iterate keeps the linear invariants."""

    failure = STALLED

    def __init__(self, K: Scaled, solver: lx.AbstractLinearSolver | None):
        super().__init__(K)
        self.solver = solver

    def _solve(self, matvec: LinearMap, b: Array, transposed: bool) -> Array:
        scale = jnp.max(jnp.abs(b))
        unit = b / jnp.where(scale == 0, 1, scale)
        if self.solver is None:
            x, converged = bicgstab(matvec, unit)
        else:
            shape = jax.ShapeDtypeStruct(b.shape, b.dtype)
            operator = lx.FunctionLinearOperator(matvec, shape)
            solution = lx.linear_solve(operator, unit, self.solver, throw=False)
            x, converged = solution.value, solution.result == lx.RESULTS.successful
        return jnp.where(scale == 0, 0, jnp.where(converged, scale * x, jnp.nan))

    def rounding(self, size: Array) -> Rounding:
        largest = jnp.full_like(size, jnp.max(size))
        return Rounding(largest, jnp.zeros_like(size), normwise=True)
