"""Times `simulate` on each SBML file in a folder, beside CVODE in libroadrunner.

python docs/benchmarks/sbml_speed.py FOLDER [--states LEAST MOST] [--batch]

Each ratio is our time over CVODE's, at equal error, or NaN if either does not reach it.
With `--batch`, it also times many parameter sets in one `vmap`, and a gradient for all
the parameters. Set JAX_NUM_CPU_DEVICES to share that batch among several cores. A solve
that reports a failure is run again with `signed=True`.
"""

import collections
import contextlib
import functools as ft
import time

import jax
import jax.numpy as jnp
import numpy as np
import roadrunner
from jax.sharding import Mesh, PartitionSpec
from sbml_folder import (
    MAX_STEPS,
    SAVES,
    error,
    for_libroadrunner,
    parser,
    reference,
    run_folder,
    selections,
)
from timing import best_times

import diffrax_nsfd as nsfd

ERRORS, TOLERANCES = (1e-3, 1e-6), 10 ** -np.arange(2, 10.1, 0.5)
TS, DEFAULT_RTOL = np.linspace(0, 100, SAVES), 1e-7
# CVODE's `atol` over its `rtol`, in units of the smallest start. It takes the better.
ATOL_SHARES = 1e-3, 1
# The parameter sets, and the most that each parameter is varied.
MEMBERS, SPREAD = 256, 0.1


def ours(model, rtol, values):
    """With every parameter traced, as in a fit."""
    args = dict(zip(model.args, jnp.unstack(values), strict=True))
    ys = nsfd.simulate(model, TS, args=args, rtol=rtol, throw=False).ys
    return jnp.stack([ys[name] for name in model.y0], axis=1)


def values_of(model):
    return jnp.array(list(model.args.values()), float)


def cvode(path, model):
    runner = roadrunner.RoadRunner(for_libroadrunner(path, TS[-1] / 2000))
    runner.timeCourseSelections = selections(path, model.y0)
    runner.integrator.maximum_num_steps = MAX_STEPS
    start, times = np.abs(list(model.y0.values())), TS.tolist()
    scale = start[start > 0].min(initial=1)
    scale *= runner.model.getCompartmentVolumes().min(initial=1) or 1
    # Only the slower reset restores a parameter that an event has changed.
    reset = runner.resetAll if runner.model.getNumEvents() else runner.reset

    def solve(share, rtol, members=(None,)):
        runner.integrator.relative_tolerance = rtol
        runner.integrator.absolute_tolerance = rtol * share * scale
        for values in members:
            reset()
            if values is not None:
                runner.setValues(*values)
            ys = np.inf
            with contextlib.suppress(RuntimeError):
                ys = runner.simulate(times=times)
        return ys

    return solve, runner.model.getGlobalParameterIds()


def loosest(solve, measure):
    """For each error, the first tolerance that reaches it, if one does."""
    found = {}
    for rtol in TOLERANCES:
        reached = measure(solve(rtol))
        found = {bound: rtol for bound in ERRORS if reached <= bound} | found
        if len(found) == len(ERRORS):
            break
    return found


def least_times(calls, seconds):
    """Each key is a solver, an error, and perhaps a setting that it may choose."""
    times = collections.defaultdict(lambda: np.nan)
    for key, taken in best_times(calls, seconds, rounds=2, warm_up=True).items():
        times[key[:2]] = np.fmin(times[key[:2]], taken)
    return times


def in_batch(model, peer, names, rtol, peer_calls):
    """At the tolerances that reach the looser error."""
    random, centre = np.random.default_rng(0), np.array([model.args[x] for x in names])
    draws = centre * random.uniform(1 - SPREAD, 1 + SPREAD, (MEMBERS, len(names)))
    members = [(names, row) for row in draws.tolist()]

    def one(values):
        places = np.array([list(model.args).index(x) for x in names])
        return ours(model, float(rtol), values_of(model).at[places].set(values))

    many = jax.vmap(one)
    if jax.device_count() > 1:
        mesh, spec = Mesh(jax.devices(), "members"), PartitionSpec("members")
        shards = dict(mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
        many = jax.shard_map(many, **shards)
    total = lambda values: jnp.sum(one(values) ** 2)
    calls = {
        ("vmap", 0): ft.partial(jax.jit(many), draws),
        ("solve", 0): ft.partial(jax.jit(total), centre),
        ("gradient", 0): ft.partial(jax.jit(jax.grad(total)), centre),
    }
    calls |= {("CVODE", 0, x): ft.partial(peer, *x, members) for x in peer_calls}
    times = least_times(calls, 0.5)
    batch, gradient = times["vmap", 0] / times["CVODE", 0], times["gradient", 0]
    return f"batch {batch:.2f}, gradient {gradient / times['solve', 0]:.1f} solves"


def judge(path, model, states, batch):
    if not states[0] <= len(model.y0) <= states[1] or "(time)" in model.y0:
        return "of another size", ""
    for signed in False, True:
        start = time.perf_counter()
        model = nsfd.read_sbml(path, signed=signed)
        compiled = ft.partial(jax.jit(ft.partial(ours, model)), values=values_of(model))
        first = np.asarray(compiled(np.float64(DEFAULT_RTOL)))
        detail = f"{len(model.y0)} states, first {time.perf_counter() - start:.1f} s"
        detail += ", signed" * signed
        if np.isfinite(first).all():
            break
    else:
        return "failure reported", detail
    if (exact := reference(path, model, TS)) is None:
        return "no reference", detail
    measure = lambda ys: error(np.asarray(ys), exact)
    detail += f", error {measure(first):.0e}"

    peer, parameters = cvode(path, model)
    our_rtols = loosest(compiled, measure)
    calls = {("ours", x): ft.partial(compiled, y) for x, y in our_rtols.items()}
    for share in ATOL_SHARES:
        solve = ft.partial(peer, share)
        for bound, rtol in loosest(solve, measure).items():
            calls["CVODE", bound, share] = ft.partial(solve, rtol)
    times = least_times(calls, 0.3)
    ratios = (times["ours", x] / times["CVODE", x] for x in ERRORS)
    detail += ", ratios {:.2f} {:.2f}".format(*ratios)
    names = [name for name in parameters if name in model.args]
    if batch and names and ERRORS[0] in our_rtols:
        loose = [x for key, x in calls.items() if key[:2] == ("CVODE", ERRORS[0])]
        rtol = our_rtols[ERRORS[0]]
        detail += ", " + in_batch(model, peer, names, rtol, [x.args for x in loose])
    return "timed", detail


if __name__ == "__main__":
    parser.add_argument("--states", type=int, nargs=2, default=(1, np.inf))
    parser.add_argument("--batch", action="store_true")
    parser.set_defaults(processes=1)
    options = parser.parse_args()
    run_folder(ft.partial(judge, states=options.states, batch=options.batch), options)
