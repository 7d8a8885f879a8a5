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

DIFFUSION, END, RTOL, ERROR = 0.02, 10.0, 1e-4, 1e-4
# On 100,000 states BDF did not reach the reference's tolerance in half an hour.
MAX_COMPARED = 10_000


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
    compiled, first = compile_timed(rodas, y0, RTOL)
    calls = {"ours": ft.partial(compiled, y0, RTOL)}
    if y0.size <= MAX_COMPARED:
        exact = bdf(y0, 1e-7)
        accurate = lambda call: np.abs(call() / exact - 1).max() < ERROR
        assert accurate(calls["ours"])
        tried = (ft.partial(bdf, y0, rtol) for rtol in 10 ** -np.arange(3.5, 7, 0.5))
        calls["BDF"] = next(filter(accurate, tried))
    return best_times(calls, rounds=2), first, buffer_bytes(compiled, y0, RTOL)


def diffusion():
    header("cells", "states", "ours", "BDF / ours", "first call", "buffers")
    for shape in [(5000,), (50_000,), (64, 64)]:
        t, first, buffers = in_fresh_process(measure, shape)
        row(
            " × ".join(f"{n:,}" for n in shape),
            f"{2 * math.prod(shape):,}",
            duration(t["ours"]),
            f"{t['BDF'] / t['ours']:.1f}" if "BDF" in t else "–",
            duration(first),
            f"{buffers / 1e6:.1f} MB",
        )
