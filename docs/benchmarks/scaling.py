"""SIR on coupled patches, as `MassActionTerm(f)` with default options."""

import functools as ft
import math
import multiprocessing
import resource

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
from timing import best_times, compile_timed, duration, header, row

import diffrax_nsfd as nsfd


def patches(t, y, k):
    S, I, _ = y
    around = sum(jnp.roll(I, side, axis) for axis in range(I.ndim) for side in (-1, 1))
    cases = k[0] * S * (I + 0.1 * around)
    return jnp.stack([-cases, cases - k[1] * I, k[1] * I])


def measure(shape):
    """Runs in a fresh process, so that the peak memory is this size's alone."""
    infected = 0.01 * (np.random.default_rng(0).random(shape) < 0.1)
    y0, k = np.stack([1 - infected, infected, 0 * infected]), np.array([0.3, 0.1])

    def recovered(k, y0):
        term = nsfd.MassActionTerm(patches)
        return (
            dfx.diffeqsolve(term, nsfd.ReversibleNSFD(), 0, 50, 1.0, y0, k)
            .ys[0, 2]
            .mean()
        )

    results = []
    for function in (recovered, jax.grad(recovered)):
        compiled, _ = compile_timed(function, k, y0)
        [seconds] = best_times({"": ft.partial(compiled, k, y0)}, seconds=2).values()
        results += [seconds, compiled.memory_analysis().temp_size_in_bytes]
    return *results, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def scaling():
    header(
        "layout",
        "states",
        "solve",
        "its buffers",
        "gradient",
        "its buffers",
        "process peak",
    )
    shapes = [
        (200,),
        (2000,),
        (3334,),
        (20_000,),
        (33_340,),
        (14, 15),
        (46, 46),
        (145, 145),
        (183, 183),
    ]
    megabytes = lambda size: (
        f"{size / 1e6:.3g} MB" if size < 1e9 else f"{size / 1e9:.2f} GB"
    )
    for shape in shapes:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            solve, buffers, gradient, more, peak = pool.apply(measure, (shape,))
        row(
            "ring" if len(shape) == 1 else "grid",
            f"{3 * math.prod(shape):,}",
            *(duration(solve), megabytes(buffers)),
            *(duration(gradient), megabytes(more), megabytes(peak)),
        )
