"""The solver inside Diffrax's saving, events, controllers and terms."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..helpers import SATURATING, SIR, START, K, pid, reference, saturating, sir, solve

logistic = lambda t, y, args: y * (1 - y)
exact = lambda t: 1 / (1 + 9 * np.exp(-np.asarray(t)))
UNIT = nsfd.Domain([(1.0, 1.0)])
LOGISTIC = nsfd.MassActionTerm(logistic, UNIT)
SPLIT = nsfd.NonlocalTerm(lambda t, y, z, args: y * (1 - z), UNIT)
both_paths = pytest.mark.parametrize(
    "term", [LOGISTIC, SPLIT], ids=["mass action", "general"]
)


@both_paths
def test_every_kind_of_saveat(term):
    ts = jnp.array([0.0, 0.33, 1.0, 2.71])
    saveat = dfx.SaveAt(
        subs={
            "ends": dfx.SubSaveAt(t0=True, t1=True),
            "ts": dfx.SubSaveAt(ts=ts),
            "steps": dfx.SubSaveAt(steps=True),
            "some steps": dfx.SubSaveAt(steps=7),
            "fn": dfx.SubSaveAt(ts=ts, fn=lambda t, y, args: jnp.log(y)),
        },
        dense=True,
        made_jump=True,
    )
    sol = solve(term, 0, 3, 0.02, 0.1, saveat=saveat, max_steps=150)
    for name in ("ends", "ts", "steps", "some steps"):
        assert_allclose(sol.ys[name], exact(sol.ts[name]), rtol=6e-5)
    assert_allclose(sol.ys["fn"], np.log(sol.ys["ts"]), rtol=1e-14)
    assert_allclose(sol.evaluate(1.234), exact(1.234), rtol=6e-5)
    assert_allclose(sol.evaluate(0.5, 2.0), exact(2.0) - exact(0.5), rtol=1e-4)
    assert_allclose(sol.derivative(1.23), logistic(0, exact(1.23), None), rtol=3e-4)


@both_paths
@pytest.mark.parametrize("root_finder", [None, optx.Newton(1e-10, 1e-10)])
def test_event(term, root_finder):
    event = dfx.Event(lambda t, y, args, **_: y - 0.5, root_finder)
    sol = solve(term, 0, 10, 0.02, 0.1, event=event)
    assert sol.result == dfx.RESULTS.event_occurred
    assert_allclose(sol.ts[0], np.log(9) if root_finder else 2.2, rtol=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "controller", [dfx.ConstantStepSize(), nsfd.ClampedStepSize(), pid(1e-9, 1e-9)]
)
def test_steady_state_with_no_end_time(controller):
    # Neither term vanishes at the steady state; only their sum does.
    supply = dfx.ODETerm(lambda t, y, args: 4.0)
    terms = dfx.MultiTerm(supply, nsfd.MassActionTerm(lambda t, y, args: -y * y))
    event = dfx.Event(dfx.steady_state_event(1e-9, 1e-9, optx.rms_norm))
    sol = solve(terms, 0, np.inf, 0.1, 0.0, event=event, stepsize_controller=controller)
    assert sol.result == dfx.RESULTS.event_occurred
    assert_allclose(sol.ys, 2, rtol=1e-8)


@pytest.mark.slow
@both_paths
def test_step_to(term):
    ts = 3 * np.linspace(0, 1, 200) ** 2
    sol = solve(term, 0, 3, None, 0.1, stepsize_controller=dfx.StepTo(ts), ts=ts)
    assert sol.stats["num_steps"] == 199
    assert_allclose(sol.ys, exact(ts), rtol=5e-5)


@pytest.mark.slow
@both_paths
def test_half_solver(term):
    solver = dfx.HalfSolver(nsfd.ReversibleNSFD())
    sol = solve(
        term, 0, 8, 8.0, 0.1, solver=solver, stepsize_controller=pid(1e-7, 1e-9)
    )
    assert sol.stats["num_rejected_steps"] > 0
    assert_allclose(sol.ys, exact(8), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("meter", [dfx.TextProgressMeter(), dfx.TqdmProgressMeter()])
def test_progress_meters(meter, capfd):
    sol = solve(LOGISTIC, 0, 3, 0.02, 0.1, progress_meter=meter)
    jax.effects_barrier()
    assert_allclose(sol.ys, exact(3), rtol=6e-5)
    assert "100" in "".join(capfd.readouterr())


@pytest.mark.slow
@pytest.mark.every_case
def test_backward_time_with_timed_rates_and_an_empty_span():
    term = nsfd.MassActionTerm(lambda t, y, args: t * y)
    ts = np.array([2.0, 1.234, 1.0])
    assert_allclose(
        solve(term, 2, 1, -0.002, np.exp(2), ts=ts).ys, np.exp(ts**2 / 2), 3e-6
    )
    assert np.array_equal(
        solve(term, 2, 2, 0.1, np.exp(2), ts=[2] * 3).ys, [np.exp(2)] * 3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "controller, dt0",
    [(nsfd.ClampedStepSize(), 0.1), (nsfd.ClampedStepSize(h_max=0.25), 1.0)],
)
def test_resuming_continues_the_same_solve(controller, dt0):
    saveat = dfx.SaveAt(
        t1=True, solver_state=True, controller_state=True, made_jump=True
    )
    options = dict(stepsize_controller=controller, saveat=saveat)
    whole = solve(SIR, 0, 6, dt0, START, K, **options)
    first = solve(SIR, 0, 2, dt0, START, K, **options)
    second = solve(
        SIR,
        2,
        6,
        dt0,
        first.ys[0],
        K,
        solver_state=first.solver_state,
        controller_state=first.controller_state,
        made_jump=first.made_jump,
        **options,
    )
    assert_allclose(second.ys, whole.ys, rtol=1e-13)


@pytest.mark.slow
def test_resuming_under_another_controller():
    saveat = dfx.SaveAt(t1=True, solver_state=True)
    first = solve(
        SIR, 0, 2, 0.1, START, K, saveat=saveat, stepsize_controller=pid(1e-6, 1e-9)
    )
    second = solve(SIR, 2, 12, 10, first.ys[0], K, solver_state=first.solver_state)
    assert_allclose(second.ys, reference(sir, [12], START, K), atol=5e-3)


def test_pytree_state_with_integer_and_matrix_leaves():
    def f(t, y, args):
        flow = y["a"][0] * y["b"]
        return {"a": (-flow.sum(), None), "b": flow - 0.3 * y["b"]}

    y0 = {"a": (2, None), "b": jnp.array([[1, 0], [2, 1]])}
    weights = {"a": (1, None), "b": np.ones((2, 2))}
    sol = solve(nsfd.MassActionTerm(f, nsfd.Domain([(weights, None)])), 0, 1, 0.002, y0)
    [expected] = reference(f, [1.0], jax.tree.map(lambda x: x * 1.0, y0))
    assert_allclose(sol.ys["a"][0], expected[0], rtol=1e-4)
    assert_allclose(sol.ys["b"][0], expected[1:].reshape(2, 2), rtol=1e-5)


@both_paths
def test_float32(term, float32):
    sol = solve(term, 0, 3, 0.02, 0.1)
    assert sol.ys.dtype == np.float32
    assert_allclose(sol.ys, exact(3), rtol=6e-5)


@pytest.mark.slow
def test_float32_state_while_float64_is_on():
    t0, t1, dt0 = jnp.float32([0, 3, 0.02])
    for solver in (nsfd.ReversibleNSFD(), nsfd.DampedNSFD(4)):
        sol = dfx.diffeqsolve(
            SIR, solver, t0, t1, dt0, jnp.float32(START), K,
            stepsize_controller=nsfd.ClampedStepSize(),
        )  # fmt: skip
        assert sol.ys.dtype == np.float32
        assert_allclose(sol.ys, reference(sir, [3], START, K), atol=1e-4)


class TwiceAsFast(dfx.AbstractTerm):
    def vf(self, t, y, args):
        return jnp.stack([y[1], jnp.zeros(())])

    def contr(self, t0, t1, **kwargs):
        return 2 * (t1 - t0)

    def prod(self, vf, control):
        return vf * control


@pytest.mark.slow
def test_sum_of_plain_and_custom_terms_with_signed_states():
    pull = dfx.ODETerm(lambda t, y, args: jnp.stack([0.0, -jnp.sin(y[0])]))
    ts, y0 = np.linspace(0, 5, 9), np.array([1.0, 0.0])
    sol = solve(dfx.MultiTerm(TwiceAsFast(), pull), 0, 5, 0.005, y0, ts=ts)
    pendulum = lambda t, y, args: jnp.stack([2 * y[1], -jnp.sin(y[0])])
    assert sol.ys.min() < -0.5
    assert_allclose(sol.ys, reference(pendulum, ts, y0), atol=5e-5)


@pytest.mark.slow
@both_paths
@pytest.mark.parametrize("solver", [dfx.Tsit5(), dfx.Kvaerno3()])
def test_our_terms_with_diffrax_solvers(term, solver):
    sol = solve(
        term, 0, 3, 0.1, 0.1, solver=solver, stepsize_controller=pid(1e-8, 1e-10)
    )
    assert_allclose(sol.ys, exact(3), rtol=1e-7)


@pytest.mark.slow
def test_our_controller_with_a_diffrax_solver():
    controller = nsfd.ClampedStepSize()
    sol = solve(
        SIR, 0, 9, 9.0, START, K, solver=dfx.Tsit5(), stepsize_controller=controller
    )
    assert sol.stats["num_steps"] == 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "root_finder",
    [
        optx.Newton(1e-13, 1e-13, linear_solver=lx.QR()),
        dfx.with_stepsize_controller_tols(dfx.VeryChord)(),
    ],
)
def test_root_finder_can_be_replaced(root_finder):
    k = {"V": 1.0, "K": 0.3, "drain": 0.5}
    solver = nsfd.ReversibleNSFD(root_finder=root_finder)
    sol = solve(
        SATURATING, 0, 2, None, START, k, solver, stepsize_controller=pid(1e-8, 1e-10)
    )
    assert_allclose(sol.ys, reference(saturating, [2], START, k), atol=1e-6)
