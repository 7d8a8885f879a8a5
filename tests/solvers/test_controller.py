"""The grid of `ClampedStepSize`."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..helpers import (
    CLAMPED,
    RATES,
    VECTOR_HOST,
    Y0,
    flatten,
    reference,
    solve,
)

TERM = VECTOR_HOST.term
DECAY = dfx.ODETerm(lambda t, y, rate: rate * (1 - y))


def clamped_grid(t0, t1, dt0, y0=Y0, controller=CLAMPED):
    saveat = dfx.SaveAt(t0=True, steps=True)
    sol = solve(
        TERM, t0, t1, dt0, y0, RATES, saveat=saveat, stepsize_controller=controller
    )
    count = sol.stats["num_steps"] + 1
    return np.asarray(sol.ts[:count]), np.asarray(sol.ys[:count])


@pytest.mark.parametrize(
    "t1, dt0, count", [(365, 30, 61), (365, 1, 365), (0.7, 0.1, 7)]
)
def test_clamped_steps_are_even_and_end_on_t1(t1, dt0, count):
    ts, _ = clamped_grid(0, t1, dt0)
    assert ts[-1] == t1
    assert_allclose(np.diff(ts), np.full(count, t1 / count), rtol=1e-11)


@pytest.mark.slow
def test_h_max_replaces_the_bound():
    ts, _ = clamped_grid(0, 100, 30, controller=nsfd.ClampedStepSize(h_max=20.0))
    assert_allclose(np.diff(ts), [20] * 5)


@pytest.mark.slow
def test_backward_solves_retrace_the_grid():
    # Over 23 days, the way back would magnify rounding alone past the tolerance.
    ts, ys = clamped_grid(0, 13, 30)
    back_ts, back_ys = clamped_grid(13, 0, -30, ys[-1])
    assert_allclose(back_ts[::-1], ts, atol=1e-13)
    assert_allclose(back_ys[::-1], ys, atol=1e-9)
    there = np.asarray(solve(TERM, 0, 14, 14, Y0, RATES).ys[0])
    assert_allclose(solve(TERM, 14, 0, -14, there, RATES).ys[0], Y0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["vector_host", "lotka_volterra"])
def test_the_automatic_step_is_accurate(name):
    model = getattr(nsfd.models, name)()
    ts = np.linspace(0, model.t1, 50)
    sol = solve(
        model.term,
        0,
        model.t1,
        None,
        model.y0,
        model.args,
        ts=ts,
        stepsize_controller=CLAMPED,
    )
    exact = reference(model.term.vf, ts, model.y0, model.args)
    assert np.max(np.abs(flatten(sol.ys) - exact) / exact.max(axis=0)) < 0.01
    assert sol.stats["num_steps"] < 2000


@pytest.mark.parametrize(
    "rate, t1, count",
    [(1e-3, 10, 128), (2, 10, 200), (2, 10_000, 3072)],
    ids=["span", "time scale", "max_steps"],
)
def test_the_length_of_the_automatic_step(rate, t1, count):
    sol = solve(DECAY, 0, t1, None, 2.0, np.float64(rate), stepsize_controller=CLAMPED)
    assert abs(sol.stats["num_steps"] - count) <= 1


def fast_exchange(t, y, k):
    """The rate `k[0]` is there from the start, and `k[1]` comes later."""
    flow = (k[0] + jnp.where(t > 3, k[1], 0)) * (1 - y[1]) * y[0]
    return jnp.stack([-flow, flow - y[1]])


@pytest.mark.slow
@pytest.mark.parametrize("solver", [nsfd.ReversibleNSFD(), nsfd.DampedNSFD(2)], ids=str)
def test_the_automatic_step_on_a_stiff_model(solver):
    term, ts = nsfd.MassActionTerm(fast_exchange), np.arange(1.0, 11)
    y0 = np.array([50.0, 0])
    exact = reference(fast_exchange, ts, y0, [1e4, 0])
    run = lambda k: solve(
        term, 0, 10, None, y0, k, solver, ts, stepsize_controller=CLAMPED
    )
    assert_allclose(run(np.array([1e4, 0])).ys, exact, atol=0.02)
    assert_allclose(run(np.array([0, 1e4])).ys[3:], exact[:-3], atol=0.02)


def test_the_automatic_step_is_not_lengthened_for_a_solver_that_cannot_check_it():
    term, y0 = nsfd.MassActionTerm(fast_exchange), np.array([50.0, 0])
    with pytest.raises(Exception, match="fastest time scale.*stiff"):
        solve(term, 0, 10, None, y0, [1e4, 0], dfx.Heun(), stepsize_controller=CLAMPED)


@pytest.mark.slow
def test_retracing_when_the_total_shrinks():
    term = nsfd.ReactionNetwork("S + I -> 2 I, 1 \n I -> 0, 0.3").term
    y0, saveat = (
        dict(S=np.array(0.9), I=np.array(0.1)),
        dfx.SaveAt(t1=True, solver_state=True),
    )
    there = solve(term, 0, 16, 4, y0, saveat=saveat)
    y1 = jax.tree.map(lambda y: y[0], there.ys)
    back = solve(term, 16, 0, -4, y1, solver_state=there.solver_state)
    assert_allclose(flatten(back.ys), [[0.1, 0.9]], rtol=1e-12)
    controller = nsfd.ClampedStepSize(h_max=0.9 * nsfd.max_step_size(term, y0))
    there = solve(term, 0, 16, 4, y0, stepsize_controller=controller)
    y1 = jax.tree.map(lambda y: y[0], there.ys)
    back = solve(term, 16, 0, -4, y1, stepsize_controller=controller)
    assert_allclose(flatten(back.ys), [[0.1, 0.9]], rtol=1e-12)
