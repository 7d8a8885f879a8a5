"""The problems of the work-precision benchmarks, as arrays that every peer can take."""

import dataclasses
import functools as ft

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.integrate import odeint

import diffrax_nsfd as nsfd


@dataclasses.dataclass
class Problem:
    model: nsfd.models.Model
    ts: np.ndarray
    atol_per_rtol: float
    draws: dict | None = None  # `args` for a batch.
    jump_ts = None

    @property
    def start(self):
        """`y0` as Diffrax is given it."""
        return self.model.y0

    @ft.cached_property
    def y0(self):
        return np.asarray(ravel_pytree(self.model.y0)[0])

    @ft.cached_property
    def coefficients(self):
        """For each member, `b`, `A` and `H` such that `f = b + A y + y H y / 2`."""
        unravel = ravel_pytree(self.model.y0)[1]
        f = lambda y, args: ravel_pytree(self.model.term.vf(0, unravel(y), args))[0]
        orders = f, jax.jacfwd(f), jax.jacfwd(jax.jacfwd(f))
        zero = 0 * self.y0
        expand = lambda args: [g(zero, args) for g in orders]
        if self.draws is None:
            return [np.asarray(x)[None] for x in jax.jit(expand)(self.model.args)]
        return [np.asarray(x) for x in jax.jit(jax.vmap(expand))(self.draws)]

    def lsoda(self, rtol, atol=None):
        def one(b, A, H):
            f = lambda y, t: b + (A + H @ y / 2) @ y
            return odeint(
                f,
                self.y0,
                np.append(0, self.ts),
                Dfun=lambda y, t: A + H @ y,
                **options,
            )[1:]

        atol = rtol * self.atol_per_rtol if atol is None else atol
        options = dict(rtol=rtol, atol=atol, mxstep=10**6)
        return np.array(
            [one(*member) for member in zip(*self.coefficients, strict=True)]
        )

    @ft.cached_property
    def exact(self):
        return self.lsoda(1e-12, 1e-20)

    def error(self, ys):
        """The largest error, on the controllers' scale. For a batch, its median."""
        errors = np.abs(ys - self.exact) / (np.abs(self.exact) + self.atol_per_rtol)
        return np.median(np.nan_to_num(errors, nan=np.inf).max(axis=(1, 2)))


def problems():
    models, days = nsfd.models, np.arange(1.0, 366)
    vector_host = models.vector_host()
    return {
        "vector-host": Problem(vector_host, days[4::5], 1e-3),
        "wide prior": Problem(vector_host, days, 1e-3, models.vector_host_prior(1024)),
        "Robertson": Problem(models.robertson(), np.geomspace(1e-3, 1e11, 15), 1e-6),
        "OREGO": Problem(models.orego(), np.linspace(30, 360, 12), 1e-3),
        "HIRES": Problem(models.hires(), np.geomspace(0.3, 321.8122, 12), 1e-4),
        "pollution": Problem(models.pollution(), np.linspace(5, 60, 12), 1e-6),
    }
