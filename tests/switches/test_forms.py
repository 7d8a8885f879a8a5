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
# The time to compile grows with the number of forms, so most tests take these alone.
SAMPLE = ["where", "mod", "coincident", "on t0", "threshold", "on the grid"]
WEIGHTS = np.random.default_rng(0).uniform(1, 2, (len(TS), len(PARAMETERS)))


def saved(p, solver, controller, term=TERM, **options):
    return dfx.diffeqsolve(
        term,
        solver,
        0,
        END,
        1 / 64,
        jnp.ones(len(p)),
        p,
        saveat=dfx.SaveAt(ts=TS),
        stepsize_controller=controller,
        **options,
    ).ys


def check(solve, tolerance, derivative=jax.grad, names=PARAMETERS):
    def with_loss(function):
        loss = lambda p: (jnp.sum(WEIGHTS[:, : len(p)] * (ys := function(p))), ys)
        return jax.jit(derivative(loss, has_aux=True))(
            {x: PARAMETERS[x] for x in names}
        )

    (slopes, ys), (right_slopes, right_ys) = map(with_loss, (solve, exact))
    for i, name in enumerate(slopes):
        options = dict(rtol=tolerance, atol=tolerance, err_msg=name)
        assert_allclose(ys[:, i], right_ys[:, i], **options)
        assert_allclose(slopes[name], right_slopes[name], **options)


def test_under_error_control():
    check(lambda p: saved(p, SOLVERS["rodas5p"], ADAPTIVE), 1e-6)


@pytest.mark.parametrize(
    "order, tolerance, names", [(2, 2e-4, PARAMETERS), (6, 1e-8, SAMPLE)]
)
def test_with_fixed_steps(order, tolerance, names):
    solver = nsfd.ReversibleNSFD(order, max_substeps=16)
    solve = lambda p: saved(p, solver, CONSTANT, adjoint=dfx.ForwardMode())
    check(solve, tolerance, jax.jacfwd, names)


def test_in_forward_mode_with_declared_jumps():
    def solve(p):
        jumps = jnp.hstack([p["where"], p["coincident"], p["on t0"], 1.21, 1.26])
        controller = dfx.ClipStepSizeController(ADAPTIVE, jump_ts=jumps)
        return saved(p, SOLVERS["damped 4"], controller, adjoint=dfx.ForwardMode())

    check(solve, 1e-6, jax.jacfwd, SAMPLE)


def test_in_float32_with_no_domain(float32):
    term, controller = dfx.ODETerm(field), dfx.PIDController(1e-6, 1e-8)
    check(
        lambda p: saved(p, nsfd.Guarded(dfx.Tsit5()), controller, term),
        1e-4,
        names=SAMPLE,
    )


def test_under_backsolve_adjoint():
    options = dict(adjoint=dfx.BacksolveAdjoint())
    solve = lambda p: saved(p, SOLVERS["guarded"], ADAPTIVE, **options)
    check(solve, 1e-6, names=[*SAMPLE, "searchsorted", "moving", "cond"])
    # No backward solve can tell when this state stopped.
    slope = jax.grad(
        lambda p: saved(p, SOLVERS["guarded"], ADAPTIVE, throw=False, **options).sum()
    )
    assert np.isnan(slope(dict(full=PARAMETERS["full"]))["full"])
