"""What a switch costs: an epidemic with one, over the same epidemic with none."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
from timing import best_times, compile_timed, header, row

import diffrax_nsfd as nsfd

DAYS = np.arange(101.0)
PARAMETERS = jnp.array([0.5, 0.3, 20.3, 0.8])
DAILY = 1 + 0.3 * np.random.default_rng(0).uniform(-1, 1, len(DAYS))
CONTACT_RATES = {
    "none": lambda t, y, p: p[0],
    "one date": lambda t, y, p: jnp.where(t < p[2], p[0], p[1]),
    "one threshold": lambda t, y, p: jnp.where(y[0] > p[3], p[0], p[1]),
    "14 weekends": lambda t, y, p: jnp.where((t - p[2]) % 7 < 5, p[0], p[1]),
    "101 knots of data": lambda t, y, p: p[0] * jnp.interp(t, DAYS, DAILY),
}
ADAPTIVE = dfx.PIDController(1e-6, 1e-9)
SOLVERS = {
    "Guarded(Tsit5)": (nsfd.Guarded(dfx.Tsit5()), ADAPTIVE),
    "ReversibleNSFD, fixed": (nsfd.ReversibleNSFD(), dfx.ConstantStepSize()),
    "Tsit5": (dfx.Tsit5(), ADAPTIVE),
}


def solve_with(contact_rate, solver, controller):
    def sir(t, y, p):
        infections, recoveries = contact_rate(t, y, p) * y[0] * y[1], 0.2 * y[1]
        return jnp.stack([-infections, infections - recoveries, recoveries])

    def solve(p):
        sol = dfx.diffeqsolve(
            nsfd.NonlocalTerm.from_vector_field(sir, nsfd.Domain()),
            solver,
            0,
            DAYS[-1],
            0.5,
            jnp.array([0.999, 0.001, 0]),
            p,
            saveat=dfx.SaveAt(ts=DAYS),
            stepsize_controller=controller,
        )
        return sol.ys[:, 1].sum(), sol.stats["num_steps"]

    return solve


def switches():
    header(
        "solver", "switch", "steps", "solve", "gradient", "first call", "first gradient"
    )
    for name, options in SOLVERS.items():
        calls, first, steps = {}, {}, {}
        for kind, rate in CONTACT_RATES.items():
            solve = solve_with(rate, *options)
            for what, function in enumerate([solve, jax.grad(solve, has_aux=True)]):
                jitted, first[kind, what] = compile_timed(function, PARAMETERS)
                compiled = jitted.lower(PARAMETERS).compile()
                calls[kind, what] = lambda compiled=compiled: compiled(PARAMETERS)
            steps[kind] = calls[kind, 0]()[1]
        times = best_times(calls)
        for kind in CONTACT_RATES:
            ratios = (x[kind, i] / x["none", i] for x in (times, first) for i in (0, 1))
            row(name, kind, steps[kind], *(f"{x:.1f}" for x in ratios))
