"""Derivatives that move while the values do not, so that error control sees nothing."""

import functools as ft

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.special import erfc

import diffrax_nsfd as nsfd

from ..helpers import SOLVERS, positive

pytestmark = pytest.mark.slow
GUARDED, RECORDED = SOLVERS["guarded"], nsfd.RecordedAdjoint()
DEFAULT = dfx.RecursiveCheckpointAdjoint()


def simulated(solver, term, ts, y0, args):
    return nsfd.simulate(term, ts, y0, args, solver=solver)


def in_diffrax(adjoint, solver, term, ts, y0, args):
    controller, saveat = dfx.PIDController(1e-6, 1e-9), dfx.SaveAt(ts=ts)
    options = dict(stepsize_controller=controller, saveat=saveat, adjoint=adjoint)
    return dfx.diffeqsolve(term, solver, 0, ts[-1], None, y0, args, **options)


EXPLICIT = {
    "simulate": (ft.partial(simulated, GUARDED), jax.jacfwd),
    "default adjoint": (ft.partial(in_diffrax, DEFAULT, GUARDED), jax.jacrev),
    "recorded": (ft.partial(in_diffrax, RECORDED, GUARDED), jax.jacrev),
}
ROUTES = EXPLICIT | {
    "simulate, stiff": (ft.partial(simulated, None), jax.jacrev),
    "forward": (ft.partial(in_diffrax, dfx.ForwardMode(), nsfd.Rodas5P()), jax.jacfwd),
}


def each(routes):
    return pytest.mark.parametrize("solve, jacobian", routes.values(), ids=routes)


SPIRAL = np.array([[-0.1, -1], [1, -0.1]])


@each(ROUTES)
def test_a_solution_that_starts_at_rest_beside_a_counter(solve, jacobian):
    ts, y0 = np.array([0.3, 2, 7, 20, 60]), (np.ones(2), 0.0)
    term = positive(lambda t, y, centre: (SPIRAL @ (y[0] - centre), y[0][0]))
    slopes = jacobian(lambda centre: solve(term, ts, y0, centre).ys[0])(np.ones(2))
    assert_allclose(slopes, [np.eye(2) - expm(t * SPIRAL) for t in ts], atol=1e-4)


@each(ROUTES)
def test_a_change_of_size_zero_once_the_solution_has_come_to_rest(solve, jacobian):
    field = lambda t, y, shift: SPIRAL @ (y - 1 - jnp.where(t > 200, shift, 0))
    later, start = np.array([2.0, 7, 20]), np.array([1.2, 1])
    saved = lambda shift: solve(positive(field), 200 + later, start, shift).ys
    exact = [np.eye(2) - expm(t * SPIRAL) for t in later]
    assert_allclose(jacobian(saved)(np.zeros(2)), exact, atol=5e-3)


@each(ROUTES)
def test_a_pulse_and_a_season_of_size_zero(solve, jacobian):
    def field(t, y, size):
        pulse = size[0] * jnp.exp(-(((t - 60) / 0.3) ** 2))
        return pulse + size[1] * jnp.cos(2 * t) - 0.01 * y

    end = lambda size: solve(positive(field), [100.0], 1.0, size).ys[0]
    of_pulse = 0.3 * np.pi**0.5 / 2 * np.exp(0.0015**2 - 0.4) * erfc(-40 / 0.3)
    of_season = ((np.exp(200j) - np.exp(-1)) / (0.01 + 2j)).real
    assert_allclose(jacobian(end)(np.zeros(2)), [of_pulse, of_season], rtol=1e-3)


@each(EXPLICIT)
def test_a_fast_state_that_has_stopped_under_an_explicit_solver(solve, jacobian):
    term = positive(lambda t, y, x: jnp.array([50 * (x - y[0]), -0.01 * y[0] * y[1]]))
    end = lambda x: solve(term, [100.0], np.ones(2), x).ys[0]
    assert_allclose(jacobian(end)(1.0), [1, -np.exp(-1) * (1 - 0.0002)], rtol=1e-4)


def test_only_a_member_that_needs_them_takes_more_steps_for_its_gradient():
    term = positive(lambda t, y, size: size * (1 + jnp.cos(t)) / 1000 - 0.01 * y)

    def end(size):
        sol = in_diffrax(RECORDED, GUARDED, term, [100.0], 1.0, size)
        return sol.ys[0], sol.stats["num_steps"]

    sizes = np.array([0.0, 1.0])
    plain = jax.vmap(end)(sizes)[1]
    slopes, steps = jax.vmap(jax.grad(end, has_aux=True))(sizes)
    wave = ((np.exp(100j) - np.exp(-1)) / (0.01 + 1j)).real
    assert_allclose(slopes, (100 * (1 - np.exp(-1)) + wave) / 1000, rtol=1e-4)
    assert plain[0] < 20 < steps[0] and plain[1] == steps[1]
