"""The grid of `ClampedStepSize`."""

import diffrax as dfx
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


def test_backward_solves_retrace_the_grid():
    ts, ys = clamped_grid(0, 23, 30)
    back_ts, back_ys = clamped_grid(23, 0, -30, ys[-1])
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
