"""Each solver as a function from a tolerance or a step to a call that can be timed."""

import functools as ft

import diffrax as dfx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import diffrax_nsfd as nsfd


def saved_states(problem, solver, adaptive, setting, args, max_steps=50_000):
    model, dt0, controller = problem.model, setting, dfx.ConstantStepSize()
    if adaptive:
        dt0, atol = None, setting * problem.atol_per_rtol
        controller = dfx.PIDController(setting, atol, jump_ts=problem.jump_ts)
    elif isinstance(solver, nsfd.ReversibleNSFD):
        controller = nsfd.ClampedStepSize()
    sol = dfx.diffeqsolve(
        model.term,
        solver,
        0.0,
        problem.ts[-1],
        dt0,
        problem.start,
        args,
        saveat=dfx.SaveAt(ts=problem.ts),
        stepsize_controller=controller,
        max_steps=max_steps,
        throw=False,
    )
    return jax.vmap(lambda y: ravel_pytree(y)[0])(sol.ys)


def in_diffrax(problem, solver, adaptive):
    solve = ft.partial(saved_states, problem, solver, adaptive)
    if problem.draws is None:
        compiled, args = jax.jit(lambda *xs: solve(*xs)[None]), problem.model.args
    else:
        compiled, args = jax.jit(jax.vmap(solve, (None, 0))), problem.draws
    args = jax.device_put(args)
    return lambda setting: compiled(setting, args)


def simulated(problem):
    """With the tolerances that `in_diffrax` takes."""

    @jax.jit
    def solve(rtol, args):
        options = dict(rtol=rtol, atol=rtol * problem.atol_per_rtol, throw=False)
        term, ts = problem.model.term, problem.ts
        sol = nsfd.simulate(term, ts, problem.start, args, **options)
        return jax.vmap(lambda y: ravel_pytree(y)[0])(sol.ys)[None]

    args = jax.device_put(problem.model.args)
    return lambda rtol: solve(rtol, args)


def cvode(problem):
    """CVODE on a model compiled by libroadrunner."""
    import roadrunner

    if hasattr(problem, "sbml"):
        runner, members = roadrunner.RoadRunner(problem.sbml), [None]
        runner.timeCourseSelections = problem.selections
    else:
        runner, members = _from_coefficients(problem, roadrunner.RoadRunner())
    runner.integrator.maximum_num_steps = 50_000
    times = sorted({0.0, *problem.ts.tolist()})

    def solve(rtol):
        runner.integrator.relative_tolerance = rtol
        runner.integrator.absolute_tolerance = rtol * problem.atol_per_rtol
        ys = np.full((len(members), len(problem.ts), len(problem.y0)), np.inf)
        for i, member in enumerate(members):
            runner.reset()
            if member is not None:
                runner.model.setGlobalParameterValues(member)
            try:
                ys[i] = np.asarray(runner.simulate(times=times))[-len(problem.ts) :]
            except RuntimeError:
                pass  # A failed run keeps its infinite error.
        return ys

    return solve


def _from_coefficients(problem, runner):
    """Fills in a quadratic model. Also returns each member's parameters."""
    b, A, H = problem.coefficients
    size = len(problem.y0)
    terms, values = [[] for _ in range(size)], []
    for array in (b, A, H / 2):
        for i, *factors in np.argwhere(np.any(array != 0, axis=0)):
            terms[i].append("*".join([f"k{len(values)}", *(f"y{j}" for j in factors)]))
            values.append(array[:, i, *factors])

    states = [f"y{i}" for i in range(size)]
    runner.addCompartment("cell", 1.0, False)
    for name, value in zip(states, problem.y0, strict=True):
        runner.addSpeciesConcentration(
            name, "cell", float(value), False, False, "", False
        )
    for k in range(len(values)):
        runner.addParameter(f"k{k}", 1.0, False)
    for i, name in enumerate(states):
        runner.addReaction(f"r{i}", [], [name], " + ".join(terms[i]), i == size - 1)
    runner.timeCourseSelections = states
    return runner, np.ascontiguousarray(np.transpose(values))
