"""Fixed steps on the vector-host model, with 74 saved times."""

import functools as ft

import diffrax as dfx
import jax
import numpy as np
from peers import in_diffrax
from problems import problems
from timing import best_times, compile_timed, duration, header, row
from work_precision import sweep, time_to_reach

import diffrax_nsfd as nsfd

ERROR, STEPS = 1e-6, 5 / 1.1 ** np.arange(30)


def fixed_steps():
    problem = problems()["vector-host"]
    model, saveat = problem.model, dfx.SaveAt(ts=problem.ts)

    def solve(solver, args):
        return dfx.diffeqsolve(
            model.term, solver, 0, 365, 1.0, model.y0, args, saveat=saveat
        ).ys

    one = jax.device_put(model.args)
    many = jax.tree.map(lambda x: x * np.linspace(0.9, 1.1, 1024), one)
    first = lambda solver: compile_timed(ft.partial(solve, solver), one)[1]

    header("solver", "work", "peer", "its time", "ours / peer")
    for work, function, args in [
        ("one solve", solve, one),
        ("batch of 1,024", jax.vmap(solve, (None, 0)), many),
    ]:
        solvers = dfx.Heun(), nsfd.ReversibleNSFD()
        programs = (jax.jit(ft.partial(function, x)) for x in solvers)
        calls = {program: ft.partial(program, args) for program in programs}
        peer, ours = best_times(calls, warm_up=True).values()
        row("order 2", work, "Heun", duration(peer), f"{ours / peer:.2f}")
    peer, ours = first(dfx.Tsit5()), first(nsfd.ReversibleNSFD())
    row("order 2", "first call", "Tsit5", duration(peer), f"{ours / peer:.2f}")

    solvers = dfx.Tsit5(), nsfd.ReversibleNSFD(6)
    runs = {i: (in_diffrax(problem, x, False), STEPS) for i, x in enumerate(solvers)}
    peer, ours = (time_to_reach(ERROR, x) for x in sweep(problem, runs, 3).values())
    work = f"to an error of {ERROR:.0e}"
    row("order 6", work, "Tsit5", duration(peer), f"{ours / peer:.2f}")
