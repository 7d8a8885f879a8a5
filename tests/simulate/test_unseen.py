"""Derivatives that move while the values do not, so that error control sees nothing."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.special import erfc

import diffrax_nsfd as nsfd

from ..helpers import positive

pytestmark = pytest.mark.slow


def test_a_solution_that_starts_at_rest():
    A, ts = np.array([[-0.1, -1], [1, -0.1]]), np.array([0.3, 2, 7, 20, 60])
    term = dfx.ODETerm(lambda t, y, centre: A @ (y - centre))
    slopes = jax.jacrev(lambda x: nsfd.simulate(term, ts, np.ones(2), x).ys)(np.ones(2))
    assert_allclose(slopes, [np.eye(2) - expm(t * A) for t in ts], atol=1e-4)


def test_a_pulse_and_a_season_of_size_zero():
    def field(t, y, size):
        pulse = size[0] * jnp.exp(-(((t - 60) / 0.3) ** 2))
        return pulse + size[1] * jnp.cos(2 * t) - 0.01 * y

    end = lambda size: nsfd.simulate(positive(field), [100.0], 1.0, size).ys[0]
    of_pulse = 0.3 * np.pi**0.5 / 2 * np.exp(0.0015**2 - 0.4) * erfc(-40 / 0.3)
    of_season = ((np.exp(200j) - np.exp(-1)) / (0.01 + 2j)).real
    assert_allclose(jax.grad(end)(np.zeros(2)), [of_pulse, of_season], rtol=1e-3)


def test_a_fast_state_that_has_stopped_under_an_explicit_solver():
    term = positive(lambda t, y, x: jnp.array([50 * (x - y[0]), -0.01 * y[0] * y[1]]))
    solver = nsfd.Guarded(dfx.Tsit5())
    end = lambda x: nsfd.simulate(term, [100.0], np.ones(2), x, solver=solver).ys[0]
    assert_allclose(jax.jacfwd(end)(1.0), [1, -np.exp(-1) * (1 - 0.0002)], rtol=1e-4)
