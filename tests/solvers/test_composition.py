"""`ReversibleNSFD` at orders 4 and 6."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd
from diffrax_nsfd._methods.composition import FRACTIONS

from ..helpers import (
    CLAMPED,
    RATES,
    VECTOR_HOST,
    Y0,
    finite_differences,
    observed_orders,
    pid,
    reference,
    solve,
    step,
)
from ..precision import precision

# The quick tests take order 6 alone.
both_orders = pytest.mark.parametrize(
    "order", [pytest.param(4, marks=pytest.mark.slow), 6]
)


def uptake(t, y, z, args):
    """An asymmetric split of a forced, saturating field that conserves its total."""
    flow = (2 + jnp.sin(t)) * y[0] * z[1] / (1 + z[0]) - y[1] ** 1.5
    return jnp.stack([-flow, flow])


UPTAKE, START = nsfd.NonlocalTerm(uptake, nsfd.Domain()), np.array([2.0, 0.3])


def factor(order, z):
    """Of one whole step on `y' = z y`."""
    halves = np.multiply.outer(z, FRACTIONS[order]) / 2
    return np.prod((1 + halves) / (1 - halves), axis=-1)


@pytest.mark.slow
@both_orders
def test_order_at_steps_and_between_them(order):
    ts, solver = np.linspace(0, 4, 311), nsfd.ReversibleNSFD(order)
    exact, errors = reference(UPTAKE.vf, ts, START), []
    for h in (1 / 4, 1 / 8, 1 / 16):
        ys = solve(UPTAKE, 0, 4, h, START, None, solver, ts).ys
        assert_allclose(ys.sum(axis=1), START.sum(), rtol=1e-14)
        errors.append(np.abs(ys - exact).max(axis=1))
    assert_allclose(observed_orders(np.array(errors)[:, -1]), order, atol=0.3)
    assert np.all(observed_orders(np.max(errors, axis=1)) > order - 0.3)


@both_orders
def test_a_backward_solve_returns_to_the_start(order):
    run = lambda t0, t1, h, y: solve(
        UPTAKE, t0, t1, h, y, None, nsfd.ReversibleNSFD(order), np.array([t1])
    ).ys[0]
    there = np.asarray(run(0, 2, 0.25, START))
    assert np.abs(there - START).max() > 0.5
    assert_allclose(run(2, 0, -0.25, there), START, rtol=1e-12)


@both_orders
def test_the_estimate_is_near_the_local_error(order):
    term, solver = dfx.ODETerm(VECTOR_HOST.term.vf), nsfd.ReversibleNSFD(order)
    for h in (1.0, 0.5):
        y1, estimate, _ = step(term, h, Y0, RATES, solver)
        error = np.abs(y1 - reference(term.vf, [h], Y0, RATES)[0]).max()
        assert 0.7 < estimate.max() / error < 1.4


@pytest.mark.parametrize("order", [4, 6])
def test_where_the_factor_keeps_stability(order):
    radii, angles = np.linspace(0.01, 2.5, 200), np.linspace(0.501, 1, 200) * np.pi
    z = radii[:, None] * np.exp(1j * angles)
    assert np.abs(factor(order, z)).max() < 1
    assert np.abs(factor(order, -np.linspace(2.5, 3.1, 600))).max() > 1


ISOMERS = nsfd.MassActionTerm(lambda t, y, k: k / 2 * (y[::-1] - y))


@pytest.mark.slow
@both_orders
def test_an_equilibrium_still_attracts_at_a_pole(order):
    pole, solver = -2 / FRACTIONS[order].min(), nsfd.ReversibleNSFD(order)
    ts = np.linspace(0, 40, 161)
    for k in pole * np.array([1, 1 - 1e-3, 1 + 1e-3, 0.3, 7]):
        ys = solve(ISOMERS, 0, 40, 1, np.array([1.01, 0.99]), k, solver, ts).ys
        assert_allclose(ys[:, 0] - 1, 0.01 * np.exp(-k * ts), atol=2e-4)
        assert_allclose(ys[-1], 1, rtol=1e-12)
    assert np.all(solve(ISOMERS, 0, 40, 1, np.ones(2), pole, solver, ts).ys == 1)


@pytest.mark.slow
@pytest.mark.parametrize("order, x64", [(4, True), (6, False)])
def test_the_wide_prior_never_leaves(order, x64):
    draws, days = nsfd.models.vector_host_prior(256), np.arange(366.0)
    solver = nsfd.ReversibleNSFD(order)
    with precision(x64):
        run = lambda k: solve(VECTOR_HOST.term, 0, 365, 5, Y0, k, solver, days)
        ys = np.asarray(jax.vmap(run)(draws).ys)
    assert ys.min() >= 0
    assert_allclose(ys[..., 2:].sum(-1), 1e3, rtol=600 * np.finfo(ys.dtype).eps)
    for i in range(0, 256, 32):
        rates = {name: x[i] for name, x in draws.items()}
        exact = reference(VECTOR_HOST.term.vf, days, Y0, rates)
        assert np.max(np.abs(ys[i] - exact) / exact.max(axis=0)) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    "order, adjoint, derivative, controller",
    [
        (6, dfx.RecursiveCheckpointAdjoint(), jax.grad, CLAMPED),
        (4, dfx.ForwardMode(), jax.jacfwd, pid(1e-9, 1e-11)),
        (4, dfx.BacksolveAdjoint(), jax.grad, pid(1e-9, 1e-11)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_derivatives_match_those_of_the_exact_solution(
    order, adjoint, derivative, controller
):
    term = nsfd.MassActionTerm(lambda t, y, k: k[0] * y * (1 - y) - k[1] * y)
    options = dict(adjoint=adjoint, stepsize_controller=controller)
    ts, k, solver = np.array([0.73, 3]), np.array([2, 0.5]), nsfd.ReversibleNSFD(order)
    loss = lambda k: solve(term, 0, 3, 0.1, 0.1, k, solver, ts, **options).ys.sum()
    exact = lambda k: reference(term.vf, ts, 0.1, k).sum()
    assert_allclose(derivative(loss)(k), finite_differences(exact, k, 1e-4), rtol=1e-6)


def test_other_orders_are_refused():
    assert nsfd.ReversibleNSFD().order(None) == 2
    with pytest.raises(ValueError, match="2, 4 or 6, not 3"):
        nsfd.ReversibleNSFD(3)
