"""A state that the model moves one way only does not turn back."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd
from diffrax_nsfd._guard.bezier import monotone_value_at, value_at

from ..helpers import (
    SOLVERS,
    each_solver,
    finite_differences,
    flatten,
    pid,
    positive,
    reference,
    solve,
    succeeded,
)
from ..precision import precision

pytestmark = pytest.mark.optimised
DAYS = np.arange(366.0)
slow = pytest.mark.slow


@pytest.mark.parametrize("degree", [1, 4, 7])
def test_a_curve_with_ordered_control_points_is_monotone_in_float32(degree):
    rng = np.random.default_rng(degree)
    legs = 10 ** rng.uniform(-9, 1, (degree + 1, 300)) * (
        rng.random((degree + 1, 300)) < 0.7
    )
    rising = (np.cumsum(legs, axis=0) + rng.choice([0, 1], 300)).astype(np.float32)
    s = np.linspace(0, 1, 2001, dtype=np.float32)
    for points, sign in (rising, 1), (rising[::-1], -1):
        ys = jax.jit(jax.vmap(monotone_value_at, (None, 0)))(list(points), s)
        assert np.all(sign * np.diff(ys, axis=0) >= 0)
        assert np.all(ys[0] == points[0]) and np.all(ys[-1] == points[-1])
        exact = value_at(list(points.astype(float)), s.astype(float)[:, None])
        assert_allclose(ys, exact, rtol=2e-6, atol=1e-30)


def seasonal(t, y, k):
    """SEIR with a counter of cases. Its contact rate has no obvious sign."""
    S, E, I, _, _ = y
    infections = jnp.exp(k[0]) * (1 + 0.3 * jnp.cos(t / 58)) * S * I / 1e6
    onsets, recoveries = k[1] * E, 0.25 * I
    rates = -infections, infections - onsets, onsets - recoveries, recoveries, onsets
    return jnp.stack(rates)


SEASONAL = nsfd.MassActionTerm(seasonal, nsfd.Domain([([1, 1, 1, 1, 0], None)]))
SEED, RATES = np.array([1e6 - 10, 0, 10, 0, 0]), np.array([-0.2, 0.4])


def assert_one_way(ys):
    changes = np.diff(ys, axis=0)
    assert changes[:, 0].max() <= 0 and changes[:, 3:].min() >= 0


@slow
@each_solver
def test_daily_cases_in_float32(solver, float32):
    options = dict(ts=DAYS, stepsize_controller=pid(1e-5, 1e-6))
    ys = solve(SEASONAL, 0, 365, None, SEED, RATES, solver, **options).ys
    assert ys.dtype == np.float32
    assert_one_way(ys)
    assert_allclose(ys[:, :4].sum(axis=1), 1e6, rtol=1e-5)
    with precision(x64=True):
        assert_allclose(ys, reference(seasonal, DAYS, SEED, RATES), rtol=0.02, atol=1)


@slow
@pytest.mark.parametrize("name", ["reversible", "guarded"])
def test_fixed_steps_in_float32(name, float32):
    assert_one_way(solve(SEASONAL, 0, 365, 2.5, SEED, RATES, SOLVERS[name], DAYS).ys)


@slow
def test_the_gradient_of_daily_cases():
    options = dict(ts=DAYS[:90], stepsize_controller=pid(1e-9, 1e-9))
    score = lambda ys: jnp.sum(jnp.log(jnp.diff(ys[:, 4])))
    ours = lambda k: solve(
        SEASONAL, 0, 89, None, SEED, k, SOLVERS["guarded"], **options
    )
    exact = lambda k: score(reference(seasonal, DAYS[:90], SEED, k))
    slopes = jax.grad(lambda k: score(ours(k).ys))(RATES)
    assert_allclose(slopes, finite_differences(exact, RATES, 1e-4), rtol=1e-4)


@slow
@pytest.mark.parametrize("name", ["guarded", "rodas5p", "damped 4"])
def test_errors_within_a_loose_tolerance_do_not_turn_a_state(name):
    """The source is far below `atol`, where its long steps would ring."""
    term = positive(lambda t, y, _: jnp.array([-1, 1]) * 3 * y[0])
    ts, options = np.linspace(0, 20, 400), dict(stepsize_controller=pid(1e-2, 1e-2))
    ys = solve(
        term, 0, 20, None, np.array([1.0, 0]), None, SOLVERS[name], ts, **options
    ).ys
    assert np.diff(ys[:, 1]).min() >= 0
    assert name == "guarded" or np.diff(ys[:, 0]).max() <= 0
    assert_allclose(ys.sum(axis=1), 1, rtol=1e-14)


@slow
def test_a_state_that_only_seemed_one_way_is_let_go():
    """It gains a fast loss later on, and then follows a slow wave."""
    f = lambda t, y, _: 2 + jnp.sin(t) - 1e5 * jnp.maximum(t - 1, 0) * y
    ts, options = np.linspace(0, 20, 41), dict(stepsize_controller=pid(1e-6, 1e-12))
    sol = solve(positive(f), 0, 20, None, 0.0, None, SOLVERS["rodas5p"], ts, **options)
    assert_allclose(sol.ys, reference(f, ts, 0.0)[:, 0], rtol=1e-4)
    assert sol.stats["num_steps"] < 600


@slow
@pytest.mark.parametrize("name", ["guarded", "order 6", "rodas5p"])
def test_the_gradient_long_after_one_way_states_have_come_to_rest(name):
    def f(t, y, k):
        decay = k[0] * y[0]
        return jnp.stack([-decay, decay, k[0] * y[2] * (1 - y[2] / k[1])])

    options = dict(stepsize_controller=pid(1e-8, 1e-10), adjoint=dfx.ForwardMode())
    y0, solver = np.array([1, 0, 1e-6]), SOLVERS[name]
    end = lambda k: solve(positive(f), 0, 500, None, y0, k, solver, **options).ys[0]
    slopes = jax.jacfwd(end)(np.array([5.0, 2]))
    assert_allclose(slopes, [[0, 0], [0, 0], [0, 1]], atol=1e-4)


@slow
def test_a_step_that_damps_a_small_rising_state_is_not_excused():
    """Holding the state where it was must not hide that the step missed its growth."""

    def run(onset):
        f = lambda t, y, _: jnp.array([1, -1]) * jnp.where(t < onset, 0, 1e3) * y.prod()
        options = dict(stepsize_controller=pid(1e-7, 1e-9), adjoint=dfx.ForwardMode())
        y0, ts, solver = np.array([1e-20, 1]), np.array([15.047]), SOLVERS["rodas5p"]
        return solve(positive(f), 0, 20, None, y0, None, solver, ts, **options).ys[0, 0]

    value, slope = jax.jvp(run, (15.0,), (1.0,))
    exact = 1 / (1 + 1e20 * np.exp(-47))
    assert_allclose([value, slope], [exact, -1e3 * exact * (1 - exact)], rtol=0.02)


LEAKING = nsfd.ReactionNetwork("-> E, 7e-3\nE + G -> ; leak * E")


@each_solver
def test_a_slight_leak_fails_soon(solver):
    def run(leak):
        options = dict(stepsize_controller=pid(1e-6, 1e-9), throw=False)
        y0, args = LEAKING.state(), dict(leak=leak)
        return solve(LEAKING.term, 0, 60, None, y0, args, solver, **options)

    sol = jax.vmap(run)(np.array([0, 1, 3e-5, 1e-12]))
    assert succeeded(sol).tolist() == [True, False, False, False]
    assert sol.stats["num_steps"].max() < 300
    assert_allclose(sol.ys["E"][0], 0.42)


@slow
@pytest.mark.parametrize("leak", [3e-5, 1e-12])
def test_check_model_names_a_slight_leak(leak):
    report = nsfd.check_model(LEAKING.term, LEAKING.state(), dict(leak=leak), t1=60)
    assert report.leaves_domain.face == "G = 0" and report.leaves_domain.time < 1e-3


@slow
def test_a_dip_of_less_than_a_molecule_while_a_cascade_fills_is_no_failure():
    """The loss of D starts as t², and its gain as t³. So it dips to about -1e-27."""
    network = nsfd.ReactionNetwork("""
        -> A, 1 \n A -> B, 1 \n B -> C, 1 \n C -> D, 1
        D -> ; 1e-6 * B + 1e9 * D \n 2 D -> D, 1 \n D + C -> 2 D, 1
    """)
    y0, options = network.state(), dict(stepsize_controller=pid(1e-6, 1e-20))
    sol = solve(network.term, 0, 1, 1e-9, y0, None, nsfd.Rodas5P(), **options)
    assert sol.stats["num_steps"] < 400
    exact = reference(network.term.vf, [1.0], y0, atol=1e-22)
    assert_allclose(flatten(sol.ys), exact, rtol=1e-5)
