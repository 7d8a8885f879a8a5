"""One step of an explicit Runge-Kutta method."""

import dataclasses
import functools as ft
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.polynomial import Polynomial

from .._core.private import recomputed
from .._core.reductions import any_of, largest
from .._core.rounding import ULPS, Rounding
from .._core.status import OK
from .._core.trees import choose_lazily
from .._guard.proposal import AbstractMethod, Estimate, Explicit, Proposal
from .._problem.field import Field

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


# Stages run faster written out. Past this many operations, that is slow to compile.
_MAX_UNROLLED = 600
# How far an unstable mode may grow, beside a state, before a fixed step is divided.
_RINGING = 1 / 50
# Beyond about this fraction of the longest stable step, the method damps a faster mode
# less than a slower one. The states that such a mode feeds then go negative.
_MONOTONE = 0.6


class KnownSlope(NamedTuple):
    """The field at the end of the last step, as that step was proposed."""

    y: Array
    f: Array

    @classmethod
    def nowhere(cls, like: Array) -> "KnownSlope":
        return cls(jnp.full_like(like, jnp.inf), jnp.zeros_like(like))


def _combine(weights: np.ndarray, k: Sequence[Array]) -> Array:
    terms = [float(w) * stage for w, stage in zip(weights, k, strict=False) if w]
    return ft.reduce(lax.add, terms) if terms else jnp.zeros_like(k[0])


class RungeKutta(AbstractMethod):
    butcher: Butcher = eqx.field(static=True)
    f: Field
    known: KnownSlope | None = None

    @property
    def field(self) -> Field:
        return self.f

    def resuming(self, memory: KnownSlope | None) -> Self:
        return dataclasses.replace(self, known=memory)

    def slope(self, t: Array, y: Array) -> Array:
        if (known := self.known) is None:
            return self.field.f(t, y)
        return choose_lazily(any_of(y != known.y), lambda: self.field.f(t, y), known.f)

    def propose(self, t: Array, h: Array, y0: Array) -> Proposal:
        butcher, length = self.butcher, h.astype(y0.dtype)
        f, last = self._stages(t, h, y0)
        combine = lambda weights: length * _combine(weights, f)
        increment = last if butcher.fsal else combine(butcher.b)
        error = lax.stop_gradient(combine(butcher.error))

        def estimate(_: Array) -> Estimate:
            offsets = jnp.stack(
                lax.optimization_barrier(list(map(combine, butcher.control_offsets)))
            )
            return Estimate(error, offsets, error)

        def rounding(size: Array) -> Rounding:
            # The terms within a stable step's `h f` are at most a few times the state.
            return Rounding(size, jnp.zeros_like(size))

        def unstable() -> Array:
            # In a stable step, each state moves the way that its slopes at both ends
            # point. A large error in a state that moves against them means that it is
            # ringing.
            along = length * jnp.sign(increment)
            against = (f[0] * along < 0) | (f[-1] * along < 0)
            size = jnp.maximum(jnp.abs(y0), jnp.abs(y0 + increment))
            noise = ULPS * self.field.layout.eps * largest(size)
            allowed = _RINGING * butcher.estimate_on_decay(1) * size + noise
            return any_of(against & (jnp.abs(error) > allowed))

        return Proposal(
            increment,
            jnp.int32(OK),
            estimate,
            rounding,
            unstable=unstable,
            explicit=Explicit(
                t + float(butcher.c[-1]) * h,
                y0 + last,
                f[-1],
                self._growth_error,
                butcher.estimate_on_decay(_MONOTONE),
            ),
            memory=None if self.known is None else KnownSlope(y0 + increment, f[-1]),
        )

    def _growth_error(self, z: Array) -> Array:
        def series(weights: np.ndarray) -> Array:
            coefficients = np.abs(self.butcher.on_exponential(weights).coef).tolist()
            return ft.reduce(lambda x, c: x * z + c, coefficients[::-1], 0 * z)

        return series(self.butcher.error) / (1 + series(self.butcher.b))

    def _stages(self, t: Array, h: Array, y0: Array) -> tuple[Sequence[Array], Array]:
        """The field at each stage, and how far the last is from `y0`."""
        butcher, length = self.butcher, h.astype(y0.dtype)
        rate, f = recomputed(self.field.for_many_calls()), [self.slope(t, y0)]
        # Without the barriers, XLA repeats each stage within the later ones.
        barrier, increment = lax.optimization_barrier, jnp.zeros_like(y0)
        if self.field.structure.length * len(butcher.c) <= _MAX_UNROLLED:
            for a, c in zip(butcher.a[1:], butcher.c[1:].tolist(), strict=True):
                increment = barrier(length * _combine(a, f))
                f.append(barrier(rate(t + c * h, y0 + increment)))
            return f, increment

        def stage(carry: tuple[Array, Array], row: tuple) -> tuple[tuple, None]:
            (f, _), (i, a, c) = carry, row
            increment = barrier(length * jnp.sum(a[:, None] * f, axis=0))
            latest = rate(t + c * h, y0 + increment)
            return (lax.dynamic_update_index_in_dim(f, latest, i, 0), increment), None

        indices = np.arange(1, len(butcher.c), dtype=np.uint32)
        rows = indices, butcher.a[1:].astype(y0.dtype), butcher.c[1:].astype(h.dtype)
        start = jnp.pad(f[0][None], ((0, len(indices)), (0, 0))), increment
        stages, increment = lax.scan(stage, start, rows)[0]
        return jnp.unstack(stages), increment
