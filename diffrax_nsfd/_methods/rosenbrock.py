"""One step of a stiffly accurate Rosenbrock method."""

import dataclasses
import functools as ft
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.recomputation import recomputed
from .._core.rounding import Rounding
from .._guard.proposal import Estimate, Proposal
from .._linear.choice import Factoriser
from .._linear.systems import Scaled, System
from .._problem.field import Field
from .implicit import AbstractImplicitMethod

# From the coefficients q of the dense output to its Bézier controls, less the chord.
_TO_CONTROLS = np.array([[1 / 4, 0, 0], [1 / 3, 1 / 6, 0], [1 / 4, 1 / 4, 1 / 4]])
# And to its value and its slope at θ = 1/2, less the chord's.
_TO_MIDDLE = np.array([[1 / 4, 1 / 8, 1 / 16], [0, 1 / 4, 1 / 4]])
# A state undershoots only if it decays so fast that `lift` gives back over half of what
# it is asked for. This leaves a margin.
_LIFT_REACH = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Tableau:
    """With J = ∂f/∂y and ḟ = ∂f/∂t at the start, and the last stage s:

        (I - γ h J) kᵢ = γ (h f(t + cᵢ h, y + Σ aᵢⱼ kⱼ) + h² dᵢ ḟ + Σ Cᵢⱼ kⱼ)
        y' = y + Σ aₛⱼ kⱼ + kₛ,    with error estimate kₛ
        y(θ) = (1 - θ) y + θ y' + θ (1 - θ) (q₁ + θ q₂ + θ² q₃),    q = H k

    `a` and `C` start from the second stage.
    """

    gamma: float
    a: list[list[float]]
    C: list[list[float]]
    c: list[float]
    d: list[float]
    H: list[list[float]]

    @property
    def weights(self) -> np.ndarray:
        return np.array([*self.a[-1], 1])

    def with_defect(self) -> tuple[np.ndarray, ...]:
        """`a`, `C`, `c` and `d`, with one more stage that only measures an error.

        A very stiff state ends a step of any length in the right place, so kₛ says
        nothing of the curve on the way. The defect at the curve's middle does.
        """
        value, change = _TO_MIDDLE @ self.H + np.outer([1 / 2, 1], self.weights)
        pad = lambda row: np.pad(row, (0, len(self.c) + 1 - len(row)))
        square = lambda rows: np.array([pad(row) for row in [[], *rows]])
        a, C = square([*self.a, value]), square([*self.C, -change])
        return a, C, np.append(self.c, 1 / 2), np.append(self.d, 0)


def _combine(weights: Array | np.ndarray, k: Array) -> Array:
    # XLA would hand a matrix product or a large sum to a library, outside the loop.
    factors = jnp.unstack(jnp.asarray(weights, k.dtype))
    return ft.reduce(lax.add, map(jnp.multiply, factors, jnp.unstack(k)))


class Rosenbrock(AbstractImplicitMethod):
    tableau: Tableau = eqx.field(static=True)
    f: Field
    factorise: Factoriser

    @property
    def field(self) -> Field:
        return self.f

    @property
    def factoriser(self) -> Factoriser:
        return self.factorise

    def propose(self, t: Array, h: Array, y0: Array) -> Proposal:
        tableau, field = self.tableau, self.field
        gamma_h = tableau.gamma * h.astype(y0.dtype)
        f = field.for_many_calls()
        slope = recomputed(lambda y, x: jax.jvp(ft.partial(f, t), (y,), (x,))[1])
        entries = field.jacobian_entries(t, y0)
        K = Scaled(gamma_h, ft.partial(slope, y0), y0, field.transposable, entries)
        system = self.factorise(K)
        stages, first = self._stages(recomputed(f), system, t, h, y0)
        k, defect = stages[:-1], stages[-1]
        weights = np.vstack([tableau.weights, _TO_CONTROLS @ tableau.H])
        # Without the barrier, XLA repeats these sums for each use of them.
        sums = lax.optimization_barrier(jnp.stack([_combine(x, k) for x in weights]))

        def estimate(increment: Array) -> Estimate:
            error = jnp.maximum(jnp.abs(k[-1]), jnp.abs(defect))
            error, lasting = lax.stop_gradient((error, system.solve(k[-1])))
            return Estimate(error, sums[1:], lasting)

        def rounding(size: Array) -> Rounding:
            flux, diagonal, normwise = system.rounding(size)
            to_half_step = 1 / (2 * tableau.gamma)
            return Rounding(to_half_step * flux, to_half_step * diagonal, normwise)

        def lift(undershoot: Array) -> Array:
            # It is -γ h J times a vector, and so conserves what the field does.
            return _LIFT_REACH * (undershoot - system.solve(undershoot))

        status = system.status(first, k[0], field.layout.eps, later=k[-1])
        gamma = tableau.gamma
        return Proposal(
            increment=sums[0],
            status=status,
            estimate=estimate,
            rounding=rounding,
            lift=lift,
            damp=system.solve,
            grows_slower=lambda rises, among: system.grows_slower(gamma * rises, among),
            feedback_below=lambda rate, x: system.feedback_below(2 * gamma * rate, x),
        )

    def _stages(
        self,
        rate: Callable[[Array, Array], Array],
        system: System,
        t: Array,
        h: Array,
        y0: Array,
    ) -> tuple[Array, Array]:
        """The stages with the defect, and the first right-hand side."""
        tableau, field, length = self.tableau, self.field, h.astype(y0.dtype)
        drift = None
        if field.structure.timed:
            drift = length * field.time_derivative(t, h, y0)

        # In a loop, the field compiles once.
        def stage(carry: tuple[Array, Array], row: tuple) -> tuple[tuple, None]:
            (k, first), (i, a, C, c, d) = carry, row
            f = rate(t + c.astype(h.dtype) * h, y0 + _combine(a, k))
            if drift is not None:
                f += d * drift
            b = tableau.gamma * (length * f + _combine(C, k))
            k = lax.dynamic_update_index_in_dim(k, system.solve(b), i, 0)
            return (k, jnp.where(i == 0, lax.stop_gradient(b), first)), None

        rows = tableau.with_defect()
        indices = np.arange(len(rows[0]), dtype=np.uint32)
        start = jnp.zeros_like(y0, shape=(len(indices), y0.size)), jnp.zeros_like(y0)
        rows = indices, *(np.asarray(x, y0.dtype) for x in rows)
        return lax.scan(stage, start, rows)[0]
