"""Runs the time courses of the SBML Test Suite, which is not part of this project.

python docs/benchmarks/sbml_suite.py FOLDER [--processes N] [--cases 00003 ...]

The folder holds a folder for each case. A case whose solve reports a failure is run
again with `signed=True`, which lifts the domain and follows no small population.
"""

import argparse
import collections
import multiprocessing
import re
from pathlib import Path

import jax
import libsbml
import numpy as np

import diffrax_nsfd as nsfd

jax.config.update("jax_enable_x64", True)

# The cases that test a fair draw between events have up to a million of them.
RTOL, MAX_EVENTS = 1e-9, 2_000_000


def read_settings(case):
    lines = next(case.glob("*-settings.txt")).read_text().splitlines()
    pairs = (line.partition(":") for line in lines)
    return {key.strip(): value.strip() for key, _, value in pairs}


def simulate(model, ts):
    """`None` if the simulation says that it failed."""
    sol = nsfd.simulate(model, ts, rtol=RTOL, max_events=MAX_EVENTS, throw=False)
    return None if sol.explain() else sol


def in_requested_units(values, path, settings):
    document = libsbml.readSBML(str(path))
    listed = lambda key: re.findall(r"\w+", settings[key])
    columns = []
    for name in listed("variables"):
        value = np.asarray(values[name])
        if species := document.getModel().getSpecies(name):
            compartment = document.getModel().getCompartment(species.getCompartment())
            point = compartment.getSpatialDimensionsAsDouble() == 0
            is_amount = point or species.getHasOnlySubstanceUnits()
            size = np.asarray(values[compartment.getId()])
            if name in listed("amount") and not is_amount:
                value = value * size
            if name in listed("concentration") and is_amount and not point:
                value = value / size
        columns.append(value)
    return np.transpose(columns)


def run_case(case):
    """The verdict on the case's newest file."""
    jax.clear_caches()
    path, settings = max(case.glob("*-sbml-l*.xml")), read_settings(case)
    try:
        model = nsfd.read_sbml(path)
    except nsfd.ReactionError as error:
        return "refused:" + re.search("[^:]*not supported|[^:]*$", str(error)).group()
    expected = np.loadtxt(next(case.glob("*-results.csv")), delimiter=",", skiprows=1)
    start, steps = float(settings["start"]), int(settings["steps"])
    ts = start + float(settings["duration"]) * np.arange(steps + 1) / steps
    absolute, relative = float(settings["absolute"]), float(settings["relative"])

    verdict = "matches"
    if (values := simulate(model, ts)) is None:
        verdict = "matches once signed"
        if (values := simulate(nsfd.read_sbml(path, signed=True), ts)) is None:
            return "failure reported"
    ours = in_requested_units(values, path, settings)
    close = np.isclose(ours, expected[:, 1:], relative, absolute, equal_nan=True)
    return verdict if close.all() else "WRONG"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Run the SBML Test Suite.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--cases", nargs="*", help="only those with these numbers")
    options = parser.parse_args()
    cases = sorted(x.parent for x in options.folder.glob("*/*-settings.txt"))
    cases = [x for x in cases if not options.cases or x.name in options.cases]
    if not cases:
        parser.error(f"{options.folder} holds no such case")
    counts = collections.Counter()
    with multiprocessing.get_context("spawn").Pool(options.processes) as pool:
        for case, verdict in zip(cases, pool.imap(run_case, cases), strict=True):
            counts[verdict] += 1
            print(case.name, verdict, flush=True)
    print()
    for verdict, count in counts.most_common():
        print(f"{count:4} {verdict}")
    raise SystemExit(counts["WRONG"] > 0)
