"""Solutions stay in the domain under every controller, with nothing clipped."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..helpers import (
    CLAMPED,
    CONSTANT,
    RATES,
    SATURATING,
    SIR,
    VECTOR_HOST,
    Y0,
    flatten,
    pid,
    reference,
    sir,
    solve,
    succeeded,
)
from ..precision import precision

TERM = VECTOR_HOST.term
fixed_controllers = pytest.mark.parametrize("controller", [CONSTANT, CLAMPED])
DAYS = np.arange(366.0)


@pytest.mark.slow
@fixed_controllers
@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
def test_the_wide_prior_never_leaves(controller, x64):
    with precision(x64):
        run = lambda k: solve(
            TERM, 0, 365, 30, Y0, k, ts=DAYS, stepsize_controller=controller
        )
        ys = np.asarray(jax.vmap(run)(nsfd.models.vector_host_prior(1024)).ys)
    rounding = 64 * np.finfo(ys.dtype).eps
    assert ys.dtype == (np.float64 if x64 else np.float32) and ys.min() >= 0
    for total, cap in [
        (ys[..., :2].sum(axis=-1), 1e4),
        (ys[..., 2:].sum(axis=-1), 1e3),
    ]:
        assert total.max() <= cap * (1 + rounding)
        # Both totals start at their equilibrium, and take at most 600 steps.
        assert total.min() >= cap * (1 - 600 * np.finfo(ys.dtype).eps)


@pytest.mark.slow
def test_backward_solves_may_leave_the_domain():
    sol = solve(TERM, 0, -1, -0.01, Y0, RATES)
    assert sol.ys[0, 4] < -0.5
    assert_allclose(sol.ys, reference(TERM.vf, [-1.0], Y0, RATES), rtol=1e-4)


@pytest.mark.slow
def test_long_steps_are_divided_into_equal_safe_parts():
    # 30 / (0.9 * 6.676) rounds up to 5 parts, whose ends are kept for dense output.
    ts = np.arange(0, 61.0, 6)
    parts = solve(TERM, 0, 60, 6, Y0, RATES, ts=ts)
    divided = solve(TERM, 0, 60, 30, Y0, RATES, ts=ts)
    stepped = solve(
        TERM,
        0,
        60,
        None,
        Y0,
        RATES,
        ts=ts,
        stepsize_controller=dfx.StepTo([0.0, 30, 60]),
    )
    assert divided.stats["num_steps"] == 2
    assert_allclose(divided.ys, parts.ys, rtol=1e-12)
    assert_allclose(stepped.ys, parts.ys, rtol=1e-12)


hill = lambda t, y, k: 30 * y[0] ** 2.5 / (0.01 + y[0] ** 2.5) * jnp.array([-1.0, 1, 0])
UNCERTIFIED = {
    "saturating": (SATURATING, {"V": 1.0, "K": 0.01, "drain": 5.0}),
    "hill": (nsfd.NonlocalTerm.from_vector_field(hill, SIR.domain), None),
    "own split": (
        nsfd.NonlocalTerm(lambda t, y, z, k: sir(t, y.at[1].set(z[1]), k), SIR.domain),
        [20.0, 3.0],
    ),
    "rising rates": (
        nsfd.MassActionTerm(lambda t, y, k: (0.01 + t * t) * sir(t, y, k), SIR.domain),
        [2.0, 0.5],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", UNCERTIFIED)
def test_steps_without_a_certificate_are_redone(name):
    term, args = UNCERTIFIED[name]
    y0, ts = np.array([0.9, 0.1, 0]), np.linspace(0, 12, 100)
    sol = solve(term, 0, 12, 3, y0, args, ts=ts)
    assert sol.ys.min() >= 0
    assert_allclose(sol.ys.sum(axis=1), 1, rtol=1e-13)
    assert_allclose(sol.ys[-1], reference(term.vf, [12.0], y0, args)[0], atol=0.1)


@pytest.mark.slow
@fixed_controllers
def test_an_unbounded_domain_is_kept(controller):
    model = nsfd.models.lotka_volterra()
    options = dict(ts=np.linspace(0, 50, 500), stepsize_controller=controller)
    assert (
        flatten(solve(model.term, 0, 50, 5, model.y0, model.args, **options).ys).min()
        >= 0
    )
    unguarded = dfx.ODETerm(model.term.vector_field)
    assert (
        flatten(solve(unguarded, 0, 50, 5, model.y0, model.args, **options).ys).min()
        < 0
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver, controller",
    [
        (nsfd.ReversibleNSFD(), CONSTANT),
        (nsfd.ReversibleNSFD(linear_solver="dense"), pid(1e-2, 1e-3)),
        (nsfd.DampedNSFD(4), pid(1e-2, 1e-3)),
    ],
)
def test_no_outbreak_grows_from_rounding(solver, controller):
    y0 = np.array([3210.9, 0, 123.4, 0, 567.8])
    options = dict(ts=10 * DAYS, stepsize_controller=controller)
    sol = solve(TERM, 0, 3650, 30, y0, RATES, solver, **options)
    assert np.all(sol.ys[:, [1, 3]] == 0) and sol.ys[-1, 2] > 900


@pytest.mark.slow
def test_undershoot_from_cancellation_in_the_field_is_rounding():
    def f(t, y, k):
        cases = k * y[0] * y[1]
        # In exact arithmetic the last state has no flow at all.
        return jnp.stack(
            [-cases, cases, 0.1 * cases + 0.2 * cases - 0.3 * cases - 1e-17 * cases]
        )

    term = nsfd.MassActionTerm(lambda t, y, k: f(t, y, k + 0 * t), SIR.domain)
    sol = solve(
        term, 0, 10, 0.1, np.array([0.9, 0.1, 0]), 1.0, ts=np.linspace(0, 10, 333)
    )
    assert sol.ys.min() >= 0 and sol.ys[:, 2].max() < 1e-15


@pytest.mark.slow
def test_a_small_state_is_not_clipped_beside_a_large_one(float32):
    f = lambda t, y, k: jnp.stack([0 * y[0], -k * t * y[1], k * t * y[1]])
    sol = solve(nsfd.MassActionTerm(f), 0, 2, 1, np.array([1e8, 1, 0]), 5.0)
    assert succeeded(sol)
    assert_allclose(sol.ys[0, 1:].sum(), 1, rtol=1e-6)


@pytest.mark.slow
def test_a_solve_can_restart_from_its_own_output(float32):
    term = nsfd.MassActionTerm(sir, nsfd.Domain([(np.ones(3), 1.0)]))
    starts = np.random.default_rng(0).dirichlet(np.ones(3), 64)
    run = jax.jit(
        jax.vmap(lambda y: solve(term, 0, 40, 0.01, y, np.array([2.0, 0.05])).ys[0])
    )
    ends = run(run(starts))
    assert ends.sum(axis=1).max() <= 1 + 64 * np.finfo(np.float32).eps


@pytest.mark.slow
@pytest.mark.parametrize("order", [2, 4])
def test_damped_keeps_the_promise_with_fixed_steps(order):
    solver = nsfd.DampedNSFD(order)
    model = nsfd.models.robertson()
    ts = np.linspace(0, 400, 81)
    exact = reference(model.term.vf, ts, model.y0, model.args)
    # The first is within `max_substeps` parts of h̄ = 2e-4, and the second is not.
    for dt0, atol in [(0.5, 1e-6), (5.0, 0.02)]:
        sol = solve(model.term, 0, 400, dt0, model.y0, model.args, solver, ts)
        assert sol.ys.min() >= 0
        assert_allclose(sol.ys.sum(axis=1), 1, rtol=1e-11)
        assert_allclose(sol.ys, exact, atol=atol)
