"""The steps that following small populations costs each solver."""

import functools as ft

import diffrax as dfx
import jax
from timing import header, row

import diffrax_nsfd as nsfd

SOLVERS = {
    "ReversibleNSFD": nsfd.ReversibleNSFD,
    "Guarded(Tsit5)": ft.partial(nsfd.Guarded, dfx.Tsit5()),
    "Rodas5P": nsfd.Rodas5P,
    "DampedNSFD(4)": ft.partial(nsfd.DampedNSFD, 4),
}
TOLERANCES = [(1e-3, 1e-6), (1e-6, 1e-9)]


def count_steps(model, solver):
    @jax.jit
    def solve(rtol, atol):
        return dfx.diffeqsolve(
            model.term,
            solver,
            0.0,
            model.t1,
            None,
            model.y0,
            model.args,
            stepsize_controller=dfx.PIDController(rtol, atol),
            max_steps=20_000,
            throw=False,
        )

    solutions = [solve(*tolerances) for tolerances in TOLERANCES]
    return [
        f"{sol.stats['num_steps']:,}" if dfx.is_okay(sol.result) else "fails"
        for sol in solutions
    ]


def small_populations():
    header("model", "rtol", *SOLVERS)
    for name in ("vector_host", "robertson", "hires", "pollution"):
        model, columns = getattr(nsfd.models, name)(), []
        for solver in SOLVERS.values():
            off = count_steps(model, solver(population_floor=None))
            on = count_steps(model, solver())
            columns.append([f"{a} → {b}" for a, b in zip(off, on, strict=True)])
        for (rtol, _), *cells in zip(TOLERANCES, *columns, strict=True):
            row(name, f"{rtol:.0e}", *cells)
