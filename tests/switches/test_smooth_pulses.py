"""No smooth pulse in time is stepped over, however narrow it is."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import sigmoid, softplus
from numpy.testing import assert_allclose
from scipy.special import erfc

import diffrax_nsfd as nsfd

from ..helpers import SOLVERS, each_solver, pid, positive, solve

slow = pytest.mark.slow
by_hand = lambda x: 1 / (1 + jnp.exp(-x))
# Each has a width of about 1, and an area of 1.
SHAPES = [
    lambda x: jnp.exp(-x * x / 2) / np.sqrt(2 * np.pi),
    lambda x: jnp.exp(-(x**2) - 12) * np.exp(12) / np.sqrt(np.pi),
    lambda x: sigmoid(3 * x) - sigmoid(3 * x - 3),
    lambda x: sigmoid(20 * x) * sigmoid(20 - 20 * x),
    lambda x: (jnp.tanh(5 * x) - jnp.tanh(5 * x - 5)) / 2,
    lambda x: by_hand(3 * x.clip(-25, 25)) - by_hand(3 * x.clip(-25, 25) - 3),
    lambda x: 2 / np.pi / (1 + x**2) ** 2,
    lambda x: (softplus(9 * x) - 2 * softplus(9 * x - 9) + softplus(9 * x - 18)) / 9,
]


def pulse(t, y, args):
    """One shape at a time, since each would make the steps short for the others."""
    shape, centre, width = args
    return jax.lax.switch(shape.astype(int), SHAPES, (t - centre) / width) / width


def check_shapes(solver, tolerance, **options):
    centres = np.random.default_rng(0).uniform(20, 80, 5)
    for shape, width, centre in np.broadcast(
        *np.ix_(range(len(SHAPES)), [1, 0.02, 1e-4], centres)
    ):
        args = np.array([shape, centre, width])
        sol = solve(dfx.ODETerm(pulse), 0, 100, 2, 1.0, args, solver, **options)
        assert_allclose(sol.ys, 2, atol=tolerance, err_msg=str(args))


@each_solver
def test_under_error_control(solver):
    check_shapes(solver, 2e-3, stepsize_controller=pid(1e-5, 1e-7))


@slow
@pytest.mark.parametrize("name", ["reversible", "guarded", "rodas5p"])
def test_with_fixed_steps(name):
    check_shapes(SOLVERS[name], 5e-3)


STIMULATED = nsfd.ReactionNetwork("""
    0 -> X, 0.1 + size * exp(-(t - peak)^2 / 2)
    X -> 0, 0.1
""")


def stimulated(peak, size, ts, erfc=erfc, exp=np.exp):
    decay = exp(0.005 - 0.1 * (ts - peak)) * erfc((peak + 0.1 - ts) / np.sqrt(2))
    return 1 + size * np.sqrt(np.pi / 2) * decay


@slow
@pytest.mark.parametrize("end", [100, 1e7])
def test_from_rest_over_any_span_with_its_gradient(end):
    ts = np.array([10.0, 45, 85, 95])

    def ours(p):
        args = dict(peak=p[0], size=p[1])
        return nsfd.simulate(STIMULATED, [*ts, end], dict(X=1.0), args)["X"][:-1].sum()

    exact = lambda p: stimulated(*p, ts, jax.scipy.special.erfc, jnp.exp).sum()
    points = jnp.stack([jnp.linspace(20, 80, 31), jnp.ones(31)], axis=1)
    found, right = (jax.vmap(jax.value_and_grad(f))(points) for f in (ours, exact))
    assert_allclose(found[0], right[0], rtol=1e-6)
    assert_allclose(found[1], right[1], rtol=1e-4, atol=1e-6)


@slow
def test_in_float32(float32):
    ts = np.linspace(0, 100, 101)
    for peak in np.linspace(20, 80, 31):
        sol = nsfd.simulate(STIMULATED, ts, dict(X=1.0), dict(peak=peak, size=1))
        assert_allclose(sol["X"], stimulated(peak, 1, ts), rtol=1e-4)


@slow
def test_after_an_event():
    ts, nothing = np.linspace(0, 100, 101), nsfd.Dose("X", 10.0, 0.0)
    for peak in np.linspace(20, 80, 31):
        args = dict(peak=peak, size=1)
        sol = nsfd.simulate(STIMULATED, ts, dict(X=1.0), args, events=nothing)
        assert_allclose(sol["X"], stimulated(peak, 1, ts), rtol=1e-5)


@slow
def test_a_window_that_opens_only_in_the_sum_of_two_reactions():
    network = nsfd.ReactionNetwork("""
        X -> 2 X; X / (1 + exp(-50 * (t - start)))
        X -> 0; X / (1 + exp(-50 * (t - start - 0.5)))
    """)
    for start in np.linspace(3, 12, 7):
        sol = nsfd.simulate(network, [13.0], dict(X=1e-20), dict(start=start))
        assert_allclose(sol["X"], 1e-20 * np.exp(0.5), rtol=1e-5)


@slow
def test_a_pulse_that_revives_a_population_far_below_its_floor():
    rate = lambda t: 2000 * jnp.exp(-(((t - 170) / 0.05) ** 2)) - 1
    sol = nsfd.simulate(positive(lambda t, y, _: rate(t) * y), [200.0], 1.0)
    assert_allclose(sol.ys, np.exp(100 * np.sqrt(np.pi) - 200), rtol=0.01)


@slow
def test_time_that_passes_through_a_callback_is_sampled():
    def field(t, y, centre):
        on_host = lambda x: np.exp(-np.square(np.asarray(x))) / np.sqrt(np.pi)
        return jax.pure_callback(on_host, t, (t - centre) / 0.1) / 0.1

    sol = nsfd.simulate(dfx.ODETerm(field), [100.0], 1.0, 63.0, rtol=1e-6, atol=1e-6)
    assert_allclose(sol.ys, 2, rtol=1e-5)


@slow
def test_backwards_in_time():
    options = dict(solver=SOLVERS["rodas5p"], stepsize_controller=pid(1e-6, 1e-9))
    args = np.array([0, 37.0, 0.01])
    sol = solve(dfx.ODETerm(pulse), 100, 0, -2, 2.0, args, **options)
    assert_allclose(sol.ys, 1, rtol=1e-5)


@slow
def test_an_input_that_the_steps_resolve_costs_none():
    field = lambda t, y, _: 2 + jnp.sin(t) * jnp.exp(-t / 30) - y
    options = dict(stepsize_controller=pid(1e-6, 1e-9))
    ours, plain = (
        solve(dfx.ODETerm(field), 0, 50, 0.1, 1.0, solver=x, **options).stats
        for x in (SOLVERS["guarded"], dfx.Tsit5())
    )
    assert ours["num_steps"] == plain["num_steps"]


def test_a_field_that_does_not_read_the_time_carries_nothing_for_pulses():
    term = positive(lambda t, y, _: jnp.exp(-y))
    init = lambda y: SOLVERS["rodas5p"].init(term, 0.0, 1.0, y, None)
    assert jax.eval_shape(init, 1.0).horizon is None
