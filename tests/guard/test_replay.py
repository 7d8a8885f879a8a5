"""A gradient retraces the very steps that its solve took."""

import dataclasses

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_array_equal

from ..helpers import SOLVERS, positive
from ..random_networks import draw, field

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


def with_tally(solver):
    """Adds up the last bits of each step's end time, weighted by `args[0]`.

    The solve gives the sum over its own steps. The derivative by the weight gives the
    sum over the steps that were retraced. Both are whole numbers, and exact.
    """
    base = type(solver)

    class Tallied(base):
        def init(self, *inputs):
            return base.init(self, *inputs), jnp.zeros(())

        def step(self, terms, t0, t1, y0, args, state, made_jump):
            inputs = terms, t0, t1, y0, args, state[0], made_jump
            *outputs, inner, result = base.step(self, *inputs)
            bits = lax.bitcast_convert_type(lax.stop_gradient(t1), np.uint8)
            return *outputs, (inner, state[1] + args[0] * bits[0]), result

    tallied = object.__new__(Tallied)
    for x in dataclasses.fields(solver):
        object.__setattr__(tallied, x.name, getattr(solver, x.name))
    return tallied


def check_retraced(name, f, networks, rtol):
    # The second weight makes the solution itself need a derivative.
    term = positive(lambda t, y, args: args[1] * f(t, y, args[2]))

    def tally(weights, network):
        sol = dfx.diffeqsolve(
            term,
            with_tally(SOLVERS[name]),
            0,
            20,
            0.1,
            network.y0,
            args=(*weights, network),
            saveat=dfx.SaveAt(ts=np.linspace(0, 20, 3), solver_state=True),
            stepsize_controller=dfx.PIDController(rtol, rtol / 1000),
            # The fewer the checkpoints, the more steps are retraced in a row.
            adjoint=dfx.RecursiveCheckpointAdjoint(16),
            max_steps=1024,
            throw=False,
        )
        taken = sol.solver_state[1]
        return taken + sol.ys.sum(), (taken, dfx.is_okay(sol.result))

    gradient = jax.jit(jax.grad(tally, has_aux=True))
    results = [gradient(jnp.ones(2), network) for network in networks]
    pairs = [(slope[0], taken) for slope, (taken, solved) in results if solved]
    assert len(pairs) > len(networks) / 2
    assert_array_equal(*np.transpose(pairs))


@pytest.mark.parametrize("name", ["rodas5p", "guarded"])
def test_across_switches_in_float32(name, float32):
    check_retraced(name, field, [draw(seed) for seed in range(80)], 1e-6)


@pytest.mark.parametrize("name", ["rodas5p", "guarded", "damped 4"])
def test_across_switches_in_float64(name):
    check_retraced(name, field, [draw(seed) for seed in range(40)], 1e-8)


def mass_action(t, y, network):
    first, second = jnp.append(y, 1)[network.factors]
    return (network.changes.T * (network.before * first * second)).sum(axis=1)


# Left alone, XLA makes one function of both loops, of the forward one, or of neither.
@pytest.mark.parametrize("states", [4, 10, 24])
def test_whatever_the_size_of_a_smooth_model(states):
    networks = [draw(seed, states, states + 2) for seed in range(20)]
    check_retraced("rodas5p", mass_action, networks, 1e-6)
