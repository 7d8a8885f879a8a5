"""A field is read afresh in each solve, and compiled once if it has not changed."""

import diffrax as dfx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd
from diffrax_nsfd._program.tracing import trace


@pytest.mark.parametrize(
    "kind", [float, pytest.param(np.atleast_1d, marks=pytest.mark.slow)]
)
def test_closed_over_values_are_never_stale(kind):
    model = {}
    domain = nsfd.Domain([(np.ones(1), lambda args: model["cap"])])
    term = nsfd.MassActionTerm(lambda t, y, args: -model["rate"] * y * y, domain)
    # As in Diffrax, an identical call is cached whole, so each has its own end.
    for t1, rate, y0 in [(1.0, 1.0, 1.0), (2.0, 0.25, 3.0)]:
        model.update(rate=kind(rate), cap=y0)
        y0, exact = np.array([y0]), lambda t, y0=y0, rate=rate: y0 / (1 + rate * y0 * t)
        sol = dfx.diffeqsolve(term, nsfd.ReversibleNSFD(), 0.0, t1, 0.1, y0)
        assert_allclose(sol.ys[0], exact(t1), rtol=1e-13)
        assert_allclose(
            nsfd.max_step_size(term, y0, None, "dominance"), 1 / (rate * y0)
        )


@pytest.mark.slow
def test_stepping_by_hand_sees_new_values():
    model, solver = {}, nsfd.ReversibleNSFD()
    term = dfx.ODETerm(lambda t, y, args: -model["rate"] * y)
    for model["rate"] in (1.0, 0.5):
        state = solver.init(term, 0.0, 1.0, 1.0, None)
        y1, *_ = solver.step(term, 0.0, 1.0, 1.0, None, state, False)
        assert_allclose(y1, (2 - model["rate"]) / (2 + model["rate"]))


def test_only_equal_programs_are_shared():
    def program(scale=1.0, entry=1.0, order=1):
        inner = jax.jit(lambda y: y * np.full(2, entry))
        branch = lambda y: jax.lax.cond(y[0] > 0, lambda: scale * y, lambda: y)
        return trace(
            lambda y, z: inner(branch([y, z][::order][0])), *np.ones((2, 2))
        ).jaxpr

    assert program() is program()
    for change in (dict(scale=2.0), dict(entry=0.0), dict(order=-1)):
        assert program(**change) is not program()


def test_a_cached_program_does_not_follow_an_array_that_is_changed():
    scaled = lambda rates: jax.jit(lambda y: trace(lambda y: rates * y, y)(y))
    rates = np.array([3.0, 5.0])
    jax.eval_shape(scaled(rates), np.ones(2))
    rates[:] = 0
    assert_allclose(scaled(np.array([3.0, 5.0]))(np.ones(2)), [3, 5])
