"""One PEtab likelihood and its gradient, beside AMICI's compiled back end.

python docs/benchmarks/petab_fit.py PROBLEM.yaml

Every experiment must start from the same resting state, and have normal errors, as in
Brannmark's problem from Benchmark-Models-PEtab. That is not part of this project. This
needs `pip install "amici[petab]"`, which builds AMICI from source.
"""

import argparse
import functools as ft
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np
import petab.v1
import sympy
from amici.importers.petab.v1 import import_petab_problem
from amici.sim.sundials import SensitivityMethod, SensitivityOrder
from amici.sim.sundials.petab.v1 import simulate_petab
from timing import best_times, duration, header, row

import diffrax_nsfd as nsfd

RTOL = 1e-8  # AMICI's default.


def ours(path):
    tables = petab.v1.Problem.from_yaml(path)
    model = nsfd.read_sbml(tables.model.to_sbml_str())
    data, settings = tables.measurement_df, tables.condition_df.select_dtypes("number")
    [resting] = set(data.preequilibrationConditionId)
    ts, moments = np.unique(data.time, return_inverse=True)
    places = settings.index.get_indexer(data.simulationConditionId)

    def likelihood(logarithms):
        values = dict(zip(tables.x_free_ids, 10**logarithms, strict=True))
        args = {name: x for name, x in values.items() if name in model.args}
        rest = nsfd.steady_state(model, args=args | settings.loc[resting].to_dict())
        run = lambda own: nsfd.simulate(model, ts, rest, args | own, rtol=RTOL).ys
        ys, total = jax.vmap(run)({x: settings[x].to_numpy() for x in settings}), 0
        kinds = ["observableId", "observableParameters", "noiseParameters"]
        for (name, scale, noise), rows in data.groupby(kinds).indices.items():
            known = {x: y[places[rows], moments[rows]] for x, y in ys.items()}
            known[f"observableParameter1_{name}"] = values[scale]
            formula = tables.observable_df.observableFormula[name]
            mean = sympy.lambdify(list(known), formula, "jax")(*known.values())
            measured = data.measurement.to_numpy()[rows]
            total += jnp.sum(jax.scipy.stats.norm.logpdf(measured, mean, values[noise]))
        return total

    point = jnp.array(tables.x_nominal_free_scaled)
    return ft.partial(jax.jit(jax.value_and_grad(likelihood)), point)


def in_amici(path, folder, method):
    tables = petab.v1.Problem.from_yaml(path)
    model = import_petab_problem(tables, folder, verbose=False)
    solver = model.create_solver()
    solver.set_sensitivity_order(SensitivityOrder.first)
    solver.set_sensitivity_method(method)

    def evaluate():
        options = dict(amici_model=model, solver=solver, scaled_gradients=True)
        found = simulate_petab(tables, **options)
        # Its own clock, in milliseconds, leaves out the Python round each solve.
        evaluate.solving = sum(x.cpu_time_total for x in found["rdatas"]) / 1e3
        return found["llh"], np.array([found["sllh"][x] for x in tables.x_free_ids])

    return evaluate


def compare(path, folder):
    builders = {
        "ours": ft.partial(ours, path),
        "AMICI, forward": ft.partial(in_amici, path, folder, SensitivityMethod.forward),
        # This one finds the model compiled already.
        "AMICI, adjoint": ft.partial(in_amici, path, folder, SensitivityMethod.adjoint),
    }
    calls, results, first = {}, {}, {}
    for name, build in builders.items():
        start = time.perf_counter()
        calls[name] = build()
        results[name] = jax.block_until_ready(calls[name]())
        first[name] = time.perf_counter() - start
    times, (expected, slopes) = best_times(calls), results["ours"]
    header("route", "first", "each after", "in solves", "value off by", "gradient")
    for name, (value, gradient) in results.items():
        seconds = first[name], times[name], getattr(calls[name], "solving", times[name])
        gap = np.linalg.norm(gradient - slopes) / np.linalg.norm(slopes)
        errors = (f"{x:.0e}" for x in (abs(value / expected - 1), gap))
        row(name, *map(duration, seconds), *errors)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Time a fit's gradient beside AMICI.")
    parser.add_argument("problem")
    with tempfile.TemporaryDirectory() as generated:
        compare(parser.parse_args().problem, generated)
