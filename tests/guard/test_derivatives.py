"""Derivatives against finite differences."""

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..helpers import CLAMPED, CONSTANT, SIR, finite_differences, pid, reference, solve


class Infection(eqx.Module):
    """An open epidemic whose recovery rate belongs to the term."""

    recovery: jax.Array

    def __call__(self, t, y, beta):
        cases = beta * y[0] * y[1]
        return jnp.stack([0.5 * (1 - y[0]) - cases, cases - self.recovery * y[1]])


class SaturatedInfection(Infection):
    def __call__(self, t, y, z, beta):
        return super().__call__(t, jnp.stack([y[0], z[1]]), beta / (1 + z[1] * y[1]))


def loss_for(kind, t1=3.0, dt0=0.25, **options):
    """A loss of (y0[0], y0[1], args, the term's parameter)."""
    domain = nsfd.Domain([(np.ones(2), 1.0)])

    def loss(x):
        if kind == "general":
            term = nsfd.NonlocalTerm(SaturatedInfection(x[3]), domain)
        else:
            term = nsfd.MassActionTerm(Infection(x[3]), domain)
        return jnp.sum(solve(term, 0, t1, dt0, x[:2], x[2], **options).ys ** 2)

    return loss


X = np.array([0.7, 0.1, 2.0, 0.8])
TS = [0.6, 1.7, 3.0]


def check(loss, x=X, derivative=jax.grad, rtol=1e-6, atol=1e-9):
    both = jax.jit(derivative(lambda x: (loss(x),) * 2, has_aux=True))
    expected = finite_differences(lambda x: both(x)[1], x)
    assert np.abs(expected).max() > 1e-3
    assert_allclose(both(x)[0], expected, rtol=rtol, atol=atol)


# Each adjoint meets both paths and both controllers.
CASES = [("mass action", CONSTANT), ("general", CLAMPED)]
CROSSED = [("mass action", CLAMPED), ("general", CONSTANT)]


@pytest.mark.slow
@pytest.mark.parametrize("kind, controller", CASES + CROSSED[:1])
def test_recursive_checkpoint_adjoint(kind, controller):
    # h̄ is 0.8, so the mass-action steps are divided or clamped.
    check(loss_for(kind, dt0=1.5, ts=TS, stepsize_controller=controller))


@pytest.mark.slow
@pytest.mark.parametrize("kind, controller", CROSSED + CASES[:1])
def test_forward_mode(kind, controller):
    options = dict(adjoint=dfx.ForwardMode(), stepsize_controller=controller)
    check(loss_for(kind, dt0=1.5, ts=TS, **options), derivative=jax.jacfwd)


@pytest.mark.slow
@pytest.mark.parametrize("kind, controller", CASES)
def test_direct_adjoint(kind, controller):
    options = dict(adjoint=dfx.DirectAdjoint(), stepsize_controller=controller)
    check(loss_for(kind, max_steps=16, **options))


@pytest.mark.slow
@pytest.mark.parametrize("kind, controller", CROSSED)
def test_backsolve_adjoint(kind, controller):
    options = dict(adjoint=dfx.BacksolveAdjoint(), stepsize_controller=controller)
    # This differentiates the ODE, not the steps, so the two differ by O(h²).
    check(loss_for(kind, dt0=0.002, ts=[1.0, 2.0, 3.0], **options), rtol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind, controller", CASES)
def test_implicit_adjoint(kind, controller):
    event = dfx.Event(dfx.steady_state_event(1e-14, 1e-14, optx.rms_norm))
    options = dict(adjoint=dfx.ImplicitAdjoint(), stepsize_controller=controller)
    check(loss_for(kind, t1=np.inf, event=event, **options), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, adjoint, inner",
    [
        ("mass action", dfx.RecursiveCheckpointAdjoint(), jax.grad),
        ("general", dfx.ForwardMode(), jax.jacfwd),
    ],
)
def test_second_derivatives(kind, adjoint, inner):
    gradient = inner(loss_for(kind, dt0=1.5, adjoint=adjoint, max_steps=4))
    both = jax.jit(jax.jacfwd(lambda x: (gradient(x),) * 2, has_aux=True))
    expected = finite_differences(lambda x: both(x)[1], X)
    assert_allclose(both(X)[0], expected, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_many_parameters_through_divided_steps():
    # So many inputs take the loop that can be reversed, not the Jacobian.
    mixing = np.random.default_rng(0).uniform(0, 1, (60, 2)) / 15

    def loss(x):
        f = lambda t, y, x: SIR.vf(t, y, x @ mixing)
        term = nsfd.MassActionTerm(f, SIR.domain)
        return solve(term, 0, 6, 3, jnp.array([0.7, 0.3, 0]), x).ys[0, 2]

    check(loss, np.linspace(0.5, 1.5, 60))


def test_gradient_at_an_empty_compartment():
    def infected(i0):
        y0 = jnp.stack([1 - i0, i0, 0])
        return solve(SIR, 0, 4, 2, y0, np.array([2.0, 0.5])).ys[0, 1]

    # Six parts of 2/3, each multiplying by (1 + hλ/2)/(1 - hλ/2) with λ = 1.5.
    assert_allclose(jax.grad(infected)(0.0), 3.0**6, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("controller", [CONSTANT, pid(1e-9, 1e-11)])
def test_failed_attempts_do_not_poison_the_gradient(controller):
    # The first attempt overshoots to a negative state, where the power is NaN.
    term = nsfd.NonlocalTerm.from_vector_field(
        lambda t, y, k: -k * y**1.5, nsfd.Domain()
    )
    loss = lambda x: solve(
        term, 0, 8, 8, x[0], x[1], stepsize_controller=controller
    ).ys[0]
    check(loss, np.array([1.1, 2.3]), rtol=1e-4)


@pytest.mark.slow
def test_a_failed_member_leaves_the_batch_its_gradient():
    def loss(gamma):
        def one(beta):
            k = jnp.stack([beta, gamma])
            sol = solve(SIR, 0, 3, 0.5, jnp.array([0.9, 0.1, 0]), k, throw=False)
            return jnp.where(sol.result == dfx.RESULTS.successful, sol.ys[0, 2], 0)

        return jax.vmap(one)(jnp.array([2.0, jnp.nan])).sum()

    check(lambda x: loss(x[0]), np.array([0.5]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "order, adjoint, derivative",
    [
        (4, dfx.RecursiveCheckpointAdjoint(), jax.grad),
        (2, dfx.ForwardMode(), jax.jacfwd),
    ],
)
def test_robertson(order, adjoint, derivative):
    model = nsfd.models.robertson()
    rates = lambda x: dict(zip(model.args, x, strict=True))
    x = np.array(list(model.args.values()))

    def final(x):
        options = dict(stepsize_controller=pid(1e-7, 1e-12), adjoint=adjoint)
        solver = nsfd.DampedNSFD(order)
        return solve(
            model.term, 0, 1e3, None, model.y0, rates(x), solver, **options
        ).ys[0, 0]

    exact = lambda x: reference(model.term.vf, [1e3], model.y0, rates(x))[0, 0]
    assert_allclose(derivative(final)(x), finite_differences(exact, x, 1e-4), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, adjoint",
    [("general", dfx.BacksolveAdjoint()), ("mass action", dfx.DirectAdjoint())],
)
def test_damped_under_other_adjoints(kind, adjoint):
    options = dict(
        adjoint=adjoint, stepsize_controller=pid(1e-10, 1e-12), max_steps=256
    )
    check(loss_for(kind, dt0=None, solver=nsfd.DampedNSFD(4), **options), rtol=1e-5)
