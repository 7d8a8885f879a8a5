"""`Guarded(Tsit5())` against `Tsit5` at the same tolerance, on hand-written fields."""

import functools as ft
from typing import Any, NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
from timing import best_times, compile_timed, duration, header, row

import diffrax_nsfd as nsfd

TOLERANCES = 1e-3, 1e-6


class Case(NamedTuple):
    term: dfx.ODETerm
    y0: Any
    args: Any
    ts: np.ndarray
    batched: bool = False


def age_groups(count=16):
    random = np.random.default_rng(0)
    contacts = random.uniform(0.2, 1, (count, count))
    contacts /= np.abs(np.linalg.eigvals(contacts)).max()

    def seir(t, y, k):
        S, E, I, R = y
        cases = k[0] * S * (contacts @ (I / (S + E + I + R)))
        return jnp.stack([-cases, cases - k[1] * E, k[1] * E - k[2] * I, k[2] * I])

    y0 = np.zeros((4, count))
    y0[0], y0[2, 3] = random.uniform(1e5, 1e6, count), 10
    term = nsfd.NonlocalTerm.from_vector_field(seir, nsfd.Domain())
    return Case(term, y0, np.array([0.5, 0.25, 0.2]), np.linspace(0, 200, 41))


def ring(count=33_340):
    def sir(t, y, k):
        S, I, _ = y
        cases = k[0] * S * (I + 0.1 * (jnp.roll(I, 1) + jnp.roll(I, -1)))
        return jnp.stack([-cases, cases - k[1] * I, k[1] * I])

    infected = 0.01 * (np.random.default_rng(0).random(count) < 0.1)
    y0, ts = np.stack([1 - infected, infected, 0 * infected]), np.linspace(0, 50, 11)
    return Case(nsfd.MassActionTerm(sir), y0, np.array([0.3, 0.1]), ts)


def cases():
    model, draws = nsfd.models.vector_host(), nsfd.models.vector_host_prior(1024)
    return {
        "vector-host": Case(model.term, model.y0, model.args, np.linspace(0, 365, 74)),
        "SEIR, 16 groups": age_groups(),
        "ring of 100,000": ring(),
        "wide prior": Case(model.term, model.y0, draws, np.arange(366.0), True),
    }


def solve(case, solver, rtol, args):
    sol = dfx.diffeqsolve(
        case.term,
        solver,
        0.0,
        case.ts[-1],
        None,
        case.y0,
        args,
        saveat=dfx.SaveAt(ts=case.ts),
        stepsize_controller=dfx.PIDController(rtol, rtol / 1000),
    )
    return sol.ys, sol.stats["num_steps"]


def smooth():
    header("model", "Tsit5", "Guarded / Tsit5", "first call / Tsit5's", "notes")
    for title, case in cases().items():
        args, programs, first = jax.device_put(case.args), [], []
        for solver in dfx.Tsit5(), nsfd.Guarded(dfx.Tsit5()):
            function = ft.partial(solve, case, solver)
            function = jax.vmap(function, (None, 0)) if case.batched else function
            program, seconds = compile_timed(function, TOLERANCES[0], args)
            programs, first = [*programs, program], [*first, seconds]
        times, notes = [], []
        for rtol in TOLERANCES:
            calls = {p: ft.partial(p, rtol, args) for p in programs}
            times.append(list(best_times(calls, 2, warm_up=True).values()))
            notes.append(describe([call() for call in calls.values()], case))
        row(
            title,
            ", ".join(duration(peer) for peer, _ in times),
            ", ".join(f"{ours / peer:.2f}" for peer, ours in times),
            f"{first[1] / first[0]:.1f}",
            "; ".join(notes),
        )


def describe(outputs, case):
    """Tsit5's, then ours."""
    steps = " → ".join(str(np.max(count)) for _, count in outputs)
    members = lambda ys: np.reshape(ys, (len(ys) if case.batched else 1, -1))
    negative = [np.sum(members(ys).min(axis=1) < 0) for ys, _ in outputs]
    return f"{steps} steps, {negative[0]} → {negative[1]} negative"
