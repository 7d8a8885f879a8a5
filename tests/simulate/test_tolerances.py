"""The default `atol` suits each state, whatever the rates, the span and the units."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import diffrax_nsfd as nsfd

from ..precision import precision

slow = pytest.mark.slow
DRUG = nsfd.ReactionNetwork("Gut -> Body, ka\nBody -> 0, ke")


def level(t, ka, ke):
    return ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=slow)])
def test_a_fast_first_reaction_over_a_long_span(x64):
    for ka, ke, end in (10, 1e-4, 86400), (1e9, 1e-5, 1e6), (1e6, 0.05, 100):
        ts = np.linspace(0, end, 101)
        with precision(x64):
            sol = nsfd.simulate(DRUG, ts, dict(Gut=1.0), dict(ka=ka, ke=ke))
        assert_allclose(sol["Body"], level(ts, ka, ke), atol=1e-6 if x64 else 1e-4)


@slow
def test_the_first_dose_does_not_depend_on_the_span(float32):
    ts, dose = np.array([2.0, 12, 876_000]), nsfd.Dose("Gut", [0.0], 80.0)
    sol = nsfd.simulate(DRUG, ts, {}, dict(ka=1, ke=0.1), events=dose)
    assert_allclose(sol["Body"], 80 * level(ts, 1, 0.1), rtol=1e-3, atol=1e-6)


def traces(t, y, k):
    """A pool that stays full, and a cascade that its start gives no hint of."""
    pool, first, second = y
    supply = jnp.where((t > 1) & (t < 2), k[1] * pool, 0)
    return jnp.stack([0 * pool, supply - k[0] * first, k[0] * first - second])


def exact_trace(k, t=4.0):
    since = lambda t: 1 - (k[0] * jnp.exp(-t) - jnp.exp(-k[0] * t)) / (k[0] - 1)
    return k[1] * (since(t - 1) - since(t - 2))


@slow
@pytest.mark.parametrize("events", [[], [nsfd.Dose(0, 5.0, 1.0)]], ids=["", "dose"])
def test_an_estimate_that_is_far_too_high_is_corrected(events):
    term, y0 = dfx.ODETerm(traces), np.array([1.0, 0, 0])
    ours = lambda k: nsfd.simulate(term, [4.0, 100], y0, k, events=events).ys[0, 2]
    ks = jnp.array([[3, 1.0], [3, 1e-12], [3, 1e-25]])
    right = jax.vmap(jax.value_and_grad(exact_trace))(ks)
    values, slopes = jax.vmap(jax.value_and_grad(ours))(ks)
    assert_allclose(values, right[0], rtol=1e-6)
    assert_allclose(slopes, right[1], rtol=1e-5)
    assert_allclose(jax.jacfwd(ours)(ks[2]), right[1][2], rtol=1e-5)


@slow
def test_a_steady_state_whose_far_end_is_in_small_units():
    def field(t, y, unit):
        scales = jnp.ones(8).at[-1].set(unit)
        x = y / scales
        inflow = jnp.append(1, x[:-1])
        # The last state may rest at 1 or at 3, and rises only as far as the first.
        last = inflow[-1] * -(x[-1] - 1) * (x[-1] - 2) * (x[-1] - 3)
        return scales * (inflow - x).at[-1].set(last)

    term = nsfd.NonlocalTerm.from_vector_field(field, nsfd.Domain())
    for unit in 1.0, 1e-25:
        assert_allclose(nsfd.steady_state(term, np.zeros(8), unit).y[-1], unit)


@slow
def test_a_state_that_is_all_rounding_error_is_not_resolved():
    def field(t, y, _):
        a, b, _ = y
        return jnp.stack([-a * a / 3, -(b / 3) * b, 0.7 * a - b * 7 / 10])

    sol = nsfd.simulate(dfx.ODETerm(field), [50.0], np.array([1.0, 1, 0]))
    assert_allclose(sol.ys[0], [3 / 53, 3 / 53, 0], rtol=1e-6, atol=1e-13)
    assert sol.stats["num_steps"] < 100


@slow
def test_nor_is_the_far_end_of_a_chain_that_is_still_filling():
    size = 60
    matrix = np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)
    term, y0 = nsfd.MassActionTerm(lambda t, y, _: matrix @ y), np.eye(size)[0]
    for end in 0.1, 3.0, 20.0:
        sol = nsfd.simulate(term, [end], y0)
        assert_allclose(sol.ys[0], expm(end * matrix) @ y0, atol=1e-8)
        assert sol.stats["num_steps"] < 120


@slow
@pytest.mark.parametrize("as_matrix", [False, True])
def test_a_slow_rate_that_float32_cannot_add_to_a_fast_one(as_matrix, float32):
    def field(t, y, loss):
        flows = jnp.stack([loss * y[0], 4e5 * y[0], 1e5 * y[1]])
        if as_matrix:
            return np.array([[-1.0, -1, 1], [0, 1, -1]]) @ flows
        return jnp.stack([-flows[0] - flows[1] + flows[2], flows[1] - flows[2]])

    term = nsfd.MassActionTerm(field)
    run = lambda loss, end: nsfd.simulate(term, [end], np.ones(2), loss, throw=False)
    assert "lost in the rounding of fast ones" in run(2e-3, 1e3).explain()
    for loss, end in (0.0, 1e3), (2e-3, 1e-2), (50.0, 0.1):
        total = run(loss, end).ys.sum()
        assert_allclose(total, 2 * np.exp(-loss * end / 5), rtol=2e-3)
