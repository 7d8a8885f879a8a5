"""The coefficients of one of Diffrax's explicit solvers, dense output included."""

import dataclasses
import functools as ft
import math
from typing import Any

import diffrax as dfx
import jax
import numpy as np
from numpy.polynomial import Polynomial

# Dopri8's interpolant has degree 7.
_MAX_DEGREE = 10
# Diffrax's coefficients are good to this, and a wrong degree misses by far more.
_FIT_TOLERANCE = 1e-10

# With the next step's first stage as its second, Euler's method has a free estimate.
_EULER = dfx.ButcherTableau(
    c=np.ones(1),
    b_sol=np.array([1.0, 0]),
    b_error=np.array([0.5, -0.5]),
    a_lower=(np.ones(1),),
)


@dataclasses.dataclass(frozen=True, eq=False)
class Butcher:
    """Each array has a column for each stage `kᵢ = h f(t + cᵢ h, y + Σ aᵢⱼ kⱼ)`."""

    a: np.ndarray
    c: np.ndarray
    b: np.ndarray
    error: np.ndarray
    # A row for each inner Bézier control point of the interpolant, less the chord.
    control_offsets: np.ndarray
    fsal: bool  # Whether the last stage is the first of the next step.

    def on_exponential(self, weights: np.ndarray) -> Polynomial:
        """`weights @ k` as a function of z, in a step of `h y' = z y` from 1."""
        powers = (np.linalg.matrix_power(self.a, n) for n in range(len(self.c)))
        return Polynomial([0, *((weights @ power).sum() for power in powers)])

    @property
    def order(self) -> int:
        """On linear problems."""
        terms = np.append(self.on_exponential(self.b).coef[1:], 0)
        exact = 1 / np.cumprod(np.arange(1.0, len(terms) + 1))
        return int(np.argmax(np.abs(terms - exact) > _FIT_TOLERANCE))

    @property
    def estimate_order(self) -> int:
        """The power of the step in the error estimate."""
        terms = self.on_exponential(self.error).coef
        return int(np.argmax(np.abs(terms) > _FIT_TOLERANCE))

    def estimate_on_decay(self, fraction: float) -> float:
        """For a mode of size 1, at this fraction of the longest stable step."""
        # No method of s stages is stable beyond 2 s².
        z = -np.geomspace(0.1, 2 * len(self.c) ** 2, 1000)
        limit = z[np.argmax(np.abs(1 + self.on_exponential(self.b)(z)) > 1)]
        return abs(float(self.on_exponential(self.error)(fraction * limit)))


def butcher_of(solver: Any) -> Butcher:
    return _read(type(solver))


@ft.cache
def _read(solver: Any) -> Butcher:
    euler = issubclass(solver, dfx.Euler)
    tableau = _EULER if euler else solver.tableau
    count = tableau.num_stages
    a = np.array([np.pad(row, (0, count - len(row))) for row in [[], *tableau.a_lower]])
    offsets = np.zeros((1, count)) if euler else _control_offsets(solver)
    c = np.append(tableau.c1, tableau.c)
    return Butcher(a, c, tableau.b_sol, tableau.b_error, offsets, tableau.fsal)


def _control_offsets(solver: Any) -> np.ndarray:
    """Found by interpolating a step in which each stage is a unit vector."""
    b = solver.tableau.b_sol
    times = (1 - np.cos(np.linspace(0, np.pi, 2 * _MAX_DEGREE)))[:, None] / 2

    def evaluate(t: Any, y0: Any, y1: Any, k: Any) -> Any:
        curve = solver.interpolation_cls(t0=0.0, t1=1.0, y0=y0, y1=y1, k=k)
        return jax.vmap(curve.evaluate)(t)

    inputs = times[:, 0], 0 * b, b, np.eye(len(b))
    with jax.enable_x64(True), jax.disable_jit(False):
        # Compiled ahead, it gives numbers even while a solve is being traced.
        weights = np.asarray(jax.jit(evaluate).lower(*inputs).compile()(*inputs))
    beyond_chord = weights - times * b
    for degree in range(2, _MAX_DEGREE + 1):
        k = np.arange(1, degree)
        binomials = np.array([math.comb(degree, i) for i in k])
        basis = binomials * times**k * (1 - times) ** (degree - k)
        offsets = np.linalg.lstsq(basis, beyond_chord)[0]
        if np.abs(basis @ offsets - beyond_chord).max() < _FIT_TOLERANCE:
            return np.where(np.abs(offsets) < _FIT_TOLERANCE, 0, offsets)
    raise ValueError(
        f"`Guarded` needs dense output that is a polynomial of degree {_MAX_DEGREE} or "
        f"less through both ends of a step, and that of `{solver.__name__}` is not. "
        "Give it another `interpolation_cls`."
    )
