"""How far reverse and forward mode differ, on the random networks and switches.

`python -m tests.both_modes 100` prints the figures in the manual.
"""

import functools as ft
import sys

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np

import diffrax_nsfd as nsfd

from . import random_networks, random_switches
from .helpers import positive

GUARDED = nsfd.Guarded(dfx.Tsit5())


def simulated(term, ts, y0, args):
    sol = nsfd.simulate(term, ts, y0, args, throw=False, max_steps=2048)
    return sol.ys, sol.result


def recorded(term, ts, y0, args):
    controller = dfx.PIDController(*random_networks.TOLERANCES[y0.dtype.name])
    options = dict(stepsize_controller=controller, adjoint=nsfd.RecordedAdjoint())
    inputs = term, GUARDED, 0, ts[-1], None, y0, args
    sol = dfx.diffeqsolve(*inputs, saveat=dfx.SaveAt(ts=ts), throw=False, **options)
    return sol.ys, sol.result


def networks(solve, network, factors):
    rates = dict(before=factors * network.before, after=factors * network.after)
    term, ts = positive(random_networks.field), random_networks.TS.tolist()
    return solve(term, ts, network.y0, network._replace(**rates))


def switches(solve, drawn, factors):
    (network, p), term = drawn, positive(random_switches.field)
    return solve(term, random_switches.TS.tolist(), network.y0, (network, factors * p))


FAMILIES = {
    networks: (random_networks.draw, random_networks.REACTIONS),
    switches: (random_switches.draw, (7, random_switches.REACTIONS)),
}


@ft.partial(jax.jit, static_argnums=(0, 1))
def _gradients(family, solve, drawn):
    def loss(factors):
        ys, result = family(solve, drawn, factors)
        return jnp.sum(jnp.sin(ys)), dfx.is_okay(result)

    ones = jnp.ones(FAMILIES[family][1])
    return [mode(loss, has_aux=True)(ones) for mode in (jax.grad, jax.jacfwd)]


def differences(family, solve, seeds):
    """For each solve that has a gradient, relative to its largest entry or to 1."""
    found = [_gradients(family, solve, FAMILIES[family][0](seed)) for seed in seeds]
    pairs = [(a, b) for (a, solved), (b, too) in found if solved and too]
    pairs = [(a, b) for a, b in pairs if not (np.isnan(a).any() and np.isnan(b).any())]
    return np.array([np.abs(a - b).max() / max(np.abs(b).max(), 1) for a, b in pairs])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for family in FAMILIES:
        for solve in simulated, recorded:
            x = differences(family, solve, range(int(sys.argv[1])))
            both, name = x[~np.isnan(x)], f"{family.__name__}, {solve.__name__}"
            counts = f"{len(x)} solved, {len(x) - len(both)} NaN in one mode"
            apart = f"{np.sum(both > 1e-9)} over 1e-9 apart, at most {both.max():.0e}"
            print(
                f"{name}: {counts}, {apart}, median {np.median(both):.0e}", flush=True
            )
