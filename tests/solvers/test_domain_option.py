"""A domain that is given to the solver, for a term that has none."""

import functools as ft

import diffrax as dfx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..helpers import (
    CLAMPED,
    CLOSED_3,
    SIR,
    START,
    K,
    finite_differences,
    pid,
    reference,
    sir,
    solve,
)

PLAIN, DAYS = dfx.ODETerm(sir), np.arange(366.0)
slow = pytest.mark.slow
MAKERS = [
    ft.partial(nsfd.Guarded, dfx.Tsit5()),
    *(
        pytest.param(x, marks=slow)
        for x in (nsfd.ReversibleNSFD, nsfd.Rodas5P, nsfd.DampedNSFD)
    ),
]


@pytest.mark.parametrize("make", MAKERS, ids=["guarded", "nsfd", "rodas5p", "damped"])
def test_a_plain_term_stays_in_the_solvers_domain(make):
    options = dict(ts=DAYS, stepsize_controller=pid(1e-6, 1e-6))
    ys = solve(PLAIN, 0, 365, None, START, K, make(domain=CLOSED_3), **options).ys
    assert ys.min() >= 0
    assert_allclose(ys, reference(sir, DAYS, START, K), atol=2e-4)


@slow
@pytest.mark.parametrize("wrap", [lambda x: x, dfx.HalfSolver], ids=["bare", "half"])
def test_steps_are_clamped_as_for_a_term_with_that_domain(wrap):
    solver = wrap(nsfd.ReversibleNSFD(domain=CLOSED_3))
    sol = solve(PLAIN, 0, 30, 30, START, K, solver, stepsize_controller=CLAMPED)
    bound = nsfd.max_step_size(SIR, START, K)
    assert nsfd.max_step_size(PLAIN, START, K, domain=CLOSED_3) == bound
    assert sol.stats["num_steps"] == np.ceil(30 / (0.9 * bound)) > 10


@slow
def test_both_domains_hold():
    signed = nsfd.MassActionTerm(sir, nsfd.Domain(signed=True))
    report = nsfd.check_model(signed, START, K, domain=CLOSED_3, t1=1)
    assert report.signed == () and len(report.caps) == 1
    assert "domain=domain" in report.call
    half = nsfd.ReversibleNSFD(domain=nsfd.Domain([(np.ones(3), 0.5)]))
    with pytest.raises(Exception, match="exceeds cap 1"):
        solve(SIR, 0, 1, 0.1, START, K, half)


@slow
@pytest.mark.parametrize(
    "adjoint",
    [
        dfx.RecursiveCheckpointAdjoint(),
        dfx.ForwardMode(),
        dfx.DirectAdjoint(),
        dfx.BacksolveAdjoint(),
    ],
    ids=lambda x: type(x).__name__,
)
def test_gradients_with_a_cap_that_depends_on_the_parameters(adjoint):
    def end(k):
        domain = nsfd.Domain([(np.ones(3), k[0])])
        solver = nsfd.Guarded(dfx.Tsit5(), domain=domain)
        options = dict(stepsize_controller=pid(1e-9, 1e-12), adjoint=adjoint)
        return solve(PLAIN, 0, 4, None, START, k, solver, **options).ys[0, 1]

    grad = jax.jacfwd if isinstance(adjoint, dfx.ForwardMode) else jax.grad
    exact = finite_differences(lambda k: reference(sir, [4.0], START, k)[0, 1], K, 1e-5)
    assert_allclose(grad(end)(K), exact, rtol=1e-5)


@slow
def test_the_implicit_adjoint():
    term = dfx.ODETerm(lambda t, y, k: k - y**2)
    adjoint = dfx.ImplicitAdjoint()
    options = dict(event=dfx.Event(dfx.steady_state_event(1e-9, 1e-9)), adjoint=adjoint)
    solver = nsfd.Rodas5P(domain=nsfd.Domain())
    rest = lambda k: solve(
        term,
        0,
        np.inf,
        None,
        1.0,
        k,
        solver,
        stepsize_controller=pid(1e-6, 1e-9),
        **options,
    ).ys[0]
    assert_allclose(jax.value_and_grad(rest)(4.0), [2, 0.25], rtol=1e-6)


def test_a_domain_of_the_wrong_type_is_refused():
    for make in nsfd.ReversibleNSFD, nsfd.Rodas5P, nsfd.DampedNSFD, MAKERS[0]:
        with pytest.raises(TypeError, match="must be a `Domain`"):
            make(domain=[(np.ones(3), None)])


@slow
def test_guarded_with_jit_disabled():
    class Heun(dfx.Heun):
        """A new class, since each one's tableau is cached."""

    end = lambda solver: dfx.diffeqsolve(SIR, solver, 0, 0.02, 0.01, START, K).ys
    with jax.disable_jit():
        assert_allclose(end(nsfd.Guarded(Heun())), end(Heun()))
