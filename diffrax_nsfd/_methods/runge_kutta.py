"""One step of an explicit Runge-Kutta method."""

import dataclasses
import functools as ft
from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.recomputation import recomputed
from .._core.reductions import any_of, largest
from .._core.rounding import ULPS, Rounding
from .._core.status import OK
from .._core.trees import choose_lazily
from .._guard.proposal import AbstractMethod, Estimate, Explicit, Proposal
from .._problem.field import Field
from .butcher import Butcher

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
