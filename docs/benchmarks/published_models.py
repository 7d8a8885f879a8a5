"""Problems from Benchmark-Models-PEtab, which are not part of this project."""

import dataclasses
import functools as ft
import runpy
import time
from pathlib import Path

import diffrax as dfx
import jax
import numpy as np
from peers import cvode, in_diffrax
from problems import Problem
from timing import duration, header, row
from work_precision import sweep, time_to_reach

import diffrax_nsfd as nsfd

NAMES = ["Borghans", "Rahman", "Weber", "Boehm", "Raimundez", "Bachmann", "Laske"]
LARGE = "Chen"
ALL_NAMES = ["Perelson", *NAMES, LARGE]


@dataclasses.dataclass
class Published(Problem):
    sbml: str = ""

    @property
    def start(self):
        return nsfd.pack(self.model.y0)

    @property
    def selections(self):
        """Each state as libroadrunner names it."""
        import libsbml

        document = libsbml.readSBMLFromString(self.sbml)
        concentrations = {
            species.getId()
            for species in document.getModel().getListOfSpecies()
            if not species.getHasOnlySubstanceUnits()
        }
        return [f"[{x}]" if x in concentrations else x for x in self.model.y0]

    @ft.cached_property
    def jump_ts(self):
        jumps = self.model.jump_ts
        return None if jumps is None or not any(jumps > 0) else jumps

    @ft.cached_property
    def exact(self):
        """By libroadrunner, so that it checks our reading of the file too."""
        return cvode(self)(1e-12)


def published_problems(folder, names=NAMES):
    """The folder holds a folder for each problem, and their loader `published.py`."""
    load = runpy.run_path(str(Path(folder) / "published.py"))["load"]
    found = {name: load(name, folder) for name in names}
    return {
        name: Published(nsfd.read_sbml(x.sbml), x.ts, 1e-3, sbml=x.sbml)
        for name, x in found.items()
    }


def against_libroadrunner(folder):
    """From the text of each file to a first solution, at an `rtol` of 1e-8."""
    header("model", "states", "read, s", "first solution, s", "error")
    if folder is None:
        return
    for name, problem in published_problems(folder, ALL_NAMES).items():
        jax.clear_caches()
        start = time.perf_counter()
        model = nsfd.read_sbml(problem.sbml)
        term, y0, read = model.term, nsfd.pack(model.y0), time.perf_counter() - start
        controller = dfx.PIDController(1e-8, 1e-11, jump_ts=model.jump_ts)
        sol = dfx.diffeqsolve(
            term,
            nsfd.Rodas5P(),
            0,
            problem.ts[-1],
            None,
            y0,
            model.args,
            saveat=dfx.SaveAt(ts=problem.ts),
            stepsize_controller=controller,
            max_steps=50_000,
        )
        ys = np.transpose(list(sol.ys.values()))
        first, error = time.perf_counter() - start, problem.error(ys[None])
        row(name, len(model.y0), f"{read:.2f}", f"{first:.1f}", f"{error:.0e}")

    tolerances = 10 ** -np.arange(3, 10, 0.5)
    solvers = in_diffrax(problem, nsfd.Rodas5P(), True), cvode(problem)
    runs = sweep(problem, {f: (f, tolerances) for f in solvers}, 20).values()
    for error in 1e-3, 1e-6:
        ours, peer = (time_to_reach(error, x) for x in runs)
        print(f"\n{LARGE} to an error of {error:.0e}: {duration(ours)}", end="")
        print(f", CVODE / ours {peer / ours:.2f}")
