"""Derivatives from the record of a simulation, and its default solver."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, expm_frechet

import diffrax_nsfd as nsfd
from diffrax_nsfd._studies.simulate import loop

from .. import both_modes

pytestmark = pytest.mark.slow
GUARDED = nsfd.Guarded(dfx.Tsit5())
TS, POINT = np.array([1.0, 4.0, 9.0]), jnp.array([0.7, 2.3])


def dosed(p):
    """The rate halves at 5, and the doses come at intervals of `p[1]`."""
    term = dfx.ODETerm(lambda t, y, k: -jnp.where(t < 5, k, k / 2) * y)
    dose = nsfd.Dose(0, p[1] * np.arange(1, 4), 1.0)
    sol = nsfd.simulate(term, TS, 1.0, p[0], events=dose, solver=GUARDED, rtol=1e-10)
    return jnp.sum(sol.ys**2)


def dosed_exactly(p):
    clock = lambda t: p[0] * jnp.where(t < 5, t, (t + 5) / 2)
    times, ts = p[1] * np.arange(4), TS[:, None]
    levels = jnp.where(ts >= times, jnp.exp(clock(times) - clock(ts)), 0).sum(axis=1)
    return jnp.sum(levels**2)


@pytest.fixture
def short_records(monkeypatch):
    # The solve then fills about a hundred, which takes three levels of checkpoints.
    monkeypatch.setattr(loop, "_ROWS", 2)
    monkeypatch.setattr(loop, "_IF_STIFF", 1)
    monkeypatch.setattr(loop, "_ROWS_PER_EVENT", 0)
    monkeypatch.setattr(loop, "_ROWS_PER_KNOT", 0)


@pytest.mark.parametrize(
    "outer, inner", [(jax.jacrev, jax.grad), (jax.jacrev, jax.jacfwd)]
)
def test_second_derivatives_however_many_records_it_fills(outer, inner, short_records):
    twice = lambda p: (slope := inner(dosed)(p), slope)
    hessian, slope = jax.jit(outer(twice, has_aux=True))(POINT)
    assert_allclose(slope, jax.grad(dosed_exactly)(POINT), rtol=1e-7)
    assert_allclose(hessian, jax.hessian(dosed_exactly)(POINT), rtol=1e-6)


def test_a_batch_that_is_not_taken_in_turn(monkeypatch, short_records):
    # As on an accelerator. Its members fill different numbers of records.
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    points = jnp.array([POINT, [0.1, 3.5], [3.0, 0.45]])
    both = lambda f: lambda p: jnp.hstack([*jax.value_and_grad(f)(p), jax.jacfwd(f)(p)])
    found = jax.jit(jax.vmap(both(dosed)))(points)
    assert_allclose(found, jax.vmap(both(dosed_exactly))(points), rtol=1e-7)


def test_the_saved_times_do_not_change_the_steps():
    drug = nsfd.ReactionNetwork("Gut -> Body, 1.3 \n Body -> 0, 0.1")
    dose, ts = nsfd.Dose("Gut", [0, 7.0], 1.0), np.linspace(0, 20, 201)
    many, few = (
        nsfd.simulate(drug, x, {}, events=dose) for x in (ts, np.maximum(ts, 19))
    )
    assert many.stats == few.stats and many["Body"][-1] == few["Body"][-1]


def test_explicit_steps_stand_in_until_a_dense_model_turns_stiff():
    size = 40
    rates = np.random.default_rng(0).random((size, size)) / size
    mixing, y0 = rates - np.diag(rates.sum(axis=0)), np.eye(size)[0]
    term = nsfd.MassActionTerm(lambda t, y, k: k * (mixing @ y) - 0.1 * y)

    def first(k, y0):
        sol = nsfd.simulate(term, [10.0], y0, k)
        return sol.ys[0, 1], sol.stats["num_steps"]

    solve = jax.jit(jax.value_and_grad(first, (0, 1), has_aux=True))
    # The last is at rest, so no error there shows how fast its modes are.
    for k, start in (0.3, y0), (1e6, y0), (1e6, 0 * y0):
        (value, steps), (slope, of_start) = solve(k, start)
        flow = np.exp(-1) * expm(10 * k * mixing)[1]
        change = np.exp(-1) * expm_frechet(10 * k * mixing, 10 * mixing)[1][1]
        assert_allclose([value, slope], [flow @ start, change @ start], 1e-5, 1e-9)
        # With no error to control, the steps at rest are long.
        assert_allclose(of_start, flow, rtol=1e-5 if start.any() else 1e-2)
        assert steps < 1000


@pytest.mark.optimised
def test_both_modes_agree_to_rounding_on_random_networks():
    # The one left out has an absent state that would grow, whose adjoint overflows.
    seeds = [*range(20), *range(21, 30)]
    found = both_modes.differences(both_modes.networks, both_modes.simulated, seeds)
    assert len(found) > 20 and found.max() < 1e-11
