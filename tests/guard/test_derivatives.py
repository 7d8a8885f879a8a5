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

from ..helpers import (
    CLAMPED,
    CONSTANT,
    SIR,
    SOLVERS,
    finite_differences,
    pid,
    positive,
    reference,
    same,
    solve,
)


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


@pytest.mark.slow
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


DECAY = nsfd.MassActionTerm(lambda t, y, k: -k * y)


@pytest.mark.slow
@pytest.mark.parametrize("dt0", [0.01, None])
def test_backsolve_with_no_caps_and_uneven_saves(dt0):
    ts = np.array([0.01, 3, 7.99, 8])
    options = dict(stepsize_controller=CLAMPED, adjoint=dfx.BacksolveAdjoint())
    loss = lambda k: solve(DECAY, 0, 8, dt0, 1.0, k, ts=ts, **options).ys.sum()
    assert_allclose(jax.grad(loss)(0.3), -np.sum(ts * np.exp(-0.3 * ts)), rtol=1e-4)


@pytest.mark.slow
def test_a_backward_pass_that_fails_gives_no_gradient():
    # Its one step of 2 lands on the pole of the adjoint equation.
    adjoint = dfx.BacksolveAdjoint(dt0=-2.0)
    term = nsfd.MassActionTerm(DECAY.vector_field, None)
    loss = lambda k: solve(term, 0, 2, 0.1, 1.0, k, adjoint=adjoint, throw=False).ys[0]
    assert np.isnan(jax.grad(loss)(1.0))


@pytest.mark.slow
def test_a_custom_vjp_on_a_parameter_of_a_divided_step():
    term = nsfd.MassActionTerm(lambda t, y, k: -same(k * (1 + 0 * t)) * y)
    # Two parts of 1.5, each with the factor below.
    factor = lambda k: (1 - 0.75 * k) / (1 + 0.75 * k)
    gradient = jax.grad(lambda k: solve(term, 0, 3, 3, 1.0, k).ys[0])(1.0)
    assert_allclose(gradient, jax.grad(lambda k: factor(k) ** 2)(1.0), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["reversible", "rodas5p", "guarded"])
def test_powers_of_a_state_that_is_still_empty(name):
    def f(t, y, x):
        response = y[0] ** x[1] + jnp.sum(y[0] ** np.array([0.0, 1.0, 1.5]))
        return jnp.stack([jnp.where(t > 1, x[0], 0), response])

    def exact(x):
        powers = jnp.append(jnp.array([1, 1.5]), x[1])
        return 3 + jnp.sum(x[0] ** powers * 2 ** (powers + 1) / (powers + 1))

    controller = dfx.ClipStepSizeController(pid(1e-8, 1e-10), jump_ts=[1.0])
    options = dict(solver=SOLVERS[name], stepsize_controller=controller)
    loss = lambda x: solve(positive(f), 0, 3, 0.1, np.zeros(2), x, **options).ys[0, 1]
    x = np.array([0.7, 0.8])
    assert_allclose(jax.grad(loss)(x), jax.grad(exact)(x), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, controller",
    [
        ("reversible", CONSTANT),
        ("reversible", pid(1e-5, 1e-8)),
        ("order 6", CLAMPED),
        ("guarded", CONSTANT),
        ("rodas5p", pid(1e-5, 1e-8)),
    ],
)
def test_any_way_of_failing_leaves_a_shared_gradient_alone(name, controller):
    def member(x, case):
        y0, last_time, leak = case
        f = lambda t, y, k: -k * jnp.sqrt(last_time - t) * y - leak
        options = dict(stepsize_controller=controller, throw=False, max_steps=512)
        ts = jnp.stack([0, x[1], 6])
        sol = dfx.diffeqsolve(
            nsfd.MassActionTerm(f), SOLVERS[name], 0, 6, 2, y0, x[0],
            saveat=dfx.SaveAt(ts=ts), **options,
        )  # fmt: skip
        ok = sol.result == dfx.RESULTS.successful
        return jnp.where(ok, sol.ys, 0).sum(), ok

    def total(x, cases):
        values, ok = jax.vmap(member, (None, 0))(x, cases)
        return values.sum(), ok

    good = [1.0, 9, 0]
    bad = [
        [np.nan, 9, 0],
        [np.inf, 9, 0],
        [-1, 9, 0],
        [1, 3.3, 0],
        [1, 9, 1],
        [1, 9, np.nan],
    ]
    slope, x = jax.jit(jax.grad(total, has_aux=True)), np.array([0.4, 1.3])
    gradient, ok = slope(x, np.array([good, *bad]))
    assert ok.tolist() == [True] + [False] * len(bad)
    assert_allclose(gradient, slope(x, np.array([good] * 7))[0] / 7, rtol=1e-12)
