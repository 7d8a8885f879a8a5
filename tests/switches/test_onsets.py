"""Rates that start or end as a root, of the time or of a state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp

import diffrax_nsfd as nsfd

from ..helpers import finite_differences, positive, succeeded
from .routes import ROUTES, each_route

pytestmark = pytest.mark.slow
TS = [2.0, 6.0]


def weibull(t, y, p):
    shape, lag = p
    rate = jnp.where(t > lag, shape / 3 * (abs(t - lag) / 3) ** (shape - 1), 0)
    return -rate * y


def unabsorbed(p):
    return jnp.exp(-(((jnp.array(TS) - p[1]) / 3) ** p[0]))


FINITE = [[1.05, 0.5], [1.2, 0.5], [1.5, 0], [1, 0.5], [2, 0.5]]


@each_route
def test_weibull_absorption_after_a_lag(solve):
    slopes = jax.jit(jax.jacrev(lambda p: solve(positive(weibull), TS, 1.0, p)))
    for p in np.array(FINITE, float):
        assert_allclose(slopes(p), jax.jacrev(unabsorbed)(p), rtol=5e-3, atol=2e-3)


def test_in_float32_and_at_an_infinite_rate(float32):
    def both(p):
        sol = nsfd.simulate(positive(weibull), TS, 1.0, p, throw=False)
        return sol.ys, sol

    slopes = jax.jit(jax.jacfwd(both, has_aux=True))
    for p in jnp.array([*FINITE, [0.7, 0.5], [0.4, 0.5], [0.1, 0.5]]):
        found, sol = slopes(p)
        if p[0] < 0.5 and not succeeded(sol):
            assert "float64" in sol.explain()
            continue
        assert_allclose(sol.ys, unabsorbed(p), rtol=1e-2)
        assert_allclose(found, jax.jacfwd(unabsorbed)(p), rtol=1e-2, atol=2e-3)


def test_second_derivatives_for_the_lag():
    left = lambda p: ROUTES["simulate"](positive(weibull), TS, 1.0, p)
    second = jax.jit(jax.hessian(left))
    for p in np.array([[1.2, 0.5], [1.6, 0.1]]):
        assert_allclose(second(p), jax.hessian(unabsorbed)(p), rtol=2e-3, atol=1e-4)


def test_a_hill_effect_of_a_level_that_starts_at_zero():
    text = "Gut -> C, 1 \n C -> 0, 0.2 \n 0 -> E; 1 / (1 + (C / 2)^n) \n E -> 0, 0.3"
    network = nsfd.ReactionNetwork(text)

    def effect(p):
        dose = nsfd.Dose("Gut", p[0], p[1])
        sol = nsfd.simulate(network, [6.0], dict(E=1 / 0.3), dict(n=p[2]), events=dose)
        return sol["E"][0]

    def exact(p):
        level = lambda s: p[1] / 1.6 * (np.exp(-0.2 * s) - np.exp(-s))
        lost = lambda s: np.exp(-0.3 * (6 - p[0] - s)) / (1 + level(s) ** -p[2])
        return -quad(lost, 0, 6 - p[0], epsabs=1e-13, epsrel=1e-13, limit=400)[0]

    slopes = jax.jit(jax.grad(effect))
    for p in np.array([[1, 10, 0.3], [1, 10, 0.1], [1, 10, 1]]):
        assert_allclose(slopes(p), finite_differences(exact, p), rtol=1e-3)


@pytest.mark.parametrize("name", ["simulate", "default adjoint, Guarded"])
def test_roots_that_start_together_and_roots_that_end(name):
    """The last two follow a state that falls at a rate of 1, and an empty one."""

    def field(t, y, p):
        bases = jnp.array([t - p[0], t - p[1], p[2] - t, y[5] - p[3], y[6]])
        return jnp.append(jnp.maximum(bases, 0) ** 0.3, jnp.array([-1.0, 1]))

    def end(p):
        y0 = jnp.array([0, 0, 0, 0, 0, 5, p[4]])
        return ROUTES[name](positive(field), [3.0], y0, p)[0, :5].sum()

    exact = [-(2**0.3), -(2**0.3), 2**0.3, -(1.5**0.3), 3**0.3]
    assert_allclose(jax.grad(end)(jnp.array([1, 1, 2, 3.5, 0])), exact, rtol=2e-3)


def test_a_root_that_ends_early_in_a_step():
    """The steps fall differently for each threshold, so some are cut very short."""

    def field(t, y, threshold, np=jnp):
        root = np.maximum(y[0] - threshold, 0) ** 0.3
        cases = 0.9 * (1 + 2 * root / (1 + root)) * y[0] * y[1]
        return np.stack([-cases, cases - 0.7 * y[1]])

    y0, thresholds = np.array([1.3, 0.7]), np.linspace(0.5, 0.9, 20)
    ours = lambda x: nsfd.simulate(positive(field), [2.0], y0, x).ys[0, 0]
    tight = dict(method="DOP853", rtol=1e-12, atol=1e-13)
    theirs = lambda x: solve_ivp(field, (0, 2), y0, args=(x, np), **tight).y[0, -1]
    exact = [(theirs(x + 1e-4) - theirs(x - 1e-4)) / 2e-4 for x in thresholds]
    assert_allclose(jax.vmap(jax.jacfwd(ours))(thresholds), exact, rtol=1e-2)


def test_a_root_that_ends_has_no_second_derivative():
    term = positive(lambda t, y, stop: jnp.sqrt(jnp.maximum(stop - t, 0)))
    slope = jax.jacfwd(lambda stop: ROUTES["simulate"](term, [3.0], 0.0, stop)[0])
    first, second = jax.jvp(slope, (2.0,), (1.0,))
    assert_allclose(first, 2**0.5, rtol=1e-3)
    assert np.isnan(second)
