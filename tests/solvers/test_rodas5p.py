import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import diffrax_nsfd as nsfd

from ..helpers import (
    CLAMPED,
    CONSTANT,
    finite_differences,
    flatten,
    observed_orders,
    pid,
    positive,
    reference,
    same,
    solve,
    step,
    succeeded,
)
from ..precision import precision

RODAS = nsfd.Rodas5P()


def kaps(t, y, stiffness):
    """Kaps's problem, forced so that its solution is `exact_kaps` at any stiffness."""
    slow, fast = y
    rate = jnp.cos(t) * slow
    return jnp.stack([rate, 2 * rate * slow - stiffness * (fast - slow**2)])


KAPS = positive(kaps)
exact_kaps = lambda ts: np.exp(np.sin(ts))[:, None] ** [1, 2]


@pytest.mark.parametrize("stiffness", [1.0, 1e9])
def test_order_at_steps_and_between_them(stiffness):
    ts, errors = np.linspace(0, 4, 311), []
    for h in (0.2, 0.1, 0.05):
        sol = solve(KAPS, 0, 4, h, np.ones(2), np.array(stiffness), RODAS, ts)
        errors.append(np.abs(sol.ys - exact_kaps(ts)).max(axis=1))
    assert np.all(observed_orders(np.array(errors)[:, -1]) > 4.6)
    between = 4.6 if stiffness == 1 else 3.7
    assert np.all(observed_orders(np.max(errors, axis=1)) > between)


@pytest.mark.slow
@pytest.mark.every_case
def test_error_control_sees_between_the_steps_of_a_very_stiff_state():
    term = dfx.ODETerm(lambda t, y, k: -k * (y - 2 - jnp.sin(t)) + jnp.cos(t))
    ts = np.linspace(0, 10, 201)
    for k in np.array([1e2, 1e6, 1e10]):
        for rtol in (1e-4, 1e-8):
            options = dict(stepsize_controller=pid(rtol, rtol))
            sol = solve(term, 0, 10, None, 2.0, np.array(k), RODAS, ts, **options)
            assert sol.stats["num_steps"] < 2 * rtol ** (-1 / 4)
            assert_allclose(sol.ys, 2 + np.sin(ts), rtol=5 * rtol)


def test_it_damps_every_decaying_mode():
    def rotation(t, y, z):
        return jnp.stack([z[0] * y[0] - z[1] * y[1], z[1] * y[0] + z[0] * y[1]])

    term, y0 = dfx.ODETerm(rotation), np.array([1.0, 0])
    factor = lambda *z: np.hypot(*step(term, 1.0, y0, np.array(z), RODAS)[0])
    # With no pole on the left, the imaginary axis bounds the whole half plane.
    assert max(factor(0, w) for w in np.geomspace(1e-2, 1e6, 60)) <= 1 + 1e-13
    assert factor(-1e12, 0) < 1e-10


@pytest.mark.slow
def test_time_that_has_no_forward_derivative():
    term = positive(lambda t, y, k: kaps(same(t), y, k))
    ts = np.array([1.0, 4])
    differenced, analytic = (
        solve(x, 0, 4, 0.05, np.ones(2), np.array(1e3), RODAS, ts).ys
        for x in (term, KAPS)
    )
    assert_allclose(differenced, analytic, rtol=1e-9)


@pytest.mark.slow
def test_a_fractional_power_of_the_time_since_a_lag():
    term = positive(lambda t, y, lag: jnp.maximum(t - lag, 0) ** 1.5 + 0 * y)
    options = dict(solver=RODAS, stepsize_controller=pid(1e-9, 1e-11))
    final = lambda lag: solve(term, 0, 3, None, 0.0, lag, **options).ys[0]
    assert_allclose(jax.value_and_grad(final)(1.0), [2**2.5 / 2.5, -(2**1.5)], 1e-5)


def chain(t, y, k):
    return jnp.append(0, k * y[:-1]) - jnp.append(k * y[:-1], 0)


LINKS = 39
CHAIN = nsfd.MassActionTerm(chain, nsfd.Domain([(np.ones(LINKS + 1), None)]))
CHAIN_RATES = [
    np.ones(LINKS),
    np.full(LINKS, 1e4),
    np.geomspace(1, 1e7, LINKS),
    np.geomspace(1e7, 1, LINKS),
    10 ** np.random.default_rng(0).uniform(-1, 7, LINKS),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    "controller, x64, atol",
    [
        (pid(1e-6, 1e-9), True, 1e-6),
        (CONSTANT, True, 2e-3),
        (dfx.PIDController(1e-4, 1e-7), False, 1e-4),
    ],
    ids=["adaptive", "fixed", "float32"],
)
def test_a_long_chain_fills_and_empties(controller, x64, atol):
    y0, ts = np.eye(LINKS + 1)[0], np.linspace(0, 30, 62)
    for k in CHAIN_RATES:
        with precision(x64):
            sol = solve(
                CHAIN, 0, 30, 0.1, y0, k, RODAS, ts, stepsize_controller=controller
            )
        ys, matrix = np.asarray(sol.ys), np.diag(k, -1) - np.diag([*k, 0])
        assert sol.stats["num_steps"] < 500 and ys.min() >= 0
        assert_allclose(ys.sum(axis=1), 1, rtol=256 * np.finfo(ys.dtype).eps)
        assert_allclose(ys, [expm(t * matrix)[:, 0] for t in ts], atol=atol)


@pytest.mark.slow
@pytest.mark.every_case
def test_an_empty_part_of_a_chain_stays_empty():
    y0, ts = np.eye(LINKS + 1)[20], np.linspace(0, 30, 62)
    for k in CHAIN_RATES:
        options = dict(stepsize_controller=pid(1e-3, 1e-6))
        ys = solve(CHAIN, 0, 30, 0.1, y0, k, RODAS, ts, **options).ys
        assert np.all(ys[:, :20] == 0) and ys[-1, -1] > 0.9


@pytest.mark.parametrize(
    "name, most_steps",
    [
        ("robertson", 600),
        pytest.param("hires", 600, marks=pytest.mark.slow),
        pytest.param("orego", 2000, marks=pytest.mark.slow),
        pytest.param("pollution", 300, marks=pytest.mark.slow),
    ],
)
def test_standard_stiff_problems(name, most_steps):
    model = getattr(nsfd.models, name)()
    ts = np.geomspace(1e-4, model.t1, 100)
    options = dict(stepsize_controller=pid(1e-7, 1e-13))
    sol = solve(model.term, 0, ts[-1], None, model.y0, model.args, RODAS, ts, **options)
    ys = flatten(sol.ys)
    assert sol.stats["num_steps"] < most_steps and ys.min() >= 0
    exact = reference(model.term.vf, ts, model.y0, model.args, atol=1e-20)
    assert_allclose(ys, exact, rtol=2e-5, atol=2e-11)
    for weights in model.invariants:
        totals = ys @ np.hstack(jax.tree.leaves(weights))
        assert_allclose(totals, totals[0], rtol=1e-12)


def binding(t, y, k):
    """A PyTree state that is fed, binds quickly and is cleared."""
    bound = k[0] * y["free"][0] * y["free"][1] - 20 * y["bound"]
    free = jnp.array([1 + k[2] * jnp.exp(-t), 2]) - k[1] * y["free"] - bound
    return dict(free=free, bound=bound - y["bound"])


BINDING, RATES = positive(binding), np.array([30.0, 0.7, 0.5])
EMPTY = dict(free=np.zeros(2), bound=np.zeros(()))


@pytest.mark.slow
@pytest.mark.parametrize(
    "adjoint, derivative, controller",
    [
        (dfx.RecursiveCheckpointAdjoint(), jax.grad, pid(1e-8, 1e-10)),
        (dfx.ForwardMode(), jax.jacfwd, CLAMPED),
        (dfx.DirectAdjoint(), jax.grad, pid(1e-8, 1e-10)),
        (dfx.BacksolveAdjoint(), jax.grad, pid(1e-10, 1e-12)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_derivatives_match_those_of_the_exact_solution(adjoint, derivative, controller):
    options = dict(adjoint=adjoint, stepsize_controller=controller, max_steps=256)
    ts = np.array([0.037, 0.1])

    def loss(k):
        return (
            solve(BINDING, 0, 0.1, 0.002, EMPTY, k, RODAS, ts, **options)
            .ys["bound"]
            .sum()
        )

    exact = lambda k: reference(binding, ts, EMPTY, k)[:, 0].sum()
    assert_allclose(
        derivative(loss)(RATES), finite_differences(exact, RATES, 1e-4), 1e-5
    )


@pytest.mark.slow
def test_implicit_adjoint_at_a_steady_state():
    term = positive(lambda t, y, k: k[0] - k[1] * y**2)
    options = dict(
        stepsize_controller=pid(1e-6, 1e-9),
        event=dfx.Event(dfx.steady_state_event(1e-12, 1e-12)),
        adjoint=dfx.ImplicitAdjoint(),
    )
    final = lambda k: solve(term, 0, np.inf, None, 0.0, k, RODAS, **options).ys[0]
    assert_allclose(jax.grad(final)(np.array([4.0, 1])), [1 / 4, -1], rtol=1e-9)


@pytest.mark.slow
def test_events_in_a_batch_with_a_failed_member():
    half = dfx.Event(lambda t, y, args, **_: y - 0.5, optx.Newton(1e-12, 1e-12))
    options = dict(stepsize_controller=pid(1e-9, 1e-12), event=half, throw=False)
    term = nsfd.MassActionTerm(lambda t, y, k: -k * y)
    run = lambda k: solve(term, 0, 1, None, 1.0, k, RODAS, **options)
    sol = jax.vmap(run)(np.array([1, 1e6, np.nan, 0.1]))
    assert_allclose(sol.ts[:2, 0], np.log(2) / np.array([1, 1e6]), rtol=1e-8)
    assert (sol.result == dfx.RESULTS.nonfinite).tolist() == [False, False, True, False]
    assert succeeded(sol)[3]


def test_a_divided_step_keeps_its_curves():
    # Each step is halved once or twice. Chords would be 29% off.
    ts = np.linspace(0, 12, 301)
    sol = solve(KAPS, 0, 12, 3, np.ones(2), np.array(1.0), RODAS, ts)
    assert_allclose(sol.ys, exact_kaps(ts), rtol=0.02)
