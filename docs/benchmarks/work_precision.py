"""Error against time, and the time that each solver needs to reach a given error."""

import functools as ft
import importlib.util
from pathlib import Path
from typing import NamedTuple

import diffrax as dfx
import numpy as np
from peers import cvode, in_diffrax
from problems import problems
from timing import best_times, duration, header, row

import diffrax_nsfd as nsfd

IMAGES = Path(__file__).parents[1] / "manual" / "images"


class Run(NamedTuple):
    seconds: float
    error: float
    negative: int  # How many members had a negative saved value.


def sweep(problem, solvers, seconds):
    """Every solver at each of its settings, timed in turns."""
    calls, outcomes = {}, {}
    for name, (solve, settings) in solvers.items():
        for setting in map(float, settings):
            ys = np.asarray(solve(setting))
            calls[name, setting] = ft.partial(solve, setting)
            outcomes[name, setting] = problem.error(ys), (ys < 0).any(axis=(1, 2)).sum()
            if outcomes[name, setting][0] < 1e-6:
                break
    times = best_times(calls, seconds, rounds=1)
    return {
        name: [Run(times[key], *outcomes[key]) for key in calls if key[0] == name]
        for name in solvers
    }


def time_to_reach(error, runs):
    return min((run.seconds for run in runs if run.error <= error), default=np.inf)


def contenders(problem, stiff):
    batch = problem.draws is not None
    tolerances = 10 ** -np.arange(2, 8 if batch else 9.1, 1.5 if batch else 1)
    steps = 4 / 2.0 ** np.arange(6 if batch else 8)
    adaptive = lambda solver: (in_diffrax(problem, solver, True), tolerances)
    fixed = lambda solver: (in_diffrax(problem, solver, False), steps)
    solvers = {"Rodas5P": adaptive(nsfd.Rodas5P())}
    if not stiff:
        solvers["ReversibleNSFD, clamped"] = fixed(nsfd.ReversibleNSFD())
        solvers["ReversibleNSFD(6), clamped"] = fixed(nsfd.ReversibleNSFD(6))
        solvers["Guarded(Tsit5), adaptive"] = adaptive(nsfd.Guarded(dfx.Tsit5()))
        solvers["Heun, fixed"] = fixed(dfx.Heun())
        solvers["Tsit5, fixed"] = fixed(dfx.Tsit5())
        solvers["Tsit5, adaptive"] = adaptive(dfx.Tsit5())
    solvers["Kvaerno5"] = adaptive(dfx.Kvaerno5())
    solvers["LSODA"] = problem.lsoda, tolerances
    if importlib.util.find_spec("roadrunner"):
        solvers["CVODE"] = cvode(problem), tolerances
    return solvers


def work_precision():
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 2, figsize=(11, 9), layout="constrained")
    titles, results, lines = ["vector-host", "wide prior", "Robertson", "HIRES"], {}, {}
    for axis, title in zip(axes.flat, titles, strict=True):
        problem = problems()[title]
        results[title] = sweep(
            problem, contenders(problem, title in titles[2:]), seconds=5
        )
        for name, runs in results[title].items():
            seconds, error, negative = (
                np.array([r for r in runs if r.error < 10]).reshape(-1, 3).T
            )
            colour = lines[name].get_color() if name in lines else f"C{len(lines)}"
            ours = name.startswith(("Reversible", "Rodas", "Guarded"))
            style = dict(color=colour, lw=2.5 if ours else 1, ms=4)
            [lines[name]] = axis.loglog(seconds, error, "o-", **style)
            [cross] = axis.plot(seconds[negative > 0], error[negative > 0], "kx", ms=9)
        axis.set(title=title, xlabel="seconds", ylabel="error")
    labels = [*lines, "went negative"]
    figure.legend([*lines.values(), cross], labels, loc="outside lower center", ncols=4)
    figure.savefig(IMAGES / "work_precision.png", dpi=100)

    header("time to an error of 1e-3", *titles, "wide prior, with no draw negative")
    for name in lines:
        columns = [results[title].get(name, []) for title in titles]
        columns.append([run for run in columns[1] if not run.negative])
        times = [time_to_reach(1e-3, runs) for runs in columns]
        row(name, *(duration(t) if t < np.inf else "–" for t in times))
