"""Simulates each SBML file in a folder with no options, beside libroadrunner.

python docs/benchmarks/sbml_folder.py FOLDER [--end T] [--processes N] [--files ...]

A solve that reports a failure is run again with `signed=True`. One that differs is
run again at a tighter tolerance, so that a sensitive model does not count as wrong.
It also prints the time from each file to its `first` solution.
"""

import argparse
import collections
import faulthandler
import functools as ft
import multiprocessing
import re
import time
from pathlib import Path

import jax
import libsbml
import numpy as np
import roadrunner

import diffrax_nsfd as nsfd

jax.config.update("jax_enable_x64", True)
roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)

SAVES, MAX_STEPS = 21, 100_000
TIGHT, REFERENCE_RTOLS = 1e-10, (1e-10, 1e-12)
# An error is relative to its state's peak, or to this fraction of the highest peak.
MATCH, LOWEST_PEAK = 1e-3, 1e-9
SECONDS_PER_FILE = 600


def scales(ys):
    peaks = np.abs(ys).max(axis=0)
    return np.maximum(peaks, LOWEST_PEAK * peaks.max() or 1)


def error(ys, exact):
    return np.max(np.abs(ys - exact) / scales(exact))


def selections(path, names):
    """Each name as libroadrunner selects it, in the units that formulas read."""
    document = libsbml.readSBML(str(path))
    model = document.getModel()

    def select(name):
        if (species := model.getSpecies(name)) is None:
            return name
        compartment = model.getCompartment(species.getCompartment())
        point = compartment.getSpatialDimensionsAsDouble() == 0
        return name if point or species.getHasOnlySubstanceUnits() else f"[{name}]"

    return ["time" if name == "(time)" else select(name) for name in names]


def widened(node, width):
    """A trigger in which each equality in time goes on holding for `width`."""
    children = [node.getChild(index) for index in range(node.getNumChildren())]
    sides = [libsbml.formulaToL3String(child) for child in children]
    if node.getType() == libsbml.AST_RELATIONAL_EQ and re.match(r"time\b", sides[0]):
        window = libsbml.parseL3Formula(f"left >= right && left < right + {width}")
        for name, child in zip(("left", "right"), children, strict=True):
            window.replaceArgument(name, child)
        return window
    copy = node.deepCopy()
    for index, child in enumerate(children):
        copy.replaceChild(index, widened(child, width).deepCopy())
    return copy


def for_libroadrunner(path, longest_step):
    """By the specification `time == 5` fires, but libroadrunner would step over it."""
    document = libsbml.readSBML(str(path))
    for event in document.getModel().getListOfEvents():
        if (trigger := event.getTrigger()) and trigger.isSetMath():
            trigger.setMath(widened(trigger.getMath(), 1.5 * longest_step))
    return libsbml.writeSBMLToString(document)


def reference(path, model, ts):
    """libroadrunner's solution, or `None` unless it is the same at two tolerances."""
    start = np.abs(list(model.y0.values()))
    runs, scale = [], start[start > 0].min(initial=1)
    longest_step = ts[-1] / 2000  # Or it would step over a short pulse.
    try:
        runner = roadrunner.RoadRunner(for_libroadrunner(path, longest_step))
        runner.timeCourseSelections = selections(path, model.y0)
        runner.integrator.maximum_num_steps = 10 * MAX_STEPS
        runner.integrator.maximum_time_step = longest_step
        volume = runner.model.getCompartmentVolumes().min(initial=1) or 1
        for rtol in REFERENCE_RTOLS:
            runner.resetAll()
            runner.integrator.relative_tolerance = rtol
            runner.integrator.absolute_tolerance = rtol * 1e-3 * scale * volume
            runs.append(np.array(runner.simulate(times=ts.tolist())))
    except RuntimeError:
        return None
    return runs[1] if np.isfinite(runs).all() and error(*runs) < MATCH / 10 else None


def compare(model, ts, exact):
    """The verdict, or `None` if the simulation says that it failed; and details."""
    for verdict, rtol in ("matches", None), ("matches at a tight tolerance", TIGHT):
        sol = nsfd.simulate(model, ts, rtol=rtol, throw=False)
        detail = f"{sol.stats['num_steps']} steps, {sol.stats['num_events']} events"
        if failure := sol.explain():
            return None, f"{detail}: {failure[22:120]}"
        ys = [ts if name == "(time)" else sol[name] for name in model.y0]
        worst = error(np.transpose(ys), exact)
        if worst < MATCH:
            return verdict, f"{detail}, error {worst:.0e}"
    return "WRONG", f"{detail}, error {worst:.0e}"


def judge(path, model, end):
    ts = np.linspace(0, end, SAVES)
    if (exact := reference(path, model, ts)) is None:
        return "no reference", ""
    start = time.perf_counter()
    model = nsfd.read_sbml(path)
    jax.block_until_ready(nsfd.simulate(model, ts, throw=False))
    first = time.perf_counter() - start
    verdict, detail = compare(model, ts, exact)
    detail = f"first {first:.1f} s, {detail}"
    if verdict is None:
        verdict, again = compare(nsfd.read_sbml(path, signed=True), ts, exact)
        verdict = f"{verdict}, once signed" if verdict else "failure reported"
        detail += f"; least {np.min(exact / scales(exact)):.0e}; signed, {again}"
    return verdict, detail


def read_and_judge(judge, path):
    try:
        model = nsfd.read_sbml(path)
    except nsfd.ReactionError as refusal:
        cause = re.search(r"[^:]*not supported|(?<=: )[^:.(]*", str(refusal))
        return f"refused: {cause.group().strip()}", ""
    return judge(path, model)


def run_file(judge, path):
    # Only an exit can stop compiled code. The pool then starts another process.
    faulthandler.dump_traceback_later(SECONDS_PER_FILE, exit=True)
    start = time.perf_counter()
    try:
        verdict, detail = read_and_judge(judge, path)
    except Exception as fault:
        verdict, detail = "failure raised", repr(fault)[:200]
    jax.clear_caches()
    faulthandler.cancel_dump_traceback_later()
    return verdict, f"{time.perf_counter() - start:.0f} s{detail and '; '}{detail}"


parser = argparse.ArgumentParser(description="Compare with libroadrunner.")
parser.add_argument("folder", type=Path)
parser.add_argument("--processes", type=int, default=2)
parser.add_argument("--files", nargs="*", help="only those with these stems")


def run_folder(judge, options):
    paths = sorted(options.folder.glob("*.xml"))
    if options.files:
        paths = [x for stem in options.files for x in paths if x.stem == stem]
    if not paths:
        parser.error(f"{options.folder} holds no such file")
    counts, context = collections.Counter(), multiprocessing.get_context("spawn")
    # A process is replaced now and then, since compiled code is never all given back.
    with context.Pool(options.processes, maxtasksperchild=50) as pool:
        jobs = [pool.apply_async(run_file, (judge, path)) for path in paths]
        for path, job in zip(paths, jobs, strict=True):
            try:
                verdict, detail = job.get(SECONDS_PER_FILE)
            except multiprocessing.TimeoutError:
                verdict, detail = "crashed or timed out", f"{SECONDS_PER_FILE} s"
            counts[verdict] += 1
            print(f"{path.stem} {verdict} ({detail})", flush=True)
    print()
    for verdict, count in counts.most_common():
        print(f"{count:4} {verdict}")
    raise SystemExit(any("WRONG" in verdict for verdict in counts))


if __name__ == "__main__":
    parser.add_argument("--end", type=float, default=100.0)
    options = parser.parse_args()
    run_folder(ft.partial(judge, end=options.end), options)
