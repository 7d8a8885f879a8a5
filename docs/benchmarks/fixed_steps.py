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
    gradient = lambda f: jax.grad(lambda args: f(args).sum())
    build = lambda transform, solver: transform(ft.partial(solve, solver))
    plain = lambda f: f

    header("solver", "work", "peer", "its time", "ours / peer")
    for work, transform, args in [
        ("one solve", plain, one),
        ("batch of 1,024", jax.vmap, many),
        ("gradient", gradient, one),
    ]:
        programs = (
            jax.jit(build(transform, x)) for x in (dfx.Heun(), nsfd.ReversibleNSFD())
        )
        calls = {program: ft.partial(program, args) for program in programs}
        peer, ours = best_times(calls, warm_up=True).values()
        row("order 2", work, "Heun", duration(peer), f"{ours / peer:.2f}")

    solvers = {"Tsit5": dfx.Tsit5()}
    solvers |= {f"order {order}": nsfd.ReversibleNSFD(order) for order in (4, 6)}
    runs = {name: (in_diffrax(problem, x, False), STEPS) for name, x in solvers.items()}
    t = {name: time_to_reach(ERROR, x) for name, x in sweep(problem, runs, 3).items()}
    for name in "order 4", "order 6":
        work = f"to an error of {ERROR:.0e}"
        row(name, work, "Tsit5", duration(t["Tsit5"]), f"{t[name] / t['Tsit5']:.2f}")

    for work, transform in ("first call", plain), ("first gradient", gradient):
        # Compile times are noisy too, so each is the lesser of two.
        first = lambda solver, transform=transform: min(
            compile_timed(build(transform, solver), one)[1] for _ in range(2)
        )
        peer = first(dfx.Tsit5())
        for order in 2, 6:
            ours = first(nsfd.ReversibleNSFD(order))
            row(f"order {order}", work, "Tsit5", duration(peer), f"{ours / peer:.2f}")
