"""The Brusselator with diffusion, with default options, against SciPy's sparse BDF."""

import functools as ft
import math

import diffrax as dfx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from timing import (
    best_times,
    buffer_bytes,
    compile_timed,
    duration,
    header,
    in_fresh_process,
    row,
)

import diffrax_nsfd as nsfd

DIFFUSION, END, ERROR = 0.02, 10.0, 1e-4


def brusselator(t, y, args, np=jnp):
    u, v = y
    around = sum(np.roll(y, side, a) for a in range(1, y.ndim) for side in (-1, 1))
    spread = DIFFUSION * len(u) ** 2 * (around - 2 * u.ndim * y)
    return np.stack([1 + u * u * v - 4 * u, 3 * u - u * u * v]) + spread


def bdf(y0, rtol):
    ring = lambda n: sum(sp.eye_array(n, k=k) for k in (1 - n, -1, 1, n - 1))
    cells = ft.reduce(sp.kronsum, map(ring, y0.shape[1:]))
    pattern = sp.kronsum(cells, np.ones((2, 2)))
    f = lambda t, y: brusselator(t, y.reshape(y0.shape), None, np).ravel()
    options = dict(rtol=rtol, atol=rtol / 1000, jac_sparsity=pattern)
    sol = solve_ivp(f, (0, END), y0.ravel(), "BDF", [END], **options)
    return sol.y.reshape(y0.shape)


def rodas(y0, rtol):
    term = nsfd.NonlocalTerm.from_vector_field(brusselator, nsfd.Domain())
    control = dict(stepsize_controller=dfx.PIDController(rtol, rtol / 1000))
    return dfx.diffeqsolve(term, nsfd.Rodas5P(), 0, END, None, y0, **control).ys[0]


def measure(shape):
    x = np.meshgrid(*(np.arange(n) * 2 * np.pi / n for n in shape), indexing="ij")
    y0 = np.stack([1 + 0.9 * np.sin(x[0]), 3 + np.cos(x[-1])])
    compiled, first = compile_timed(rodas, y0, 1e-3)
    exact, calls = bdf(y0, 1e-7), {}
    for solve in (compiled, bdf):
        for rtol in map(float, 10 ** -np.arange(2.5, 7, 0.5)):
            calls[solve] = ft.partial(solve, y0, rtol)
            if np.abs(calls[solve]() / exact - 1).max() < ERROR:
                break
        else:
            raise RuntimeError("No tolerance reached the error.")
    ours, theirs = best_times(calls, rounds=2).values()
    return ours, theirs, first, buffer_bytes(compiled, y0, 1e-3)


def diffusion():
    header("cells", "states", "ours", "BDF / ours", "first call", "buffers")
    for shape in [(5000,), (50_000,), (64, 64)]:
        ours, theirs, first, buffers = in_fresh_process(measure, shape)
        row(
            " × ".join(f"{n:,}" for n in shape),
            f"{2 * math.prod(shape):,}",
            duration(ours),
            f"{theirs / ours:.1f}",
            duration(first),
            f"{buffers / 1e6:.1f} MB",
        )
