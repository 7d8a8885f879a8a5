"""What `simulate` adds to a solve, and how its cost grows with the number of doses."""

import functools as ft

import antimony
import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import roadrunner
from timing import best_times, buffer_bytes, compile_timed, duration, header, row

import diffrax_nsfd as nsfd

RTOL, ATOL = 1e-6, 1e-9
DRUG = """
    Gut -> Body; absorption * Gut
    Body -> Tissue; 0.3 * Body - 0.1 * Tissue
    Body -> ; 20 * Body / (150 + Body)
    Gut = 0; Body = 0; Tissue = 0; absorption = 1.2
"""


def overhead():
    header("model", "`simulate` over `diffeqsolve`", "both under `jit`")
    for name in "sir", "robertson", "hires":
        model = getattr(nsfd.models, name)()
        ts = np.linspace(0, model.t1, 101)
        y0, args = jax.tree.map(np.float64, (model.y0, model.args))

        def ours(y0, args, model=model, ts=ts):
            return nsfd.simulate(model.term, ts, y0, args, rtol=RTOL, atol=ATOL).ys

        def plain(y0, args, model=model, ts=ts):
            return dfx.diffeqsolve(
                model.term,
                nsfd.Rodas5P(),
                0,
                ts[-1],
                1e-5 * ts[-1],
                y0,
                args,
                saveat=dfx.SaveAt(ts=ts),
                stepsize_controller=dfx.PIDController(RTOL, ATOL),
                max_steps=100_000,
            ).ys

        functions = ours, plain, jax.jit(ours), jax.jit(plain)
        calls = {f: ft.partial(f, y0, args) for f in functions}
        a, b, c, d = best_times(calls, warm_up=True).values()
        row(name, f"{a / b:.2f}", f"{c / d:.2f}")


def daily(model, days, p):
    """A dose each day, and four saved times."""
    dose = nsfd.Dose("Gut", 24 * np.arange(days) + p[1], 100)
    ts, args = 6.0 * np.arange(4 * days + 1), dict(absorption=p[0])
    sol = nsfd.simulate(model, ts, None, args, events=dose, rtol=RTOL, atol=ATOL)
    return sol["Body"]


def by_libroadrunner(days):
    """The same doses, as one event that sets its own next time."""
    event = "due = 1; at (time >= due): Gut = Gut + 100, due = due + 24"
    antimony.loadAntimonyString(DRUG + event)
    runner = roadrunner.RoadRunner(antimony.getSBMLString())
    runner.timeCourseSelections = ["Body"]

    def run(rtol=RTOL):
        runner.resetAll()
        runner.integrator.relative_tolerance = rtol
        runner.integrator.absolute_tolerance = rtol * ATOL / RTOL
        return np.array(runner.simulate(0, 24 * days, 4 * days + 1)).ravel()

    return run


def dosing():
    overhead()
    print()
    model, p = nsfd.read_antimony(DRUG), jnp.array([1.2, 1.0])
    calls, rows = {}, {}
    for days in 365, 3650:
        solve = ft.partial(daily, model, days)
        gradient = jax.grad(lambda p, solve=solve: solve(p).sum())
        for kind, function in ("solve", solve), ("gradient", gradient):
            jitted, first = compile_timed(function, p)
            rows[days, kind] = (
                f"{first:.1f} s",
                f"{buffer_bytes(jitted, p) / 1e3:.0f} kB",
            )
            calls[days, kind] = ft.partial(jitted.lower(p).compile(), p)
    calls["peer"] = peer = by_libroadrunner(365)
    times = best_times(calls)
    header("doses", "work", "time", "first call", "memory")
    for key, cells in rows.items():
        row(*key, duration(times[key]), *cells)
    exact = peer(1e-12)
    error = lambda call: np.max(np.abs(call() - exact)) / exact.max()
    print(f"\nA year over libroadrunner: {times[365, 'solve'] / times['peer']:.2f}")
    print(f"Errors: {error(calls[365, 'solve']):.0e}, and its {error(peer):.0e}")
