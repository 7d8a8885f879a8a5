"""`steady_state` on a batch beside libroadrunner, and what its gradient costs."""

import functools as ft

import antimony
import jax
import jax.numpy as jnp
import numpy as np
import roadrunner
from timing import best_times, duration, header, row

import diffrax_nsfd as nsfd

roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)

COUNT, MATCH, LATE = 1000, 1e-4, 1e6
MODELS = {
    "SIRS": """
        S + I -> 2 I; k0 * S * I; I -> R; k1 * I; R -> S; k2 * R
        S = 0.99; I = 0.01; R = 0; k0 = 0.9; k1 = 0.2; k2 = 0.05
    """,
    "kinase and phosphatase": """
        S + K -> SK; k0 * S * K - SK; SK -> P + K; k1 * SK
        P + F -> PF; k2 * P * F - PF; PF -> S + F; k3 * PF
        S = 10; K = 1; F = 1; P = 0; SK = 0; PF = 0; k0 = 5; k1 = 1; k2 = 3; k3 = 1
    """,
}


def by_libroadrunner(text, model, draws, route):
    antimony.loadAntimonyString(text)
    runner = roadrunner.RoadRunner(antimony.getSBMLString())
    runner.conservedMoietyAnalysis = route != "exact"
    names = [f"[{name}]" for name in model.y0]
    if route == "exact":
        runner.integrator.relative_tolerance = 1e-10

    def member(values):
        runner.reset()
        runner.setValues(list(draws), values)
        try:
            if route != "`steadyState`":
                runner.simulate(0, LATE, 2)
            if route != "exact":
                runner.steadyState()
        except RuntimeError:
            return [np.nan] * len(names)
        return [runner[name] for name in names]

    rows = np.transpose(list(draws.values())).tolist()
    return lambda: np.array(list(map(member, rows)))


def resting():
    header("model", "route", "time", "ours over it", "wrong or failed")
    for name, text in MODELS.items():
        model, random = nsfd.read_antimony(text), np.random.default_rng(0)
        rates = {k: x for k, x in model.args.items() if k.startswith("k")}
        draws = {k: x * 3 ** random.uniform(-1, 1, COUNT) for k, x in rates.items()}

        def one(args, model=model):
            steady = nsfd.steady_state(model, args=args, throw=False)
            return jnp.stack([steady[name] for name in model.y0])

        slopes = jax.vmap(jax.grad(lambda args, one=one: one(args)[0]))
        peer = ft.partial(by_libroadrunner, text, model, draws)
        calls = {"`steady_state`": ft.partial(jax.jit(jax.vmap(one)), draws)}
        calls |= {x: peer(x) for x in ("`steadyState`", "the same, after a long solve")}
        gradient = {"gradient": ft.partial(jax.jit(slopes), draws)}
        times, exact = best_times(calls | gradient, warm_up=True), peer("exact")()
        for route, call in calls.items():
            wrong = ~np.isclose(call(), exact, MATCH, MATCH**2).all(axis=1)
            ratio = times["`steady_state`"] / times[route]
            row(name, route, duration(times[route]), f"{ratio:.2f}", wrong.sum())
        cost = times["gradient"] / times["`steady_state`"]
        row(name, "our gradient", duration(times["gradient"]), f"{1 / cost:.2f}", "")
