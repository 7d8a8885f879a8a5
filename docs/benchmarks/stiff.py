"""`Rodas5P` on stiff and published models: against CVODE, and against `Kvaerno5`."""

import dataclasses
import functools as ft

import diffrax as dfx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from peers import cvode, in_diffrax, saved_states, simulated
from problems import problems
from published_models import published_problems
from timing import best_times, compile_timed, header, row
from work_precision import IMAGES, sweep, time_to_reach

import diffrax_nsfd as nsfd
from diffrax_nsfd.models._kinetics import POLLUTION

ERRORS = 1e-3, 1e-6
TOLERANCES = 10 ** -np.arange(1, 12, 1 / 3)


def stiff_problems(folder):
    standard = dict(list(problems().items())[2:])
    return (published_problems(folder) if folder else {}) | standard


def against_cvode(folder):
    rivals = "CVODE / ours", "CVODE / simulate"
    header("model", "states", "ms", *rivals)
    speedups, of_simulate = {}, []
    for title, problem in stiff_problems(folder).items():
        solvers = {
            "ours": in_diffrax(problem, nsfd.Rodas5P(), True),
            "simulate": simulated(problem),
            "CVODE": cvode(problem),
        }
        runs = sweep(problem, {k: (f, TOLERANCES) for k, f in solvers.items()}, 2)
        ours, simulate, peer = (
            np.array([time_to_reach(error, runs[name]) for error in ERRORS])
            for name in solvers
        )
        speedups[f"{title} ({problem.y0.size})"] = peer / ours
        of_simulate.append(peer / simulate)
        cells = 1e3 * ours, peer / ours, peer / simulate
        row(title, problem.y0.size, *(f"{a:.2g}, {b:.2g}" for a, b in cells))
    ratios = np.array(list(speedups.values()))
    for name, x in ("ours", ratios), ("simulate", np.array(of_simulate)):
        mean = np.exp(np.mean(np.log(x)))
        print(f"\nCVODE / {name}: geometric mean {mean:.2f}, least {x.min():.2f}")

    figure, axis = plt.subplots(figsize=(7, 3.8), layout="constrained")
    for error, column, marker in zip(ERRORS, ratios.T, "oD", strict=True):
        axis.semilogx(
            column, list(speedups), marker, label=f"to an error of {error:.0e}"
        )
    axis.axvline(1, color="k", lw=1)
    axis.set_xticks([0.5, 1, 2, 4, 8], ["½", "1", "2", "4", "8"])
    axis.set(xlabel="times faster than CVODE", ylabel="model (states)", title="Rodas5P")
    axis.minorticks_off()
    axis.invert_yaxis()
    axis.grid(axis="y", alpha=0.3)
    axis.legend()
    figure.savefig(IMAGES / "stiff.png", dpi=100)


def with_named_rates(problem):
    """The pollution model's rates are numbers, so it has no `args` to differentiate."""
    if jax.tree.leaves(problem.model.args):
        return problem
    reactions = str(nsfd.ReactionNetwork(POLLUTION)).splitlines()
    lines = [line.rpartition(",") for line in reactions]
    text = "\n".join(f"{line[0]}, k{i}" for i, line in enumerate(lines))
    args = {f"k{i}": float(line[2]) for i, line in enumerate(lines)}
    term = nsfd.ReactionNetwork(text).term
    model = dataclasses.replace(problem.model, term=term, args=args)
    return dataclasses.replace(problem, model=model)


def gradients(folder):
    """At an `rtol` of 1e-6, of the sum of the saved states, each on its own scale."""
    header(
        "model",
        "rates",
        "gradient / solve",
        "Kvaerno5's / our gradient",
        "first call, s",
        "over Kvaerno5's",
        "first gradient, s",
        "over Kvaerno5's",
    )
    for title, problem in stiff_problems(folder).items():
        weights = 1 / (np.abs(problem.exact[0]) + problem.atol_per_rtol)
        problem = with_named_rates(problem)
        args, calls, first = jax.device_put(problem.model.args), {}, {}
        for name, solver in dict(ours=nsfd.Rodas5P(), peer=dfx.Kvaerno5()).items():
            solve = ft.partial(
                saved_states, problem, solver, True, 1e-6, max_steps=4096
            )
            loss = lambda args, solve=solve, weights=weights: jnp.sum(
                weights * solve(args)
            )
            for work, function in dict(solve=loss, gradient=jax.grad(loss)).items():
                compiled, first[name, work] = compile_timed(function, args)
                calls[name, work] = ft.partial(compiled, args)
        # A solve that stops early leaves infinities, and its time would mean nothing.
        finished = {name: np.isfinite(calls[name, "solve"]()) for name, _ in calls}
        assert finished["ours"], title
        t = best_times(calls, 2, warm_up=True)
        cells = [
            t["ours", "gradient"] / t["ours", "solve"],
            t["peer", "gradient"] / t["ours", "gradient"]
            if finished["peer"]
            else np.nan,
        ]
        for work in ("solve", "gradient"):
            cells += [first["ours", work], first["ours", work] / first["peer", work]]
        count = sum(x.size for x in jax.tree.leaves(args))
        texts = (f"{x:.3g}" if x > 10 else f"{x:.2g}" for x in cells)
        row(title, count, *(x.replace("nan", "it fails") for x in texts))
