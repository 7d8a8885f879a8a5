"""Numerical failure shows in the result."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
import pytest

import diffrax_nsfd as nsfd

from ..helpers import (
    SIR,
    START,
    K,
    pid,
    reference,
    saturating,
    sir,
    solve,
    succeeded,
)

CONTROLLERS = [dfx.ConstantStepSize(), nsfd.ClampedStepSize(), pid(1e-4, 1e-8)]


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize(
    "term",
    [
        nsfd.MassActionTerm(lambda t, y, k: k * y, domain=None),
        nsfd.NonlocalTerm(lambda t, y, z, k: k * y),
    ],
)
def test_singular_step(term):
    # The second is singular only to rounding.
    for rate, h in [(1.0, 2.0), (49.0, 2 / 49)]:
        sol = solve(term, 0, h, h, 1.0, np.asarray(rate), throw=False)
        assert sol.result == dfx.RESULTS.singular


@pytest.mark.slow
@pytest.mark.every_case
def test_root_finder_that_cannot_converge():
    solver = nsfd.ReversibleNSFD(
        root_finder=optx.Newton(0.0, 0.0), root_find_max_steps=2
    )
    k = {"V": 1.0, "K": 0.3, "drain": 0.5}
    sol = solve(dfx.ODETerm(saturating), 0, 1, 0.5, START, k, solver, throw=False)
    assert sol.result == dfx.RESULTS.nonlinear_divergence


def test_blow_up_is_not_a_success():
    sol = solve(dfx.ODETerm(lambda t, y, args: jnp.exp(y)), 0, 3, 0.1, 0.0, throw=False)
    assert sol.result == dfx.RESULTS.nonlinear_divergence


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize("controller", CONTROLLERS[::2])
def test_rates_that_turn_nan_on_the_way(controller):
    term = nsfd.MassActionTerm(lambda t, y, args: -jnp.sqrt(1 - t) * y)
    sol = solve(term, 0, 2, 0.1, 1.0, stepsize_controller=controller, throw=False)
    assert sol.result == dfx.RESULTS.nonfinite and sol.ts[0] < 1.2


@pytest.mark.parametrize("controller", CONTROLLERS[::2])
def test_a_solution_that_really_leaves_is_not_a_success(controller):
    # The leak is tiny beside the other state, and opens only after the start.
    f = lambda t, y, k: jnp.stack([k[0] * t + 0 * y[0], -k[1] * t + 0 * y[1]])
    term = nsfd.MassActionTerm(f, nsfd.Domain([(np.array([1.0, 0]), None)]))
    for k, fine in [([0, 0], True), ([0, 1e-9], False), ([1e-3, 0], False)]:
        options = dict(stepsize_controller=controller, throw=False)
        sol = solve(
            term, 0, 5, 0.5, np.array([1e9, 1e-9]), np.array(k, float), **options
        )
        assert succeeded(sol) == fine and sol.ys.min() >= 0


@pytest.mark.slow
@pytest.mark.parametrize("controller", CONTROLLERS)
def test_one_bad_member_fails_alone_and_at_once(controller):
    term = nsfd.MassActionTerm(sir, nsfd.Domain([(np.ones(3), 1.0)]))
    members = [
        (START, K),
        ([0.9, -0.1, 0], K),
        ([0.9, 0.5, 0], K),
        (START, [2, -0.5]),
        (START, [np.nan, 0.5]),
        (START, K),
    ]
    y0s, ks = (np.array(column, float) for column in zip(*members, strict=True))
    options = dict(stepsize_controller=controller, throw=False)
    run = jax.jit(jax.vmap(lambda y0, k: solve(term, 0, 20, 2, y0, k, **options)))
    sol = run(y0s, ks)
    assert succeeded(sol).tolist() == [True, False, False, False, False, True]
    assert np.all(sol.stats["num_steps"][1:-1] == 1)
    healthy = run(np.tile(START, (6, 1)), np.tile(K, (6, 1)))
    assert np.array_equal(sol.ys[0], healthy.ys[0])


@pytest.mark.slow
@pytest.mark.every_case
def test_iterative_solve_that_does_not_converge():
    solver = nsfd.ReversibleNSFD(
        linear_solver=lx.BiCGStab(1e-14, 1e-14, max_steps=1), max_substeps=4
    )
    sol = solve(SIR, 0, 1, 0.5, START, K, solver, throw=False)
    assert sol.result == dfx.RESULTS.stagnation


@pytest.mark.parametrize(
    "wrap", [lambda x: x, pytest.param(dfx.HalfSolver, marks=pytest.mark.slow)]
)
def test_a_step_that_fails_at_dtmin_fires_no_event(wrap):
    term = nsfd.MassActionTerm(lambda t, y, args: -1e5 * y)
    inner = pid(1e-4, 1e-6, dtmin=1e-3)
    options = dict(
        event=dfx.Event(lambda t, y, args, **_: y - 2),
        stepsize_controller=dfx.ClipStepSizeController(inner, step_ts=[0.5]),
        throw=False,
    )
    sol = solve(term, 0, 1, 0.1, 1.0, None, wrap(nsfd.ReversibleNSFD()), **options)
    assert sol.result == dfx.RESULTS.dt_min_reached and sol.ys[0] == 1


@pytest.mark.slow
@pytest.mark.parametrize("order", [2, 4])
def test_long_fixed_damped_steps_are_checked_without_a_domain(order):
    model = nsfd.models.robertson()
    term, solver = dfx.ODETerm(model.term.vector_field), nsfd.DampedNSFD(order)
    for dt0 in (1, 1e4):
        sol = solve(term, 0, 40 * dt0, dt0, model.y0, model.args, solver)
        exact = reference(term.vf, [40 * dt0], model.y0, model.args)
        assert np.abs(sol.ys - exact).max() < 0.02
