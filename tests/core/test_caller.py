"""What is read from the stack, and how solves fare when nothing is found."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd
from diffrax_nsfd._core import caller as caller_module
from diffrax_nsfd._core.caller import Caller, find_caller
from diffrax_nsfd._core.private import AdjointTerm, WrapTerm

from ..helpers import (
    CLAMPED,
    CONSTANT,
    SIR,
    START,
    K,
    pid,
    reference,
    sir,
    solve,
)

TERM = dfx.ODETerm(lambda t, y, args: -y)


def spy(**options):
    """What a solver sees while a gradient is traced."""
    seen = []

    class Spy(dfx.Euler):
        def init(self, terms, *rest):
            seen.append(("init", terms, find_caller()))

        def step(self, terms, *rest):
            seen.append(("step", terms, find_caller()))
            y1, _, *others = super().step(terms, *rest)
            return y1, y1, *others

    loss = lambda y: dfx.diffeqsolve(TERM, Spy(), 0, 1, 0.5, y, **options).ys[0]
    jax.eval_shape(jax.grad(loss), 1.0)
    return seen


def test_the_callers_arguments_are_found():
    event = dfx.Event(lambda t, y, args, **_: y)
    seen = spy(max_steps=7, event=event)
    assert {where for where, _, _ in seen} == {"init", "step"}
    for _, terms, caller in seen:
        assert isinstance(terms, WrapTerm) and jnp.shape(terms.direction) == ()
        assert caller.throw and caller.max_steps == 7 and not caller.adaptive
        assert isinstance(caller.event, dfx.Event)


def test_the_controller_is_found_inside_custom_derivatives():
    controller = dfx.PIDController(1e-3, 1e-3)
    seen = spy(
        adjoint=dfx.BacksolveAdjoint(), stepsize_controller=controller, throw=False
    )
    assert all(caller.adaptive and not caller.throw for _, _, caller in seen)
    adjoints = [
        terms.term for _, terms, _ in seen if isinstance(terms.term, AdjointTerm)
    ]
    assert adjoints and all(isinstance(term.term, WrapTerm) for term in adjoints)


@pytest.mark.parametrize(
    "options, interpolates",
    [
        (dict(saveat=dfx.SaveAt(t0=True, steps=True)), False),
        (dict(saveat=dfx.SaveAt(t1=True, dense=True)), True),
        (dict(saveat=dfx.SaveAt(ts=[0.7])), True),
        (dict(event=dfx.Event(lambda t, y, args, **_: y)), True),
    ],
)
def test_whether_values_are_read_between_steps(options, interpolates):
    assert {caller.interpolates for _, _, caller in spy(**options)} == {interpolates}


def test_there_is_no_caller_outside_a_solve():
    assert find_caller() == Caller()


@pytest.fixture
def blind(monkeypatch):
    """Makes a term that has not been compiled yet, with Diffrax's frames hidden."""
    monkeypatch.setattr(caller_module, "_MODULE", "elsewhere")
    assert not any(caller.found for _, _, caller in spy(max_steps=3))
    return lambda term: nsfd.MassActionTerm(lambda *xs: term.vf(*xs), term.domain)


@pytest.mark.slow
@pytest.mark.parametrize(
    "controller, accurate_dt0",
    [
        pytest.param(pid(1e-7, 1e-9), 30, id="adaptive"),
        pytest.param(CONSTANT, 0.01, id="constant"),
        pytest.param(CLAMPED, 0.008, id="clamped"),
    ],
)
def test_solves_are_right_with_no_caller(blind, controller, accurate_dt0):
    term, ts = blind(SIR), np.linspace(0, 30, 100)
    for dt0 in (30, accurate_dt0):
        sol = solve(term, 0, 30, dt0, START, K, ts=ts, stepsize_controller=controller)
        assert sol.ys.min() >= 0
        assert_allclose(sol.ys.sum(axis=1), 1, rtol=1e-13)
    assert_allclose(sol.ys, reference(sir, ts, START, K), atol=1e-5)


@pytest.mark.slow
def test_stiff_solves_are_right_with_no_caller(blind):
    model, ts = nsfd.models.robertson(), np.geomspace(1e-5, 1e11, 100)
    options = dict(solver=nsfd.DampedNSFD(4), stepsize_controller=pid(1e-4, 1e-10))
    sol = solve(blind(model.term), 0, 1e11, 1, model.y0, model.args, ts=ts, **options)
    exact = reference(model.term.vf, ts, model.y0, model.args, atol=1e-20)
    assert sol.ys.min() >= 0
    assert_allclose(sol.ys, exact, rtol=2e-3, atol=1e-9)


@pytest.mark.slow
def test_bad_input_still_fails_with_no_caller(blind):
    sol = solve(blind(SIR), 0, 1, 0.1, -START, K, throw=False)
    assert sol.result == dfx.RESULTS.dt_min_reached
