"""SIR on coupled patches, as `MassActionTerm(f)` with default options."""

import functools as ft
import math
import resource

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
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


def patches(t, y, k):
    S, I, _ = y
    around = sum(jnp.roll(I, side, axis) for axis in range(I.ndim) for side in (-1, 1))
    cases = k[0] * S * (I + 0.1 * around)
    return jnp.stack([-cases, cases - k[1] * I, k[1] * I])


def outbreaks(shape):
    infected = 0.01 * (np.random.default_rng(0).random(shape) < 0.1)
    return np.stack([1 - infected, infected, 0 * infected])


def measure(shape):
    """Runs in a fresh process, so that the peak memory is this size's alone."""
    y0, k = outbreaks(shape), np.array([0.3, 0.1])

    def recovered(solver, k, y0):
        sol = dfx.diffeqsolve(nsfd.MassActionTerm(patches), solver, 0, 50, 1.0, y0, k)
        return sol.ys[0, 2].mean()

    ours = ft.partial(recovered, nsfd.ReversibleNSFD())
    functions = [ft.partial(recovered, dfx.Heun()), ours, jax.grad(ours)]
    programs = [compile_timed(function, k, y0)[0] for function in functions]
    times = best_times({p: ft.partial(p, k, y0) for p in programs}, seconds=4)
    buffers = [buffer_bytes(p, k, y0) for p in programs[1:]]
    results = [*times.values(), *buffers]
    return *results, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def scaling():
    header(
        "layout",
        "states",
        "Heun",
        "solve",
        "gradient",
        "solve's buffers",
        "gradient's",
        "process peak",
    )
    rings = [(200,), (2000,), (3334,), (33_340,)]
    grids = [(14, 15), (58, 58), (183, 183)]
    for shape in rings + grids:
        results = in_fresh_process(measure, shape)
        row(
            "ring" if len(shape) == 1 else "grid",
            f"{3 * math.prod(shape):,}",
            *map(duration, results[:3]),
            *(f"{size / 1e6:,.1f} MB" for size in results[3:]),
        )
