"""Error estimates, dense output and stiff problems."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..helpers import (
    RATES,
    SATURATING,
    SOLVERS,
    VECTOR_HOST,
    Y0,
    flatten,
    observed_orders,
    pid,
    reference,
    solve,
    step,
    vector_host_split,
)

every_solver = pytest.mark.parametrize("name", SOLVERS)
both_orders = pytest.mark.parametrize("order", [2, 4])
FORCED = dfx.ODETerm(
    lambda t, y, args: jnp.stack([y[1], jnp.cos(2 * t) - jnp.sin(y[0])])
)


def run(model, solver, rtol, atol, ts, max_steps=4096):
    options = dict(stepsize_controller=pid(rtol, atol), max_steps=max_steps)
    return solve(
        model.term, 0, ts[-1], None, model.y0, model.args, solver, ts, **options
    )


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize(
    "term", [FORCED, nsfd.MassActionTerm(lambda t, y, _: -(1 + t) * y * y[::-1])]
)
def test_the_estimate_is_the_local_error(term):
    y0 = np.array([1.0, 0.5])
    y1, estimate, _ = step(term, 0.01, y0)
    error = np.abs(y1 - reference(term.vf, [0.01], y0)[0])
    assert np.abs(estimate - error).max() < 0.05 * error.max()


@pytest.mark.slow
@pytest.mark.every_case
def test_fixed_steps_compute_no_estimate():
    times = set()

    def f(t, y, args):
        jax.debug.callback(lambda t: times.add(float(t)), t)
        return -jnp.cos(t) * y

    # Only the estimate evaluates the field at the ends of a step.
    jax.block_until_ready(solve(nsfd.MassActionTerm(f, None), 0, 2, 1, 1.0))
    jax.effects_barrier()
    assert times == {0.5, 1.5}


@pytest.mark.slow
@both_orders
def test_orders_at_steps_and_between_them(order):
    y0, ts = np.array([1.0, 0.5]), np.linspace(0, 4, 301)
    exact = reference(FORCED.vf, ts, y0)
    errors = np.array(
        [
            np.abs(
                solve(FORCED, 0, 4, h, y0, None, nsfd.DampedNSFD(order), ts).ys - exact
            )
            for h in (0.1, 0.05, 0.025)
        ]
    )
    assert_allclose(observed_orders(errors[:, -1].max(axis=1)), order, atol=0.1)
    assert np.all(observed_orders(errors.max(axis=(1, 2))) > order - 0.1)


@pytest.mark.slow
@pytest.mark.every_case
@both_orders
def test_amplification_factor(order):
    term = nsfd.MassActionTerm(lambda t, y, z: z * y, None)
    K = lambda z, n: ((1 + z / (2 * n)) / (1 - z / (2 * n))) ** n
    weights = {2: [1 / 2, 1 / 2], 4: [-13 / 64, 1 / 2, 45 / 64]}[order]
    for z in (-0.5, -30.0, -1e9):
        factor = step(term, 1.0, 1.0, np.asarray(z), nsfd.DampedNSFD(order))[0]
        assert_allclose(
            factor, sum(w * K(z, n + 1) for n, w in enumerate(weights)), atol=1e-14
        )
    assert abs(factor) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, term",
    [(name, VECTOR_HOST.term) for name in SOLVERS]
    + [("reversible", nsfd.NonlocalTerm(vector_host_split, VECTOR_HOST.term.domain))],
)
def test_error_falls_with_tolerance_between_steps_too(name, term):
    ts = np.linspace(0, 100, 173)
    exact = reference(term.vf, ts, Y0, RATES)
    errors = []
    for rtol in 10.0 ** -np.arange(3, 9):
        options = dict(stepsize_controller=pid(rtol, rtol))
        sol = solve(term, 0, 100, None, Y0, RATES, SOLVERS[name], ts, **options)
        assert sol.ys.min() >= 0
        errors.append(np.max(np.abs(sol.ys - exact) / exact.max(axis=0)))
    assert errors[0] < 0.02 and errors[-1] < 1e-5
    assert np.all(np.divide(errors[:-1], errors[1:]) > 3)


@pytest.mark.slow
@every_solver
def test_dosing_jumps(name):
    def f(t, y, args):
        return jnp.where((t > 1) & (t < 1.25), 8.0, 0.0) - 3 * y

    controller = dfx.ClipStepSizeController(pid(1e-7, 1e-10), jump_ts=[1.0, 1.25])
    options = dict(ts=[0.5, 1.25, 2], stepsize_controller=controller)
    sol = solve(nsfd.MassActionTerm(f), 0, 2, None, 0.0, None, SOLVERS[name], **options)
    peak = 8 / 3 * (1 - np.exp(-0.75))
    assert_allclose(sol.ys, [0, peak, peak * np.exp(-2.25)], rtol=5e-5)


@pytest.mark.slow
@both_orders
def test_robertson_to_1e11(order):
    model, ts = nsfd.models.robertson(), np.geomspace(1e-5, 1e11, 200)
    sol = run(model, nsfd.DampedNSFD(order), 1e-4, 1e-10, ts)
    assert sol.stats["num_steps"] <= 500 and sol.ys.min() >= 0
    assert np.abs(sol.ys.sum(axis=1) - 1).max() < 1e-12
    exact = reference(model.term.vf, ts, model.y0, model.args, atol=1e-20)
    assert_allclose(sol.ys, exact, rtol=2e-3, atol=1e-9)


@pytest.mark.slow
def test_robertson_in_float32(float32):
    model = nsfd.models.robertson()
    sol = run(model, nsfd.DampedNSFD(4), 1e-3, 1e-8, np.array([40.0, 1e5]))
    assert sol.stats["num_steps"] < 200
    assert_allclose(sol.ys[:, 0], [0.715827, 0.0178659], rtol=5e-3)


# Published end values: Hairer and Wanner, and the Test Set for IVP Solvers.
@pytest.mark.slow
@pytest.mark.parametrize(
    "name, key, value",
    [
        ("hires", 0, 0.7371312573e-3),
        ("orego", 1, 1228.178521),
        ("pollution", "NO2", 0.0564625548),
    ],
)
def test_standard_stiff_problems(name, key, value):
    model = getattr(nsfd.models, name)()
    ts = np.linspace(0, model.t1, 40)
    sol = run(model, nsfd.DampedNSFD(4), 1e-6, 1e-10, ts)
    ys = flatten(sol.ys)
    assert_allclose(jax.tree.map(lambda y: y[-1], sol.ys)[key], value, rtol=1e-4)
    assert_allclose(
        ys, reference(model.term.vf, ts, model.y0, model.args), rtol=1e-3, atol=1e-9
    )
    assert ys.min() >= 0
    assert sol.stats["num_rejected_steps"] < 0.2 * sol.stats["num_steps"]
    for weights in model.invariants:
        totals = ys @ np.hstack(jax.tree.leaves(weights))
        assert_allclose(totals, totals[0], rtol=1e-12)


@pytest.mark.slow
@both_orders
def test_chain_of_empty_species_over_fourteen_orders_of_rate(order):
    random = np.random.default_rng(0)
    eye = np.eye(20)
    pairs = eye[random.integers(20, size=(2, 2, 12))].sum(axis=1)
    rates = random.permutation(np.geomspace(1e-4, 1e10, 31))
    network = nsfd.ReactionNetwork.from_stoichiometry(
        np.vstack([eye[:-1], pairs[0]]), np.vstack([eye[1:], pairs[1]]), rates
    )
    y0 = dict.fromkeys(network.species, 0.0) | {"X0": 1.0, "X7": 0.5}
    ts = np.geomspace(1e-9, 1e4, 100)
    options = dict(stepsize_controller=pid(1e-4, 1e-9))
    sol = solve(
        network.term, 0, 1e4, None, y0, None, nsfd.DampedNSFD(order), ts, **options
    )
    ys = flatten(sol.ys)
    assert ys.min() >= 0 and np.abs(ys.sum(axis=1) - 1.5).max() < 1e-12
    assert sol.stats["num_steps"] < 1000
    assert sol.stats["num_rejected_steps"] < 0.25 * sol.stats["num_steps"]
    assert_allclose(ys, reference(network.term.vf, ts, y0, atol=1e-18), atol=2e-3)


@pytest.mark.slow
@both_orders
def test_stiff_michaelis_menten(order):
    k, y0, ts = (
        {"V": 1.0, "K": 1e-4, "drain": 1e4},
        np.array([1.0, 0, 0]),
        np.linspace(0, 100, 301),
    )
    options = dict(stepsize_controller=pid(1e-7, 1e-10))
    sol = solve(SATURATING, 0, 100, None, y0, k, nsfd.DampedNSFD(order), ts, **options)
    assert sol.ys.min() >= 0 and sol.stats["num_steps"] < 2000
    assert_allclose(sol.ys, reference(SATURATING.vf, ts, y0, k), rtol=1e-3, atol=1e-6)


@pytest.mark.slow
@both_orders
def test_prothero_robinson(order):
    term = dfx.ODETerm(lambda t, y, args: -1e6 * (y - 2 - jnp.sin(t)) + jnp.cos(t))
    ts = np.linspace(0, 10, 101)
    for rtol, most_steps in [(1e-3, 150), (1e-5, 1000)]:
        options = dict(stepsize_controller=pid(rtol, 0.0))
        sol = solve(term, 0, 10, None, 2.0, None, nsfd.DampedNSFD(order), ts, **options)
        assert sol.stats["num_steps"] < most_steps
        assert_allclose(sol.ys, 2 + np.sin(ts), rtol=5 * rtol)
