"""A state that both sides of a threshold push back follows Filippov's field."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import diffrax_nsfd as nsfd

from ..helpers import finite_differences, positive, succeeded
from .routes import GUARDED, ROUTES, TIGHT, each_route, simulated

slow = pytest.mark.slow
START, P, TS = np.array([0.999, 0.001, 0]), np.array([0.05, 0.4]), [20.0, 50, 200]


def lockdown(t, y, p):
    """The comparison is written twice, as it often is by hand."""
    (S, I, _), (cap, beta) = y, p
    lost = jnp.where(I > cap, 0.05, beta) * S * I
    gained = jnp.where(cap >= I, beta, 0.05) * S * I
    return jnp.array([-lost, gained - 0.1 * I, 0.1 * I])


def susceptible(p):
    """While I is held at the cap, S falls in a straight line."""
    cap, beta = p
    free = lambda t, y: [-beta * y[0] * y[1], (beta * y[0] - 0.1) * y[1]]
    options = dict(method="DOP853", rtol=1e-13, atol=1e-15, dense_output=True)
    rise = solve_ivp(
        free, (0, 200), START[:2], events=lambda t, y: y[1] - cap, **options
    )
    t, S = rise.t_events[0][0], rise.y_events[0][0, 0]
    leaves = t + (S - 0.1 / beta) / (0.1 * cap)
    fall = solve_ivp(free, (leaves, 200), [0.1 / beta, cap], **options)
    return np.array([*(S - 0.1 * cap * (np.array(TS[:2]) - t)), fall.y[0, -1]])


@slow
@pytest.mark.parametrize("name", ROUTES)
def test_a_lockdown_whenever_there_are_too_many_cases(name):
    solve = ROUTES[name]
    if "fixed" in name:
        solve = simulated(nsfd.ReversibleNSFD(6 if "6" in name else 2), dt0=0.05)
    run = lambda p: (lambda ys: (ys[:, 0], ys))(solve(positive(lockdown), TS, START, p))
    slopes, ys = jax.jit(jax.jacrev(run, has_aux=True))(P)
    assert_allclose(ys[:, 0], susceptible(P), rtol=1e-4)
    assert_allclose(ys[:2, 1], P[0], rtol=1e-12)
    assert_allclose(ys.sum(axis=1), 1, rtol=1e-12)
    assert_allclose(slopes.T, finite_differences(susceptible, P), rtol=1e-3)


@slow
def test_second_derivatives_through_a_slide():
    end = lambda p: simulated()(positive(lockdown), TS, START, p)[:, 0]
    slopes = lambda p: finite_differences(susceptible, p, 1e-4)
    exact = finite_differences(slopes, P, 1e-3).T
    assert_allclose(jax.jit(jax.hessian(end))(P), exact, rtol=1e-3, atol=1e-3)


@slow
def test_in_float32(float32):
    end = lambda p: simulated()(positive(lockdown), TS, START, p)[-1, 0]
    slopes = jax.jit(jax.vmap(jax.grad(end)))
    points = P * np.array([[1, 1], [1.3, 1], [1, 1.7], [2, 0.9]])
    exact = [finite_differences(susceptible, p)[:, -1] for p in points]
    assert_allclose(slopes(points), exact, rtol=1e-2)


@slow
@each_route
def test_a_curved_threshold_that_moves(solve):
    """It is drawn to √(p₀ + t) at a speed of 2 or 4, until that is cut to 0.1 at p₁."""

    def field(t, y, p):
        return (
            jnp.where(t < p[1], 2, 0.1)
            * jnp.sign(p[0] + t - y**2)
            * (1 + (t > 1.5) * (t < 2.5))
        )

    exact = lambda p: (
        jnp.sqrt(p[0] + jnp.array([2, p[1]])) + jnp.array([0, 0.1 * (4 - p[1])])
    )
    found = lambda p: (solve(positive(field), [2.0, 4], 0.0, p),) * 2
    slopes, ys = jax.jacrev(found, has_aux=True)(p := jnp.array([1.0, 3]))
    assert_allclose(ys, exact(p), rtol=1e-4)
    assert_allclose(slopes, jax.jacrev(exact)(p), atol=1e-4)


@slow
def test_a_dose_during_a_slide():
    """It is held at p₀ by a pump that runs a third of the time, and counts its work."""
    text = "0 -> A + Work; 3 * (A < level) \n A -> 0; 1 * A / level"
    network = nsfd.ReactionNetwork(text)

    def work(p):
        dose = nsfd.Dose("A", p[1], p[2])
        y0, args = dict(A=p[0]), dict(level=p[0])
        return nsfd.simulate(network, [9.0], y0, args, events=dose)["Work"][0]

    exact = lambda p: 9 - p[0] * jnp.log(1 + p[2] / p[0])
    both = lambda f: jax.jit(jax.jacfwd(jax.value_and_grad(f)))(jnp.array([2.0, 1, 3]))
    for found, right in zip(both(work), both(exact), strict=True):
        assert_allclose(found, right, atol=1e-5)


@slow
def test_two_thresholds_at_once_are_a_failure_by_name():
    field = lambda t, y, caps: jnp.where(y < caps, 1.0, -2.0)
    run = lambda caps: nsfd.simulate(
        positive(field), [5.0], jnp.zeros(2), caps, max_steps=2000, throw=False
    )
    for caps in [1.0, 2.0], [1.0, 1.0]:
        assert "to and fro" in run(jnp.array(caps)).explain()
    assert_allclose(run(jnp.array([1.0, 9.0])).ys[0], [1, 5])


@slow
def test_a_slide_fails_under_the_backsolve_adjoint():
    def end(p):
        options = dict(stepsize_controller=TIGHT, adjoint=dfx.BacksolveAdjoint())
        inputs = positive(lockdown), GUARDED, 0, 200, None, jnp.array(START), p
        sol = dfx.diffeqsolve(*inputs, throw=False, **options)
        return sol.ys[0, 0], sol

    slopes, sol = jax.grad(end, has_aux=True)(jnp.array(P))
    assert not succeeded(sol)
