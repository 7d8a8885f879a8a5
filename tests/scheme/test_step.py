"""The paper's theorem, for mass action and for a general split."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, fsolve

import diffrax_nsfd as nsfd

from ..helpers import (
    RATES,
    SATURATING,
    SIR,
    Y0,
    observed_orders,
    reference,
    solve,
    step,
    vector_host,
    vector_host_split,
)

MASS_ACTION = nsfd.MassActionTerm(vector_host, domain=None)
GENERAL = nsfd.NonlocalTerm(vector_host_split)
both_paths = pytest.mark.parametrize(
    "term", [MASS_ACTION, GENERAL], ids=["mass action", "general"]
)
DISEASE_FREE = np.array([1e4, 0, 1e3, 0, 0])


def endemic():
    f = lambda y: np.asarray(vector_host(0, y, RATES))
    y = fsolve(f, [8000, 2000, 130, 80, 790], xtol=1e-14)
    assert y.min() > 1 and np.abs(f(y)).max() < 1e-11
    return y


def paper_matrices(k):
    def P(x):
        vectors, hosts = k["p"] * x[3], k["q"] * x[1]
        values = jnp.stack([-vectors, vectors, -hosts, hosts])
        return jnp.zeros((5, 5)).at[[0, 1, 2, 3], [0, 0, 2, 2]].set(values)

    def Q(x):
        Q = np.zeros((5, 5))
        Q[:2, 3] = k["p"] * x[0] * np.array([-1, 1])
        Q[2:4, 1] = k["q"] * x[2] * np.array([-1, 1])
        return Q

    mu = k["mu"]
    A = -np.diag([k["mu_v"], k["mu_v"], mu, mu + k["alpha"], mu + k["gamma"]])
    A[2, 4], A[4, 3] = k["gamma"], k["alpha"]
    return P, Q, A, np.array([k["Lambda_v"], 0, k["Lambda"], 0, 0])


@both_paths
def test_forward_then_backward_returns_to_the_start(term):
    there = solve(term, 0, 20, 0.5, Y0, RATES).ys[0]
    back = solve(term, 20, 0, -0.5, np.asarray(there), RATES).ys[0]
    assert np.abs(there - Y0).max() > 100
    assert_allclose(back, Y0, rtol=0, atol=1e-14 * 1e4 * 40)


@pytest.mark.slow
@pytest.mark.every_case
def test_a_root_find_is_tight_enough_to_reverse():
    k, y0 = {"V": 1.0, "K": 0.3, "drain": 0.5}, np.array([2.0, 0.1, 0.0])
    there = solve(SATURATING, 0, 2, 0.25, y0, k).ys[0]
    back = solve(SATURATING, 2, 0, -0.25, np.asarray(there), k).ys[0]
    assert_allclose(back, y0, rtol=0, atol=1e-14)


@both_paths
@pytest.mark.parametrize("h", [0.1, 7.0, 300.0])
def test_fixed_points_are_the_equilibria(term, h):
    assert_allclose(step(term, h, DISEASE_FREE, RATES)[0], DISEASE_FREE, rtol=1e-14)
    assert_allclose(step(term, h, endemic(), RATES)[0], endemic(), rtol=1e-12)
    # Elsewhere the step is h M⁻¹ f, which is at least h |f| / |M| long.
    for y in np.random.default_rng(0).uniform(0, 1, (10, 5)) * [
        5e3,
        5e3,
        300,
        300,
        300,
    ]:
        matrix = np.eye(5) - h / 2 * jax.jacfwd(vector_host, 1)(0, y, RATES)
        least = h * np.linalg.norm(vector_host(0, y, RATES)) / np.linalg.norm(matrix, 2)
        assert np.linalg.norm(step(term, h, y, RATES)[0] - y) >= 0.999 * least > 0


@pytest.mark.slow
@both_paths
def test_eigenvalues_at_equilibria(term):
    jacobian = jax.jit(jax.jacfwd(lambda y, h: step(term, h, y, RATES)[0]))
    for y in (DISEASE_FREE, endemic()):
        rates = np.linalg.eigvals(jax.jacfwd(vector_host, 1)(0, y, RATES))
        for h in (0.1, 3.0, 200.0):
            expected = (1 + h * rates / 2) / (1 - h * rates / 2)
            found = np.linalg.eigvals(jacobian(y, h))
            assert np.abs(found[:, None] - expected).min(axis=0).max() < 1e-9


def seasonal(k, t):
    return k | {
        "p": k["p"] * (1 + 0.8 * jnp.sin(t / 3)),
        "Lambda": k["Lambda"] + t / 50,
    }


@pytest.mark.parametrize(
    "term",
    [
        MASS_ACTION,
        GENERAL,
        nsfd.MassActionTerm(lambda t, y, k: vector_host(t, y, seasonal(k, t))),
        nsfd.NonlocalTerm(
            lambda t, y, z, k: vector_host_split(t, y, z, seasonal(k, t))
        ),
        dfx.ODETerm(lambda t, y, k: vector_host(t, y, k) * jnp.exp(-y[3] / 300)),
    ],
    ids=["mass action", "general", "timed", "timed general", "default split"],
)
def test_order_is_two(term):
    [exact] = reference(term.vf, [40.0], Y0, RATES)
    errors = [
        np.abs(solve(term, 0, 40, h, Y0, RATES).ys[0] - exact).max()
        for h in (0.4, 0.2, 0.1)
    ]
    assert_allclose(observed_orders(errors), 2, atol=0.03)


@pytest.mark.parametrize("h", [0.3, 5.0])
def test_step_equals_the_papers_matrix_form(h):
    P, Q, A, b = paper_matrices(RATES)
    x = np.array([7000.0, 2500, 400, 250, 300])
    left = np.eye(5) - h / 2 * (P(x) + Q(x) + A)
    expected = np.linalg.solve(left, x + h / 2 * A @ x + h * b)
    tensor = jax.jacfwd(P)(x)
    for term in (
        MASS_ACTION,
        GENERAL,
        dfx.ODETerm(vector_host),
        nsfd.MassActionTerm.from_matrices(tensor, A, b, domain=None),
    ):
        assert_allclose(step(term, h, x, RATES)[0], expected, rtol=1e-13)
    term = nsfd.MassActionTerm.from_matrices(P, A, b)
    assert_allclose(term.vf(0, x, None), vector_host(0, x, RATES), rtol=1e-13)


@pytest.mark.slow
@pytest.mark.every_case
def test_step_solves_the_equation_of_an_asymmetric_split():
    phi = lambda t, y, z, args: jnp.cos(t) - y**2 * jnp.sin(z)
    average = lambda z: (phi(0.4, 1.5, z, None) + phi(0.4, z, 1.5, None)) / 2
    expected = brentq(lambda z: z - 1.5 - 0.8 * average(z), 0, 2, xtol=1e-15)
    assert_allclose(step(nsfd.NonlocalTerm(phi), 0.8, 1.5)[0], expected, rtol=1e-14)


def test_default_split_is_the_documented_one():
    f = lambda t, y, args: jnp.exp(y)
    phi = nsfd.NonlocalTerm.from_vector_field(f).phi
    assert_allclose(phi(0, 1.0, 3.0, None), 2 * np.e**2 - (np.e + np.e**3) / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "term, args",
    [
        (SIR, np.array([3.0, 0.01])),
        (SATURATING, {"V": 0.002, "K": 0.3, "drain": 0.01}),
    ],
    ids=["mass action", "general"],
)
def test_linear_invariants_hold_over_100_000_steps(term, args):
    # With no cap, nothing but the scheme holds the total in place.
    plain = dfx.ODETerm(term.vector_field)
    ts = np.linspace(0, 500, 37)
    sol = solve(
        plain, 0, 500, 0.005, np.array([0.9, 0.1, 0]), args, ts=ts, max_steps=10**5
    )
    assert sol.stats["num_steps"] == 100_000 and sol.ys[-1, 2] > 0.5
    assert_allclose(sol.ys.sum(axis=1), 1, rtol=2e-13)
