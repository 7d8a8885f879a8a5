"""The solver that `check_model` advises, against the fastest choice at equal error."""

import diffrax as dfx
import numpy as np
from peers import in_diffrax
from problems import Problem
from published_models import ALL_NAMES, LARGE, published_problems
from stiff import ERRORS
from timing import header, row
from work_precision import sweep, time_to_reach

import diffrax_nsfd as nsfd

TOLERANCES = 10 ** -np.arange(2, 10.1, 0.5)
READY = "sir seir age_structured_seir vector_host lotka_volterra enzyme".split()
READY += "robertson hires orego pollution".split()
SOLVERS = {
    "Guarded": nsfd.Guarded(dfx.Tsit5()),
    "Rodas5P": nsfd.Rodas5P(),
    "ReversibleNSFD(6)": nsfd.ReversibleNSFD(6),
}


def ready_problems():
    models = {name: getattr(nsfd.models, name)() for name in READY}
    times = lambda model: np.linspace(0, model.t1, 21)[1:]
    return {name: Problem(x, times(x), 1e-3) for name, x in models.items()}


def advice(folder):
    header("model", "advice", *(f"{name} / advised" for name in SOLVERS), "worst")
    published = published_problems(folder, ALL_NAMES) if folder else {}
    for title, problem in (ready_problems() | published).items():
        model = problem.model
        report = nsfd.check_model(model.term, model.y0, model.args, t1=problem.ts[-1])
        advised = report.solver.partition("(")[0]
        solves = {name: in_diffrax(problem, x, True) for name, x in SOLVERS.items()}
        if title == LARGE:
            del solves["ReversibleNSFD(6)"]  # It had not finished after ten minutes.
        # A solver that runs out of steps at one tolerance is not tried at the others.
        finish = {k: f for k, f in solves.items() if np.isfinite(f(1e-4)).all()}
        runs = sweep(problem, {k: (f, TOLERANCES) for k, f in finish.items()}, 1)
        times = {
            name: np.array([time_to_reach(x, runs.get(name, [])) for x in ERRORS])
            for name in SOLVERS
        }
        ratios = np.array([t / times[advised] for t in times.values()])
        cells = (f"{a:.2g}, {b:.2g}".replace("inf", "fails") for a, b in ratios)
        row(title, advised, *cells, f"{1 / ratios.min():.2f}")
