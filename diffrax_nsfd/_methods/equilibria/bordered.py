"""Where a small linearised field comes to rest, by a direct solve.

Each conserved total makes one row of the Jacobian redundant, and takes its place. What
is rounding is judged entry by entry, so neither units nor stiffness matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.reductions import largest
from ..._core.rounding import scattered
from ..._program.rounded_rates import gross_rates
from .rest import Relaxation, Rest

# An entry is uncertain by this many last places, and by what that change in the states
# does to it. It is real if it is this many times its uncertainty.
_ULPS, _REAL = 4, 8
# A diagonal pivot is taken unless another is this many times as certain.
_PREFERENCE = 100
# The matrix is regular if its uncertainty could change a solution by only this share.
_UNCERTAIN = 1 / 10
_POWER_ITERATIONS, _REFINEMENTS = 12, 3


def _times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _totals(columns: Array, errors: Array, order: Array) -> tuple[Array, Array, Array]:
    """The rows that depend on those before them in `order`, by Gaussian elimination.

    For each, it gives the weights with which the rows add up to zero, and their errors.
    """
    size, width = columns.shape
    eps, ranks = jnp.finfo(columns.dtype).eps, jnp.argsort(order)
    places = jnp.arange(width + size)

    def eliminate(now: tuple[Array, Array], i: Array) -> tuple[tuple, Array]:
        (A, E), (row, error) = now, (x[i] for x in now)
        certainty = jnp.where((row != 0) & (places < width), abs(row) / error, 0)
        real = ~(certainty <= _REAL)
        j = jnp.argmax(real * certainty * jnp.where(places == i, _PREFERENCE, 1))
        later = real[j] & (ranks > ranks[i])
        factor = jnp.where(later, A[:, j] / row[j], 0)[:, None]
        doubt = jnp.hypot(E[:, j, None], factor * error[j]) / row[j]
        passed = jnp.hypot(factor * (error + eps * abs(row)), doubt * row)
        E = jnp.where(later[:, None], jnp.hypot(E, passed), E)
        cleared = later[:, None] & (places == j)
        updated = jnp.where(cleared, 0, A - factor * row), jnp.where(cleared, 0, E)
        return updated, ~real[j]

    identity = jnp.eye(size, dtype=columns.dtype)
    start = jnp.hstack([columns, identity]), jnp.hstack([errors, 0 * identity])
    (A, E), dependent = lax.scan(eliminate, start, order)
    dependent, weights, errors = dependent[ranks], A[:, width:], E[:, width:]
    kept = dependent[:, None] & (abs(weights) > errors)
    return dependent, jnp.where(kept, weights, 0), jnp.where(kept, errors, 0)


def _inverse(matrix: Array, sizes: Array) -> Array:
    """Scaled, so that the pivots are the terms that matter most to their rows."""
    scaled = matrix * sizes
    rows = abs(scaled).max(axis=1)
    return sizes[:, None] * jnp.linalg.inv(scaled / rows[:, None]) / rows


class Bordered(NamedTuple):
    dependent: Bool[Array, " states"]  # The rows that hold a total.
    weights: Float[Array, "states states"]
    inverse: Float[Array, "states states"]
    regular: Bool[Array, ""]

    @classmethod
    def of(cls, rest: Rest) -> "Bordered":
        y, probe, eps = rest.y, rest.probe, _ULPS * rest.field.layout.eps
        jacobian = jax.jit(jax.jacfwd(rest.f))
        points = jnp.stack([y, probe, scattered(probe, eps)])
        J, away, nearby = lax.map(jacobian, points)
        masked = jnp.where(rest.among, jnp.stack([y, probe]), 0)
        gross = lambda y: (rest.f(y), gross_rates(rest.acting.written, rest.t, y))
        (f, f_away), (flux, flux_away) = lax.map(gross, masked)

        # A total's weights are at right angles to the field and its slopes everywhere.
        columns = jnp.column_stack([away, f_away])
        flux_away = jnp.maximum(flux_away, _times(abs(away), abs(probe)))
        errors = eps * abs(away) + abs(nearby - away), eps * flux_away
        # The rows with the largest flows have lost the most to rounding.
        flux = jnp.maximum(flux, _times(abs(J), abs(y)))
        order = jnp.lexsort((flux_away, flux))
        dependent, W, doubt = _totals(columns, jnp.column_stack(errors), order)

        matrix = jnp.where(dependent[:, None], W, J)
        sizes = jnp.where(y == 0, eps * abs(probe), abs(y))
        inverse = _inverse(matrix, sizes)
        drift = abs(_times(W, y - rest.y0)) + eps * _times(
            abs(W), abs(y) + abs(rest.y0)
        )
        off = _times(abs(inverse), jnp.where(dependent, drift, abs(f) + eps * flux))
        signs = jnp.sign(scattered(jnp.ones_like(y), 1) - 1)
        moved = eps * abs(J) + abs(jacobian(y + 2 * off * signs) - J)
        gain = _times(abs(inverse), jnp.where(dependent[:, None], doubt, moved))
        gain += abs(_times(inverse, matrix) - jnp.eye(y.size, dtype=y.dtype))
        return cls(dependent, W, inverse, _spectral_radius(gain, sizes) < _UNCERTAIN)

    def relaxation(self, rest: Rest) -> Relaxation:
        J, dependent = jax.jacfwd(rest.f)(rest.y), self.dependent
        solve = _solver(jnp.where(dependent[:, None], self.weights, J), self.inverse)
        # The weights may be volumes, which a second derivative must see move.
        excess = jax.vmap(solve.transposed)(_times(self.weights, J))
        excess = jnp.where(dependent, 0, excess)
        W = self.weights - (excess - lax.stop_gradient(excess))
        solve = _solver(jnp.where(dependent[:, None], W, J), self.inverse)
        return Relaxation(
            limit=lambda x, b: solve.direct(jnp.where(dependent, _times(W, x), -b)),
            leak=lambda x: _times(self.inverse, _times(self.weights, x)),
            gross=lambda x: _times(abs(self.inverse), _times(abs(self.weights), x)),
            noise=jnp.zeros((), J.dtype),
        )


class _Solver(NamedTuple):
    direct: Callable[[Array], Array]
    transposed: Callable[[Array], Array]


def _solver(matrix: Array, inverse: Array) -> _Solver:
    def refined(inverse: Array) -> Callable:
        def solve(product: Callable, b: Array) -> Array:
            improve = lambda _, x: x + _times(inverse, b - product(x))
            return lax.fori_loop(0, _REFINEMENTS, improve, jnp.zeros_like(b))

        return solve

    def with_derivative(matrix: Array, inverse: Array) -> Callable[[Array], Array]:
        product = lambda x: _times(matrix, x)
        solve, transposed = refined(inverse), refined(inverse.T)
        return lambda b: lax.custom_linear_solve(product, b, solve, transposed)

    return _Solver(
        with_derivative(matrix, inverse), with_derivative(matrix.T, inverse.T)
    )


def _spectral_radius(matrix: Array, sizes: Array) -> Array:
    """Roughly, of a matrix with no negative entry. It is NaN if one is not finite."""

    def iterate(x: Array, _: None) -> tuple[Array, Array]:
        gain = largest((image := _times(matrix, x * sizes)) / sizes)
        return image / sizes / jnp.where(gain == 0, 1, gain), gain

    gains = lax.scan(iterate, jnp.ones_like(sizes), length=_POWER_ITERATIONS)[1]
    return jnp.exp(jnp.mean(jnp.log(gains[_POWER_ITERATIONS // 2 :])))
