"""A PEtab likelihood in AMICI's JAX back end, under its default solver and ours.

python docs/benchmarks/petab_in_amici.py PROBLEM.yaml

The problem can be one from Benchmark-Models-PEtab, which is not part of this project.
This needs `pip install "amici[jax,petab]"`, which builds AMICI from source.
"""

import argparse
import functools as ft
import tempfile

import amici.importers.petab.v1
import amici.sim.jax
import diffrax as dfx
import equinox as eqx
import numpy as np
import petab.v1
from timing import best_times, duration, header, row

import diffrax_nsfd as nsfd

SOLVERS = {
    "Kvaerno5": dfx.Kvaerno5(),
    "Rodas5P": nsfd.Rodas5P(),
    "Rodas5P, with a domain": nsfd.Rodas5P(domain=nsfd.Domain()),
}


def compare(problem):
    run = eqx.filter_value_and_grad(amici.sim.jax.run_simulations, has_aux=True)
    calls = {
        name: ft.partial(eqx.filter_jit(run), problem, solver=solver)
        for name, solver in SOLVERS.items()
    }
    results = {name: call() for name, call in calls.items()}
    times = best_times(calls)
    (expected, _), slopes = results["Kvaerno5"]
    header("solver", "likelihood differs by", "gradient differs by", "time", "ratio")
    for name, ((value, _), ours) in results.items():
        gap = np.linalg.norm(ours.parameters - slopes.parameters)
        errors = abs(value / expected - 1), gap / np.linalg.norm(slopes.parameters)
        ratio = f"{times[name] / times['Kvaerno5']:.3f}"
        row(name, *(f"{x:.0e}" for x in errors), duration(times[name]), ratio)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Compare solvers inside AMICI.")
    parser.add_argument("problem")
    tables = petab.v1.Problem.from_yaml(parser.parse_args().problem)
    with tempfile.TemporaryDirectory() as generated:
        load = amici.importers.petab.v1.import_petab_problem
        compare(load(tables, generated, jax=True, verbose=False))
