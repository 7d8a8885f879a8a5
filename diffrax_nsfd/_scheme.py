"""One step of Anguelov and Lubuma's scheme, `x' = x + h φs(x, x')`."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import lax
from jaxtyping import Array

from ._field import Field
from ._linear import LinearMap, LinearSolver, System, factorise, is_iterative
from ._status import NEEDS_PIVOTING, NO_ROOT, NONFINITE, SINGULAR, STALLED, status_if


class Step(NamedTuple):
    change: Array  # x' - x
    status: Array
    system: System  # I - h/2 J(x), factored


class Scheme(eqx.Module):
    field: Field
    linear_solver: LinearSolver
    # `None` when the linear step is exact.
    root_finder: optx.AbstractRootFinder | None
    root_find_max_steps: int
    pivot: bool

    def step(self, t: Array, h: Array, x: Array) -> Step:
        """Steps from `x` at time `t`. `h` is negative backwards in time."""
        middle, h = t + h / 2, h.astype(x.dtype)

        # For a quadratic field, (I - h/2 J(x)) (x' - x) = h f(x).
        f, J = jax.linearize(lambda x: self.field.f(middle, x), x)
        system = self.factorise(lambda v: h / 2 * J(v), x)
        change = system.solve(h * f)
        status = self._check_linear_step(system, f, h, change)

        # For any other, that is the first guess at the root.
        if self.root_finder is not None:
            change, converged = _Equation(self, middle, h, x).solve(change)
            status = jnp.maximum(status, status_if(converged, 0, NO_ROOT))
        return Step(change, status, system)

    def factorise(self, K: LinearMap, like: Array) -> System:
        sparsity = self.field.structure.sparsity
        return factorise(K, like, sparsity, self.linear_solver, self.pivot)

    def _check_linear_step(
        self, system: System, f: Array, h: Array, change: Array
    ) -> Array:
        # A matrix that is singular to rounding gives a huge but finite step.
        limit = jnp.max(jnp.abs(h * f)) / (4 * self.field.layout.eps)
        solved = jnp.all(jnp.isfinite(change) & (jnp.abs(change) <= limit))
        failure = STALLED if is_iterative(self.linear_solver) else SINGULAR
        status = status_if(system.stable, status_if(~solved, failure), NEEDS_PIVOTING)
        return status_if(jnp.all(jnp.isfinite(f)), status, NONFINITE)


def _residual(change: Array, equation: "_Equation") -> Array:
    return change - equation.increment(change)


class _Equation(eqx.Module):
    """`change = h φs(y, y + change)`."""

    scheme: Scheme
    t: Array
    h: Array
    y: Array

    @property
    def eps(self) -> float:
        return self.scheme.field.layout.eps

    def increment(self, change: Array) -> Array:
        return self.h * self.scheme.field.split(self.t, self.y, self.y + change)

    def jacobian(self, change: Array) -> System:
        return self.scheme.factorise(jax.linearize(self.increment, change)[1], change)

    def solve(self, guess: Array) -> tuple[Array, Array]:
        return _root(self, lax.stop_gradient(guess))


# Optimistix's own rule raises when a rejected step's matrix is singular.
@eqx.filter_custom_jvp
def _root(equation: _Equation, guess: Array) -> tuple[Array, Array]:
    scheme = equation.scheme
    assert scheme.root_finder is not None
    solution = optx.root_find(
        _residual,
        scheme.root_finder,
        guess,
        equation,
        max_steps=scheme.root_find_max_steps,
        throw=False,
    )
    converged = solution.result == optx.RESULTS.successful
    return solution.value, converged & jnp.all(jnp.isfinite(solution.value))


@_root.def_jvp
def _root_jvp(primals: tuple[_Equation, Array], tangents: tuple[_Equation, Array]):
    equation, guess = primals
    change, converged = _root(equation, guess)
    _, push = eqx.filter_jvp(lambda eq: eq.increment(change), (equation,), tangents[:1])
    if push is None:
        return (change, converged), (None, None)
    return (change, converged), (equation.jacobian(change).solve(push), None)
