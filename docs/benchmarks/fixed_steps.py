"""The vector-host model at dt = 1 with 74 saved times, against Heun and Kvaerno5."""

import functools as ft

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
from timing import best_times, compile_timed, duration, header, row

import diffrax_nsfd as nsfd


def fixed_steps():
    model = nsfd.models.vector_host()
    saveat = dfx.SaveAt(ts=np.linspace(0, 365, 74))

    def solve(term, solver, controller, args):
        options = dict(saveat=saveat, stepsize_controller=controller)
        return dfx.diffeqsolve(term, solver, 0, 365, 1.0, model.y0, args, **options).ys

    ours, constant = nsfd.ReversibleNSFD(), dfx.ConstantStepSize()
    setups = {
        "Heun": (model.term, dfx.Heun(), constant),
        "default": (model.term, ours, constant),
        "clamped": (model.term, ours, nsfd.ClampedStepSize()),
        "ODETerm": (dfx.ODETerm(model.term.vector_field), ours, constant),
        "Kvaerno5": (model.term, dfx.Kvaerno5(), dfx.PIDController(1e-3, 1e-6)),
    }
    one = jax.tree.map(jnp.asarray, model.args)
    many = jax.tree.map(lambda x: x * np.linspace(0.9, 1.1, 1024), one)
    workloads = {
        "one solve": (lambda f: f, one),
        "batch of 1,024": (jax.vmap, many),
        "gradient": (lambda f: jax.grad(lambda args: f(args).sum()), one),
    }

    header(
        "work",
        "peer",
        "its time",
        "default / peer",
        "clamped / peer",
        "ODETerm / default",
    )
    for work, (transform, args) in workloads.items():
        calls, first = {}, {}
        for name, setup in setups.items():
            function = transform(ft.partial(solve, *setup))
            # Compile times are noisy too, so each is the lesser of two.
            tries = [
                compile_timed(function, args) for _ in range(1 if args is many else 2)
            ]
            calls[name] = ft.partial(tries[0][0], args)
            first[name] = min(seconds for _, seconds in tries)
        del calls["Kvaerno5"]
        comparisons = [(work, "Heun", best_times(calls, seconds=8))]
        if args is one:
            comparisons.append((f"{work}, first call", "Kvaerno5", first))
        for label, peer, t in comparisons:
            ratios = (
                t["default"] / t[peer],
                t["clamped"] / t[peer],
                t["ODETerm"] / t["default"],
            )
            row(label, peer, duration(t[peer]), *(f"{ratio:.2f}" for ratio in ratios))
