"""One step of a stiffly accurate Rosenbrock method."""

import dataclasses
import functools as ft

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.rounding import Rounding
from .._core.status import OK, STALLED, status_if
from .._guard.proposal import AbstractMethod, Estimate, Proposal
from .._linear.choice import Factoriser
from .._linear.systems import Scaled, System
from .._model.field import Field

# From the coefficients q of the dense output to its Bézier controls, less the chord.
_TO_CONTROLS = np.array([[1 / 4, 0, 0], [1 / 3, 1 / 6, 0], [1 / 4, 1 / 4, 1 / 4]])
# A state undershoots only if it decays so fast that `_lift` returns over half of what
# is asked for. This leaves a margin.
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

    def square(self, rows: list[list[float]]) -> np.ndarray:
        return np.array([row + [0] * (len(self.c) - len(row)) for row in [[], *rows]])


# Storing each value within the field costs a gradient more than working it out again.
_recomputed = ft.partial(jax.checkpoint, prevent_cse=False)


def _combine(weights: Array | np.ndarray, k: Array) -> Array:
    # Not a matrix product, which XLA would hand to a library, outside the fused loop.
    terms = [weights[..., j, None] * k[j] for j in range(weights.shape[-1])]
    return sum(terms[1:], terms[0])


class Rosenbrock(AbstractMethod):
    tableau: Tableau = eqx.field(static=True)
    f: Field
    factorise: Factoriser

    @property
    def field(self) -> Field:
        return self.f

    def propose(self, t: Array, h: Array, y0: Array) -> Proposal:
        tableau, field = self.tableau, self.field
        f, gamma_h = field.f(t, y0), tableau.gamma * h.astype(y0.dtype)
        slope = _recomputed(lambda y, x: jax.jvp(ft.partial(field.f, t), (y,), (x,))[1])
        J = ft.partial(slope, y0)
        system = self.factorise(Scaled(gamma_h, J, field.transposable))
        k = self._stages(system, t, h, y0)
        weights = np.vstack([[*tableau.a[-1], 1], _TO_CONTROLS @ tableau.H])
        # Without the barrier, XLA repeats these sums for each use of them.
        sums = lax.optimization_barrier(_combine(weights.astype(y0.dtype), k))

        def estimate(increment: Array) -> Estimate:
            return Estimate(k[-1], sums[1:], system.solve(lax.stop_gradient(k[-1])))

        def rounding(size: Array) -> Rounding:
            flux, diagonal, normwise = system.rounding(size)
            to_half_step = 1 / (2 * tableau.gamma)
            flux = to_half_step * flux
            return Rounding(flux, to_half_step * diagonal, normwise)

        def lift(undershoot: Array) -> Array:
            return _LIFT_REACH * (undershoot - system.solve(undershoot))

        status = system.status(gamma_h * f, k[0], field.layout.eps)
        if system.failure == STALLED:
            # An iteration can fail at any stage.
            unfinished = (status == OK) & ~jnp.all(jnp.isfinite(k[-1]))
            status = status_if(unfinished, STALLED, status)
        return Proposal(sums[0], status, estimate, rounding, lift)

    def _stages(self, system: System, t: Array, h: Array, y0: Array) -> Array:
        """A loop, so that the field and the solve compile once."""
        tableau, field, length = self.tableau, self.field, h.astype(y0.dtype)
        drift = None
        if field.structure.timed:
            drift = length * field.time_derivative(t, h, y0)

        rate = _recomputed(lambda t, y: field.f(t, y))

        def stage(k: Array, row: tuple) -> tuple[Array, None]:
            i, c, a, C, d = row
            f = rate(t + c * h, y0 + _combine(a, k))
            if drift is not None:
                f += d * drift
            b = tableau.gamma * (length * f + _combine(C, k))
            return lax.dynamic_update_index_in_dim(k, system.solve(b), i, 0), None

        count = len(tableau.c)
        weights = tableau.square(tableau.a), tableau.square(tableau.C), tableau.d
        rows = (
            np.arange(count, dtype=np.uint32),
            np.array(tableau.c, h.dtype),
            *(np.array(x, y0.dtype) for x in weights),
        )
        return lax.scan(stage, jnp.zeros_like(y0, shape=(count, y0.size)), rows)[0]
