"""Systems that are solved by iteration.

BiCGStab in JAX and Lineax tests against the first residual. That breaks down, into NaN,
when the right-hand side has few non-zeros, as it does for a gradient or for an outbreak
that starts in one place. Ours tests against a random vector.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
from jax import lax
from jaxtyping import Array

from .._core.reductions import inner
from .._core.rounding import Rounding
from .._core.status import STALLED, UNDECIDED
from .direct import dense_rounding, pivot_unless
from .elimination import Factors
from .refinement import probe, refine, refine_adjoint, resolved, to_unit
from .systems import LinearMap, LinearSystem, Scaled

# Past this, a shorter step is cheaper than more iterations.
_MAX_ITERATIONS = 200
# The true residual may be this many times its own rounding error.
_RESIDUAL_MARGIN = 16


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    rho: Array
    steps: Array


def _ratio(a: Array, b: Array) -> Array:
    # A zero denominator means that this part of the iteration has nothing left to do.
    return jnp.where(b == 0, 0, a / b)


def _norm(x: Array) -> Array:
    return jnp.sqrt(inner(x, x))


def _iterate(matvec: Callable[[Array], Array], b: Array, target: Array) -> Array:
    shadow = probe(b)

    def advance(now: _Iterate) -> _Iterate:
        v = matvec(now.direction)
        alpha = _ratio(now.rho, inner(shadow, v))
        s = now.residual - alpha * v
        t = matvec(s)
        omega = _ratio(inner(t, s), inner(t, t))
        residual = s - omega * t
        rho = inner(shadow, residual)
        beta = _ratio(rho, now.rho) * _ratio(alpha, omega)
        return _Iterate(
            x=now.x + alpha * now.direction + omega * s,
            residual=residual,
            direction=residual + beta * (now.direction - omega * v),
            rho=rho,
            steps=now.steps + 1,
        )

    def unfinished(now: _Iterate) -> Array:
        large = inner(now.residual, now.residual) > target**2
        return large & (now.steps < _MAX_ITERATIONS)

    start = _Iterate(jnp.zeros_like(b), b, b, inner(shadow, b), jnp.asarray(0))
    return lax.while_loop(unfinished, advance, start).x


def bicgstab(
    matvec: Callable[[Array], Array],
    b: Array,
    precondition: Callable[[Array], Array] = lambda x: x,
    componentwise: bool = False,
) -> tuple[Array, Array]:
    """The solution, and whether the norm of its true residual is at rounding level.

    If `componentwise`, it then solves again for the entries too small for that to
    resolve, until each has half its digits or more.
    """
    b, scale = to_unit(b)
    eps = float(jnp.finfo(b.dtype).eps)

    def solve(residual: Array) -> Array:
        unit, size = to_unit(residual)
        # If the residual is already near the rounding of `b`, a few digits are enough.
        wanted = jnp.minimum(eps * _norm(b) / size, eps**0.5 if componentwise else 1)
        step = _iterate(lambda z: matvec(precondition(z)), unit, wanted)
        return size * precondition(step)

    def judge(x: Array, residual: Array) -> tuple[Array, Array]:
        # No residual can be smaller than the effect of rounding `x` itself.
        noise = matvec(probe(b) * x)
        floor = eps * (_norm(b) + _norm(x) + _norm(noise))
        done = normwise = _norm(residual) <= _RESIDUAL_MARGIN * floor
        if componentwise:
            done &= resolved(residual, jnp.abs(b) + jnp.abs(x) + jnp.abs(noise))
        return done, ~normwise

    x, converged = refine(solve, matvec, b, judge)
    return scale * x, converged


class _IterativeSystem(LinearSystem):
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
