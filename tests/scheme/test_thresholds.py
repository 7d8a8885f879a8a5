"""Equilibria with an eigenvalue on the imaginary axis, under steps of any length."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import diffrax_nsfd as nsfd

pytestmark = pytest.mark.slow
STEPS = 0.1, 3.0, 40.0


def whole_steps(field, y0, p, h, count=1):
    term, solver = dfx.ODETerm(field), nsfd.ReversibleNSFD()
    options = dict(adjoint=dfx.ForwardMode())
    return dfx.diffeqsolve(term, solver, 0, count * h, h, y0, p, **options).ys[0]


def multipliers_of(field):
    jacobian = jax.jit(jax.jacfwd(lambda y, p, h: whole_steps(field, y, p, h)))
    return lambda y, p, h: np.linalg.eigvals(jacobian(y, p, h))


def test_an_epidemic_threshold_lies_at_the_same_rate():
    model = nsfd.models.vector_host()
    field = lambda t, y, q: model.term.vector_field(t, y, model.args | {"q": q})
    multipliers, healthy = multipliers_of(field), np.array([1e4, 0, 1e3, 0, 0])
    critical = 0.1 * 0.1004 / (3e-4 * 1e4 * 1e3)
    for h in STEPS:
        growth = lambda x, h=h: np.abs(multipliers(healthy, x * critical, h)).max() - 1
        assert_allclose(brentq(growth, 0.5, 1.7), 1, rtol=1e-10)


def test_a_hopf_point_lies_at_the_same_capacity_but_turns_more_slowly():
    """Rosenzweig and MacArthur's predator and prey, which start to cycle at K = 3."""

    def field(t, y, K):
        eaten = y[0] * y[1] / (1 + y[0])
        return jnp.array([y[0] * (1 - y[0] / K) - eaten, eaten - y[1] / 2])

    multipliers, frequency = multipliers_of(field), 6**-0.5
    for h in STEPS:
        at = lambda K, h=h: multipliers(np.array([1, 2 - 2 / K]), K, h)
        growth = lambda K, at=at: abs(at(K)[0]) - 1
        assert_allclose(brentq(growth, 2.5, 4), 3, rtol=1e-10)
        turn = 2 * np.arctan(h * frequency / 2)
        assert_allclose(np.sort(np.angle(at(3.0))), [-turn, turn], rtol=1e-10)


def test_a_zero_eigenvalue_leaves_the_same_cubic_term_to_decide():
    """Near the origin y ≈ a x², so x' ≈ a x³, and 1/x² falls at the rate 2 a."""
    field = lambda t, y, a: jnp.array([y[0] * y[1], a * y[0] ** 2 - y[1]])
    run = jax.jit(lambda y0, a, h: whole_steps(field, y0, a, h, count=100))
    for h in STEPS:
        for a in -1.0, 1.0:
            x, _ = run(np.array([1e-3, a * 1e-6]), a, h)
            assert_allclose((1e6 - x**-2) / (100 * h), 2 * a, rtol=1e-4)
