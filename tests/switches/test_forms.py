"""Values and derivatives through each form of switch, against closed forms."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..helpers import CONSTANT, SOLVERS
from .forms import END, PARAMETERS, TERM, TS, exact, field

pytestmark = pytest.mark.slow
ADAPTIVE = dfx.PIDController(1e-9, 1e-11)
WEIGHTS = np.random.default_rng(0).uniform(1, 2, (len(TS), len(PARAMETERS)))


def saved(p, solver, controller, term=TERM, **options):
    return dfx.diffeqsolve(
        *(term, solver, 0, END, 1 / 64, jnp.ones(len(p)), p),
        saveat=dfx.SaveAt(ts=TS),
        stepsize_controller=controller,
        **options,
    ).ys


def check(solve, tolerance, derivative=jax.grad):
    def with_loss(function):
        loss = lambda p: (jnp.sum(WEIGHTS * (ys := function(p))), ys)
        return jax.jit(derivative(loss, has_aux=True))(PARAMETERS)

    (slopes, ys), (right_slopes, right_ys) = map(with_loss, (solve, exact))
    for i, name in enumerate(slopes):
        options = dict(rtol=tolerance, atol=tolerance, err_msg=name)
        assert_allclose(ys[:, i], right_ys[:, i], **options)
        assert_allclose(slopes[name], right_slopes[name], **options)


@pytest.mark.parametrize("name", ["guarded", "rodas5p"])
def test_under_error_control(name):
    check(lambda p: saved(p, SOLVERS[name], ADAPTIVE), 1e-6)


@pytest.mark.parametrize("name, tolerance", [("reversible", 2e-4), ("order 6", 1e-8)])
def test_with_fixed_steps(name, tolerance):
    check(lambda p: saved(p, SOLVERS[name], CONSTANT), tolerance)


def test_in_forward_mode_with_declared_jumps():
    def solve(p):
        jumps = jnp.hstack([p["where"], p["coincident"], p["on t0"], p["cond"], 1.4, 1.9])
        controller = dfx.ClipStepSizeController(ADAPTIVE, jump_ts=jumps)
        return saved(p, SOLVERS["damped 4"], controller, adjoint=dfx.ForwardMode())

    check(solve, 1e-6, jax.jacfwd)


def test_in_float32_with_no_domain(float32):
    term, controller = dfx.ODETerm(field), dfx.PIDController(1e-6, 1e-8)
    check(lambda p: saved(p, nsfd.Guarded(dfx.Tsit5()), controller, term), 1e-4)


def test_under_backsolve_adjoint():
    options = dict(adjoint=dfx.BacksolveAdjoint())
    check(lambda p: saved(p, SOLVERS["guarded"], ADAPTIVE, **options), 1e-6)
