"""A stiffly accurate Rosenbrock method, and Steinebach's coefficients of order 5."""

import dataclasses
import functools as ft
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.private import recomputed
from .._core.rounding import Rounding
from .._guard.proposal import Estimate, Proposal
from .._linear.choice import Factoriser
from .._linear.systems import LinearSystem, Scaled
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
            # For h λ < -5 a step scales a decay by a negative factor, down to -0.12,
            # so a state passes on more than it held. This takes that back. It is -γ h J
            # times a vector, and so conserves what the field does.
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
        system: LinearSystem,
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


# G. Steinebach, BIT Numerical Mathematics 63, 27 (2023).
# fmt: off
RODAS5P = Tableau(
  gamma=0.21193756319429014,
  a=[
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
     0.030198172008377946],
    [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
     0.030198172008377946, 1.0],
    [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
     0.030198172008377946, 1.0, 1.0],
  ],
  C=[
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627],
  ],
  c=[0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716,
     0.4288403609558664, 1.0, 1.0, 1.0],
  d=[0.21193756319429014, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734,
     2.325825639765069, 0.0, 0.0, 0.0],
  H=[
    [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
    [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372],
    [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722],
  ],
)
# fmt: on
