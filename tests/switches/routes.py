"""The ways to solve a field, so that one check can be made through each of them."""

import diffrax as dfx
import jax.numpy as jnp
import pytest

import diffrax_nsfd as nsfd

TIGHT = dfx.PIDController(1e-8, 1e-11)
RECORDED = nsfd.RecordedAdjoint()


def simulated(solver=None, **options):
    def solve(term, ts, y0, args):
        return nsfd.simulate(term, ts, y0, args, solver=solver, **options).ys

    return solve


def in_diffeqsolve(solver, adjoint=RECORDED, controller=TIGHT, dt0=None):
    def solve(term, ts, y0, args):
        options = dict(stepsize_controller=controller, adjoint=adjoint)
        inputs, saveat = (0, ts[-1], dt0, y0, args), dfx.SaveAt(ts=jnp.array(ts))
        return dfx.diffeqsolve(term, solver, *inputs, saveat=saveat, **options).ys

    return solve


GUARDED = nsfd.Guarded(dfx.Tsit5())
ROUTES = {
    "simulate": simulated(),
    "simulate, Tsit5": simulated(dfx.Tsit5()),
    "simulate, fixed order 6": simulated(nsfd.ReversibleNSFD(6), dt0=0.01),
    "recorded, Rodas5P": in_diffeqsolve(nsfd.Rodas5P()),
    "default adjoint, Guarded": in_diffeqsolve(
        GUARDED, dfx.RecursiveCheckpointAdjoint()
    ),
    "recorded, fixed NSFD": in_diffeqsolve(
        nsfd.ReversibleNSFD(), controller=nsfd.ClampedStepSize(), dt0=0.005
    ),
}
each_route = pytest.mark.parametrize("solve", ROUTES.values(), ids=ROUTES)
