"""A year of daily doses, beside libroadrunner."""

import functools as ft

import antimony
import jax.numpy as jnp
import numpy as np
import roadrunner
from timing import best_times, compile_timed, duration

import diffrax_nsfd as nsfd

RTOL, ATOL = 1e-6, 1e-9
DRUG = """
    Gut -> Body; absorption * Gut
    Body -> Tissue; 0.3 * Body - 0.1 * Tissue
    Body -> ; 20 * Body / (150 + Body)
    Gut = 0; Body = 0; Tissue = 0; absorption = 1.2
"""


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
    model, p = nsfd.read_antimony(DRUG), jnp.array([1.2, 1.0])
    solve, first = compile_timed(ft.partial(daily, model, 365), p)
    ours, peer = ft.partial(solve, p), by_libroadrunner(365)
    times, exact = best_times({ours: ours, peer: peer}, warm_up=True), peer(1e-12)
    error = lambda call: np.max(np.abs(call() - exact)) / exact.max()
    print(f"A year takes {duration(times[ours])}, and its first call {first:.1f} s.")
    print(f"Over libroadrunner: {times[ours] / times[peer]:.2f}")
    print(f"Errors: {error(ours):.0e}, and its {error(peer):.0e}")
