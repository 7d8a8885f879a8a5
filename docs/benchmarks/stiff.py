"""Stiff and published models, beside CVODE."""

import numpy as np
from peers import cvode, in_diffrax, simulated
from problems import problems
from published_models import published_problems
from timing import header, row
from work_precision import sweep, time_to_reach

import diffrax_nsfd as nsfd

ERRORS = 1e-3, 1e-6
TOLERANCES = 10 ** -np.arange(1, 12, 1 / 3)


def against_cvode(folder):
    standard = dict(list(problems().items())[2:])
    published, ratios = published_problems(folder) if folder else {}, []
    header("model", "states", "`simulate` / CVODE", "`diffeqsolve` / CVODE")
    for title, problem in (published | standard).items():
        solvers = (
            simulated(problem),
            in_diffrax(problem, nsfd.Rodas5P(), True),
            cvode(problem),
        )
        runs = sweep(problem, {f: (f, TOLERANCES) for f in solvers}, 2).values()
        times = np.array([[time_to_reach(error, x) for error in ERRORS] for x in runs])
        ratios.append(times[:2] / times[2])
        row(title, problem.y0.size, *(f"{a:.2g}, {b:.2g}" for a, b in ratios[-1]))
    means, worst = np.exp(np.log(ratios).mean(axis=(0, 2))), np.max(ratios, axis=(0, 2))
    row("on average", "", *(f"{x:.2g}" for x in means))
    row("at worst", "", *(f"{x:.2g}" for x in worst))
