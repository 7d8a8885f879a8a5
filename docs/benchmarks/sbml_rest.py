"""Finds where each SBML file in a folder comes to rest, beside libroadrunner.

python docs/benchmarks/sbml_rest.py FOLDER [--gradients] [--restless] [--files ...]

The reference is a very long solve. With `--gradients`, one directional derivative for
the parameters is also compared with central differences of that solve. With
`--restless`, files in which that solve finds no rest are tried too.
"""

import contextlib
import faulthandler
import functools as ft

import jax
import jax.numpy as jnp
import numpy as np
import roadrunner
from sbml_folder import (
    REFERENCE_RTOLS,
    SECONDS_PER_FILE,
    parser,
    run_folder,
    scales as peaks_of,
    selections,
)

import diffrax_nsfd as nsfd

# The solve ends at ten to this power, and reports at each half of a decade.
DECADES, OTHER_DECADES, STEPS_BETWEEN_TIMES = 10, (20, 16, 10, 7, 6, 5, 4), 20_000
# An error is relative to its state, plus this share of the state's peak on the way.
MATCH, SHARE_OF_PEAK = 1e-4, 1e-3
GRADIENT_MATCH, SPACINGS = 1e-3, (1e-3, 1e-4)
# On a few files libroadrunner never returns, whatever its limit on steps.
SECONDS_PER_SOLVE = 60


def long_solve(path, model, rtol, values=None, decades=DECADES):
    runner, start = roadrunner.RoadRunner(str(path)), np.abs(list(model.y0.values()))
    for name, value in (values or {}).items():
        runner[name] = float(value)
    runner.timeCourseSelections = selections(path, model.y0)
    volume = runner.model.getCompartmentVolumes().min(initial=1) or 1
    runner.integrator.maximum_num_steps = STEPS_BETWEEN_TIMES
    runner.integrator.relative_tolerance = rtol
    smallest = start[start > 0].min(initial=1)
    runner.integrator.absolute_tolerance = rtol * 1e-6 * smallest * volume
    times = np.append(0, np.logspace(-3, decades, 2 * decades + 7))
    faulthandler.dump_traceback_later(SECONDS_PER_SOLVE, exit=True)
    try:
        return np.array(runner.simulate(times=times.tolist()))
    finally:
        faulthandler.dump_traceback_later(SECONDS_PER_FILE, exit=True)


def limit_of(loose, tight):
    """The limit and its scales, if the two solves end at the same plateau."""
    scales = np.abs(tight[-1]) + SHARE_OF_PEAK * peaks_of(tight)
    spread = np.abs([*loose[-3:], *tight[-3:]] - tight[-1]) / scales
    return (tight[-1], scales) if spread.max() < MATCH / 10 else None


def reference(path, model, decades=DECADES, rtols=REFERENCE_RTOLS):
    with contextlib.suppress(RuntimeError):
        return limit_of(*(long_solve(path, model, x, None, decades) for x in rtols))


def second_reference(path, model):
    """A store can outlast the first solve, and CVODE can stall at a damped spiral."""
    limits = (reference(path, model, x, (1e-8, 1e-10)) for x in OTHER_DECADES)
    return next(filter(None, limits), None)


def judge_gradient(path, model, scales):
    """Only for parameters that are not zero, and on which no initial value depends."""
    runner, random = roadrunner.RoadRunner(str(path)), np.random.default_rng(0)
    names = {x for x in runner.model.getGlobalParameterIds() if model.args.get(x)}
    if not names or runner.getInitialAssignmentIds():
        return "no parameters to vary", ""
    shares = {name: random.uniform(-1, 1) for name in sorted(names)}
    weights = random.uniform(-1, 1, len(scales)) / scales
    moved = lambda x: {k: model.args[k] * (1 + x * v) for k, v in shares.items()}

    def ours(x):
        steady = nsfd.steady_state(model, args=moved(x), throw=False)
        return weights @ jnp.stack([steady[name] for name in model.y0]), steady

    theirs = lambda x: weights @ long_solve(path, model, 1e-12, moved(x))[-1]
    try:
        coarse, fine = ((theirs(x) - theirs(-x)) / (2 * x) for x in SPACINGS)
    except RuntimeError:
        coarse = fine = np.nan
    if not abs(coarse - fine) < GRADIENT_MATCH / 4 * (1 + abs(fine)):
        return "no reference gradient", ""
    slope, steady = jax.jit(jax.grad(ours, has_aux=True))(0.0)
    detail = f"{slope:.6g} against {fine:.6g}"
    if np.isnan(slope):
        return "gradient refused", steady.explain()
    close = abs(slope - fine) < GRADIENT_MATCH * (1 + abs(fine))
    return "gradient matches" if close else "gradient WRONG", detail


def judge(path, model, gradients, restless):
    if model.events or "(time)" in model.y0:
        return "has events, or no state", ""
    limit = reference(path, model)
    if not (rests := limit is not None) and not restless:
        return "no rest in libroadrunner", ""
    steady, suffix = nsfd.steady_state(model, throw=False), ""
    if "signed=" in (steady.explain() or ""):
        model, suffix = nsfd.read_sbml(path, signed=True), ", once signed"
        steady = nsfd.steady_state(model, throw=False)
    detail = f"{steady.stats['num_steps']} steps"
    if failure := steady.explain():
        verdict = "neither comes to rest" if limit is None else "failure reported"
        verdict = "depends on time" if "on time" in failure else verdict
        return verdict, f"{detail}: {failure[36:150]}"
    y = np.array([steady[name] for name in model.y0])
    if limit is None or not np.all(np.abs(y - limit[0]) < MATCH * limit[1]):
        limit = second_reference(path, model) or limit
    if limit is None:
        return "at rest, with no reference", f"{detail}{suffix}"
    exact, scales = limit
    errors = np.abs(y - exact) / scales
    detail += f", error {errors.max():.0e} in {list(model.y0)[errors.argmax()]}"
    if not errors.max() < MATCH:
        # A shorter solve may have ended on a plateau that does not last.
        return "WRONG" if rests else "differs from a shorter solve", detail
    if gradients:
        return judge_gradient(path, model, scales)
    return f"matches{suffix}", detail


if __name__ == "__main__":
    parser.add_argument("--gradients", action="store_true")
    parser.add_argument("--restless", action="store_true")
    options = parser.parse_args()
    flags = dict(gradients=options.gradients, restless=options.restless)
    run_folder(ft.partial(judge, **flags), options)
