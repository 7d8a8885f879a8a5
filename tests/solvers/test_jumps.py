"""Fields that jump in time, with and without warning."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..helpers import each_solver, finite_differences, pid, solve
from ..precision import precision


def infusion(t, y, window):
    return jnp.where((t >= window[0]) & (t < window[1]), 4.0, 0) - 0.3 * y


def infused(t, window):
    return (
        4 / 0.3 * (np.exp(0.3 * window[1]) - np.exp(0.3 * window[0])) * np.exp(-0.3 * t)
    )


INFUSION = nsfd.MassActionTerm(infusion)
STOPS = np.random.default_rng(0).uniform(0.2, 9, 100)


def cost_of_a_switch(solver, rtol):
    """The most by which not declaring the end of an infusion adds to the error."""

    def error(stop, declared):
        controller = dfx.ClipStepSizeController(
            pid(rtol, rtol / 1000), jump_ts=[declared]
        )
        window = np.array([0, stop])
        sol = solve(
            INFUSION, 0, 10, 0.1, 0.0, window, solver, stepsize_controller=controller
        )
        return abs(sol.ys[0] / infused(10, window) - 1)

    return max(error(stop, np.inf) - error(stop, stop) for stop in STOPS)


@pytest.mark.slow
@each_solver
def test_an_undeclared_switch_costs_no_more_than_it_costs_tsit5(solver):
    for rtol in (1e-4, 1e-6):
        ours, theirs = (cost_of_a_switch(x, rtol) for x in (solver, dfx.Tsit5()))
        assert ours < theirs


@pytest.mark.slow
@each_solver
def test_a_network_misses_no_pulse_that_it_knows_of(solver):
    text = "0 -> A; 100 * (3 < mod(t, 24) < 3.01) + 500 * (late < t < late + 0.01)"
    term, options = (
        nsfd.ReactionNetwork(text).term,
        dict(stepsize_controller=pid(1e-7, 1e-9)),
    )
    sol = solve(
        term, 0, 100, 0.1, dict(A=0.0), dict(late=np.array(62.0)), solver, **options
    )
    assert_allclose(sol.ys["A"], 5 * 1 + 5, rtol=1e-3)


@pytest.mark.slow
def test_half_solver_sees_an_undeclared_switch():
    solver = dfx.HalfSolver(nsfd.DampedNSFD(4))
    assert cost_of_a_switch(solver, 1e-6) < cost_of_a_switch(dfx.Tsit5(), 1e-6)


@pytest.mark.slow
@each_solver
def test_a_rate_that_is_infinite_at_the_start(solver):
    term = nsfd.MassActionTerm(lambda t, y, args: -y / (2 * jnp.sqrt(t)))
    sol = solve(term, 0, 4, 0.1, 1.0, None, solver, stepsize_controller=pid(1e-7, 1e-9))
    assert_allclose(sol.ys, np.exp(-2), rtol=1e-4)


def clamped(t0, t1, dt0, y0, window, jumps, solver=None, **options):
    controller = nsfd.ClampedStepSize(jump_ts=jumps)
    return solve(
        INFUSION,
        t0,
        t1,
        dt0,
        y0,
        window,
        solver,
        stepsize_controller=controller,
        **options,
    )


@pytest.mark.slow
def test_steps_land_on_jumps_and_are_even_between_them():
    window, saveat = np.array([1.03, 1.04]), dfx.SaveAt(t0=True, steps=True)
    # Out of order, repeated, at both ends and beyond them.
    jumps = np.array([1.04, 3, 1.03, 0, 1.03, -5, np.inf])
    there = clamped(0, 3, 0.25, 0.0, window, jumps, saveat=saveat)
    grid = np.hstack([np.linspace(0, 1.03, 6), np.linspace(1.04, 3, 9)])
    assert there.stats["num_steps"] == 14
    assert_allclose(there.ts[:15], grid, rtol=1e-14)
    assert_allclose(there.ys[14], infused(3, window), rtol=5e-4)
    back = clamped(3, 0, -0.25, np.asarray(there.ys[14]), window, jumps, saveat=saveat)
    assert_allclose(back.ts[:15], grid[::-1], atol=1e-14)
    assert_allclose(back.ys[:15], there.ys[14::-1], atol=1e-15)
    with pytest.raises(Exception, match="`jump_ts` holds a NaN"):
        clamped(0, 3, 0.25, 0.0, window, jumps * np.nan, saveat=saveat)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [nsfd.DampedNSFD(4), dfx.Tsit5()], ids=str)
@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
def test_no_stage_samples_across_a_jump(solver, x64):
    window, ts = np.array([0.7, 2.1]), [0.7, 2.1, 3]
    with precision(x64):
        sol = clamped(0, 3, 0.1, 0.0, window, window, solver, ts=ts)
    assert_allclose(sol.ys, [0, infused(2.1, window), infused(3, window)], atol=1e-5)


@pytest.mark.slow
def test_the_gradient_reaches_the_times_of_the_jumps():
    window = np.array([0.77, 2.13])
    gradient = jax.grad(lambda w: clamped(0, 3, 0.02, 0.0, w, w).ys[0])(window)
    expected = finite_differences(lambda w: infused(3, w), window)
    assert_allclose(gradient, expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dt0", [0.05, None])
def test_backsolve_across_jumps(dt0):
    window, ts = np.array([0.99, 2.0]), np.array([1.0, 2, 3])
    term = nsfd.MassActionTerm(lambda t, y, k: k * infusion(t, 0, window) - 0.3 * y)
    controller = nsfd.ClampedStepSize(jump_ts=window)
    options = dict(
        ts=ts, stepsize_controller=controller, adjoint=dfx.BacksolveAdjoint()
    )
    gradient = jax.grad(lambda k: solve(term, 0, 3, dt0, 0.0, k, **options).ys.sum())(
        1.0
    )
    assert_allclose(gradient, sum(infused(t, [0.99, min(t, 2)]) for t in ts), rtol=1e-4)
