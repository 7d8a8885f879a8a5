"""Checks the derivatives of resting states, within the bounds of PEtab problems.

python docs/benchmarks/petab_rest.py PROBLEM_FOLDER ...

The parameters are drawn evenly in their logarithms, under the condition from which the
experiments start. One random directional derivative is compared with differences.
"""

import collections
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import diffrax_nsfd as nsfd

jax.config.update("jax_enable_x64", True)

DRAWS, SPACINGS, MATCH = 100, (1e-3, 1e-4), 1e-3
# A state counts in proportion to itself, down to this share of the largest.
LEAST = 1e-6


def read(folder):
    table = lambda name: pd.read_csv(next(folder.glob(f"{name}_*")), sep="\t")
    model = nsfd.read_sbml(min(folder.glob("model_*.xml"), key=lambda x: len(x.name)))
    bounds = table("parameters").query("estimate == 1 and lowerBound > 0")
    first = table("measurementData").iloc[0].dropna()
    name = first.get("preequilibrationConditionId", first.simulationConditionId)
    condition = table("experimentalCondition").set_index("conditionId").loc[name]
    condition = pd.to_numeric(condition, errors="coerce").dropna()
    fixed = {key: x for key, x in condition.items() if key in model.args}
    return model, bounds[bounds.parameterId.isin(list(model.args))], fixed


def verdicts(folder):
    model, bounds, fixed = read(folder)

    def summed(logarithms, weights):
        args = dict(zip(bounds.parameterId, jnp.exp(logarithms), strict=True))
        steady = nsfd.steady_state(model, args=args | fixed, throw=False)
        y = jnp.stack(list(steady.y.values()))
        return weights @ y, y

    both, random = (
        jax.jit(jax.value_and_grad(summed, has_aux=True)),
        np.random.default_rng(0),
    )
    limits = np.log(bounds.lowerBound), np.log(bounds.upperBound)
    for point in random.uniform(*limits, (DRAWS, len(bounds))):
        (_, y), _ = both(point, np.zeros(len(model.y0)))
        if not np.isfinite(y).all():
            yield "no rest"
            continue
        weights = random.uniform(-1, 1, len(y)) / (abs(y) + LEAST * (abs(y).max() or 1))
        along = random.uniform(-1, 1, len(point))
        value = lambda x, p=point, d=along, w=weights: both(p + x * d, w)[0][0]
        coarse, fine = ((value(x) - value(-x)) / (2 * x) for x in SPACINGS)
        slope, allowed = both(point, weights)[1] @ along, MATCH * (1 + abs(fine))
        if np.isnan(slope):
            yield "refused"
        elif not abs(coarse - fine) < allowed / 4:
            yield "no reference"
        else:
            yield "matches" if abs(slope - fine) < allowed else "WRONG"


if __name__ == "__main__":
    for folder in map(Path, sys.argv[1:]):
        print(folder.name, dict(collections.Counter(verdicts(folder))), flush=True)
        jax.clear_caches()
