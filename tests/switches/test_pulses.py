"""No pulse is stepped over, and a fixed step keeps its order across a switch."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid

import diffrax_nsfd as nsfd

from ..helpers import SOLVERS, each_solver, observed_orders, pid, positive, solve

GUARDED, LOOSE = SOLVERS["guarded"], dict(stepsize_controller=pid(1e-5, 1e-8))


def pulses(t, y, centre):
    """Each lasts 0.02, and so adds 1. A comparison has one outcome on both sides."""
    x = t - centre - 0.4 * np.arange(10)
    conditions = [
        (x[0] > -0.01) & (x[0] < 0.01),
        jnp.abs(x[1]) < 0.01,
        x[2] ** 2 < 1e-4,
        jnp.exp(-x[3] * x[3]) > np.exp(-1e-4),
        jnp.cos(x[4] / 50) > np.cos(0.01 / 50),
        jnp.sqrt(1 - x[5] ** 2) > np.sqrt(1 - 1e-4),
        jnp.cosh(x[6]) < np.cosh(0.01),
        jnp.sin(x[7] / 50 + np.pi / 2) > np.cos(0.01 / 50),
        jnp.tan(x[8] / 70) ** 2 < np.tan(0.01 / 70) ** 2,
    ]
    tent = -1e4 * jnp.minimum(jnp.maximum(x[9], -x[9]) - 0.01, 0)
    return jnp.append(50.0 * jnp.stack(conditions), tent)


@pytest.mark.slow
@each_solver
def test_pulses_in_time(solver):
    for centre in np.linspace(3, 96, 7):
        sol = solve(positive(pulses), 0, 100, 50, np.zeros(10), centre, solver, **LOOSE)
        assert_allclose(sol.ys, 1, rtol=1e-6)


@pytest.mark.slow
def test_a_peak_that_only_just_passes_a_threshold():
    """The peak is a parabola, which `Tsit5` would cross in one step."""
    f = lambda t, y, top: jnp.stack([2 * (5 - t), jnp.where(y[0] > top, 1.0, 0)])
    sol = solve(
        positive(f), 0, 9, 9, np.zeros(2), np.array(25 - 1e-4), GUARDED, **LOOSE
    )
    assert_allclose(sol.ys[0, 1], 0.02, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rodas5p", "guarded"])
def test_a_smooth_pulse_that_a_jump_sets_off(name):
    network = nsfd.ReactionNetwork("""
        x := (n + 1) / mtt * mod(t, 24)
        -> A; (n + 1) / mtt * exp(n * log(x + 1e-300) - x) / factorial(n)
    """)
    for n, mtt in [(20, 0.37), (100, 0.05), (5, 0.002), (60, 2)]:
        args = dict(n=np.float64(n), mtt=np.float64(mtt))
        for jumps in (np.arange(24.0, 168, 24), np.full(6, np.inf)):
            controller = pid(1e-4, 1e-7, jump_ts=jumps)
            problem = network.term, 0, 168, 5, network.state(), args, SOLVERS[name]
            sol = solve(*problem, stepsize_controller=controller)
            assert_allclose(sol.ys["A"], 7, rtol=1e-2)


def cubic(t, days, data):
    coefficients = dfx.backward_hermite_coefficients(days, data)
    return dfx.CubicInterpolation(days, coefficients).evaluate(t)


INTERPOLATIONS = {
    "interp": jnp.interp,
    "linear": lambda t, days, data: dfx.LinearInterpolation(days, data).evaluate(t),
    "cubic": cubic,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, knots",
    [("interp", 400), ("interp", 20_000), ("linear", 3651), ("cubic", 3651)],
)
def test_interpolated_data_is_not_skipped(kind, knots):
    days = np.linspace(0, 3650, knots)
    term = positive(lambda t, y, data: INTERPOLATIONS[kind](t, days, data))
    spikes, seasons = np.zeros(knots), 2 + np.sin(days / 58)
    spikes[[knots // 3, knots // 2 + 7]] = 1 / days[1]
    for data in (spikes + 0.2, seasons):
        sol = solve(term, 0, 3650, 1, 0.0, data, GUARDED, ts=[3650], **LOOSE)
        assert_allclose(sol.ys, trapezoid(data, days), atol=0.1, rtol=1e-5)
        # A step holds several knots.
        assert sol.stats["num_steps"] < knots / 5 + 100


@pytest.mark.slow
def test_the_gradient_reaches_each_value_of_flat_data():
    days = np.arange(30.0)
    term = positive(lambda t, y, data: jnp.interp(t, days, data))
    total = lambda data: solve(term, 0, 29, 1, 0.0, data, GUARDED, **LOOSE).ys[0]
    assert_allclose(jax.grad(total)(np.ones(30)), [0.5, *[1] * 28, 0.5], rtol=1e-9)


def lockdown(t, y, args):
    return jnp.where(t < 1 / np.e, 1.0, -0.5) * y * (2 - y)


def logistic(y0, time):
    return 2 / (1 + (2 / y0 - 1) * np.exp(-2 * time))


@pytest.mark.slow
@pytest.mark.parametrize("order", [2, 4])
def test_fixed_steps_keep_their_order_and_are_reversible(order):
    term, solver = nsfd.MassActionTerm(lockdown), nsfd.ReversibleNSFD(order)
    exact = logistic(0.3, 1 / np.e - 0.5 * (2 - 1 / np.e))
    ends = [
        solve(term, 0, 2, dt, 0.3, None, solver).ys[0]
        for dt in (1 / 16, 1 / 32, 1 / 64)
    ]
    assert_allclose(observed_orders(np.abs(np.array(ends) - exact)), order, atol=0.25)
    back = solve(term, 2, 0, -1 / 16, float(ends[0]), None, solver)
    assert_allclose(back.ys, 0.3, rtol=1e-13)


@pytest.mark.slow
def test_fixed_steps_keep_their_order_across_a_threshold():
    term = positive(lambda t, y, args: jnp.where(y < 1, 1.0, 0.2) * y * (2 - y))
    exact = logistic(1, 0.2 * (2 - np.log(2 / 0.3 - 1) / 2))
    ends = [solve(term, 0, 2, dt, 0.3).ys[0] for dt in (1 / 16, 1 / 64, 1 / 256)]
    assert_allclose(observed_orders(np.abs(np.array(ends) - exact)) / 2, 2, atol=0.25)


@pytest.mark.slow
def test_a_fixed_step_with_more_pieces_than_it_keeps_curves_for():
    term = nsfd.MassActionTerm(lambda t, y, _: jnp.floor(t))
    assert_allclose(solve(term, 0, 40, 40, 0.0).ys, sum(range(40)), rtol=1e-12)


@pytest.mark.slow
def test_a_fine_staircase_in_the_state_does_not_use_up_the_steps():
    term = positive(lambda t, y, k: -k * jnp.round(y * 1e6) / 1e6)
    end = lambda k: solve(
        term, 0, 1, 0.1, 1.0, k, GUARDED, adjoint=dfx.ForwardMode(), **LOOSE
    ).ys[0]
    value, slope = jax.jvp(end, (1.0,), (1.0,))
    assert_allclose(value, np.exp(-1), rtol=1e-4)
    assert np.isnan(slope)


def test_a_field_with_no_switch_carries_nothing_for_them():
    def f(t, y, k):
        kinks = jnp.maximum(y, 0) + jnp.abs(y) + jax.nn.elu(y - 1)
        return jnp.where(k > 0, -y, y) * jnp.sin(t) - jnp.where(y > 0, kinks, 0)

    init = lambda k: GUARDED.init(positive(f), 0.0, 1.0, jnp.ones(2), k)
    assert jax.eval_shape(init, 1.0).switching is None
