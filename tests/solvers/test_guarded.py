import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import diffrax_nsfd as nsfd
from diffrax_nsfd._methods import runge_kutta
from diffrax_nsfd._methods.runge_kutta import butcher_of

from ..helpers import (
    CLAMPED,
    CONSTANT,
    RATES,
    SIR,
    START,
    VECTOR_HOST,
    Y0,
    K,
    finite_differences,
    pid,
    positive,
    reference,
    same,
    sir,
    solve,
    succeeded,
)
from ..precision import precision

GUARDED = nsfd.Guarded(dfx.Tsit5())
name_of = lambda x: type(x).__name__


@pytest.mark.parametrize(
    "solver",
    [dfx.Heun(), dfx.Midpoint(), dfx.Ralston(), dfx.Bosh3()]
    + [dfx.Tsit5(), dfx.Dopri5(), dfx.Dopri8()],
    ids=name_of,
)
def test_the_control_points_give_the_solvers_own_curve(solver):
    butcher, random = butcher_of(solver), np.random.default_rng(0)
    k = random.normal(size=len(butcher.c))
    y1, degree = butcher.b @ k, len(butcher.control_offsets) + 1
    points = np.linspace(0, y1, degree + 1) + np.pad(butcher.control_offsets @ k, 1)
    while len(points) > 1:
        points = 0.7 * points[:-1] + 0.3 * points[1:]
    curve = solver.interpolation_cls(t0=0.0, t1=1.0, y0=jnp.zeros(()), y1=y1, k=k)
    assert_allclose(points[0], curve.evaluate(0.3), rtol=1e-11)
    assert butcher.order == solver.order(SIR)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver, controller",
    [
        (dfx.Tsit5(), pid(1e-7, 1e-9)),
        (dfx.Heun(), CONSTANT),
        (dfx.Euler(), CLAMPED),
        (dfx.Midpoint(), pid(1e-4, 1e-6)),
        (dfx.Dopri8(), CONSTANT),
    ],
    ids=name_of,
)
def test_steps_that_need_no_guard_are_the_solvers_own(solver, controller):
    options = dict(ts=np.linspace(0, 6, 47), stepsize_controller=controller)
    ours, theirs = (
        solve(SIR, 0, 6, 0.05, np.array([0.8, 0.1, 0.1]), K, x, **options)
        for x in (nsfd.Guarded(solver), solver)
    )
    assert ours.stats["num_steps"] == theirs.stats["num_steps"]
    assert_allclose(ours.ys, theirs.ys, rtol=1e-11)


@pytest.mark.slow
def test_a_long_field_runs_its_stages_in_a_loop_to_the_same_result(monkeypatch):
    monkeypatch.setattr(runge_kutta, "_MAX_UNROLLED", 0)
    term = nsfd.MassActionTerm(lambda t, y, k: (2 + jnp.sin(t)) * sir(t, y, k))
    options = dict(stepsize_controller=pid(1e-7, 1e-9))
    ours, theirs = (
        solve(term, 0, 3, 0.05, np.array([0.8, 0.1, 0.1]), K, x, **options).ys
        for x in (GUARDED, dfx.Tsit5())
    )
    assert_allclose(ours, theirs, rtol=1e-11)


@pytest.mark.slow
def test_with_no_domain_it_is_the_wrapped_solver():
    term, ts = nsfd.MassActionTerm(sir, None), np.linspace(0, 60, 50)
    run = lambda x, dt0: solve(term, 0, 60, dt0, START, K, x, ts, throw=False)
    # It runs the stages in this kind of loop, which XLA may round differently.
    ours, theirs = run(GUARDED, 2.2), run(dfx.Tsit5(scan_kind="bounded"), 2.2)
    assert succeeded(ours) and np.array_equal(ours.ys, theirs.ys)
    assert_allclose(ours.ys, run(dfx.Tsit5(), 2.2).ys, rtol=1e-12)
    assert succeeded(run(dfx.Tsit5(), 15))
    assert run(GUARDED, 15).result == dfx.RESULTS.nonfinite


@pytest.mark.slow
def test_forward_mode_with_no_domain():
    term, adjoint = dfx.ODETerm(lambda t, y, k: -k * y), dfx.ForwardMode()
    final = lambda k: solve(term, 0, 1, 0.05, 1.0, k, GUARDED, adjoint=adjoint).ys[0]
    assert_allclose(jax.jacfwd(final)(1.0), -np.exp(-1), rtol=1e-8)


@pytest.mark.slow
def test_a_washout_stays_positive_and_has_few_steps_rejected():
    def cleared(t, y, args):
        return jnp.stack([-30 * y[0], 30 * y[0] - 20 * y[1], 20 * y[1]])

    options = dict(stepsize_controller=pid(1e-3, 1e-6))
    y0, term = np.array([1.0, 0, 0]), nsfd.MassActionTerm(cleared)
    for solver in (GUARDED, nsfd.Guarded(dfx.Bosh3())):
        sol = solve(term, 0, 10, 0.01, y0, None, solver, **options)
        assert sol.ys.min() > 0
        assert sol.stats["num_rejected_steps"] < sol.stats["num_steps"] / 3


@pytest.mark.parametrize(
    "solver, hint",
    [
        (dfx.Kvaerno5(), "Kvaerno5.*Rodas5P"),
        (dfx.KenCarp4(), "KenCarp4"),
        (dfx.ReversibleHeun(), "ReversibleHeun"),
        (dfx.HalfSolver(dfx.Euler()), r"HalfSolver\(Guarded"),
        (nsfd.Rodas5P(), "already"),
        (GUARDED, "already"),
        (dfx.Tsit5, r"Tsit5\(\)"),
        ("Tsit5", "explicit Runge-Kutta"),
    ],
)
def test_other_solvers_are_refused(solver, hint):
    with pytest.raises(TypeError, match=hint):
        nsfd.Guarded(solver)


@pytest.mark.slow
@pytest.mark.parametrize("controller", [pid(1e-7, 1e-9), CONSTANT], ids=name_of)
def test_a_step_takes_six_evaluations_of_a_field_with_no_derivative(controller):
    calls = []

    def on_host(y):
        calls.append(y)
        return np.array([-y[0] * y[1], y[0] * y[1] - y[1] / 4, y[1] / 4])

    term = positive(lambda t, y, args: jax.pure_callback(on_host, y, y))
    sol = solve(term, 0, 9, 0.25, START, None, GUARDED, stepsize_controller=controller)
    assert_allclose(sol.ys, reference(sir, [9.0], START, [1, 0.25]), rtol=1e-6)
    # Two check `y0`, and one starts the first step.
    assert len(calls) <= 6 * sol.stats["num_steps"] + 4
    with pytest.raises(ValueError, match="callback.*Guarded"):
        solve(term, 0, 9, 0.25, START, None, nsfd.Rodas5P())


@pytest.mark.slow
@pytest.mark.parametrize(
    "x64, controller", [(True, CONSTANT), (False, dfx.PIDController(1e-3, 1e-6))]
)
def test_the_wide_prior_never_leaves(x64, controller):
    draws, days = nsfd.models.vector_host_prior(256), np.arange(366.0)
    options = dict(ts=days, stepsize_controller=controller)
    with precision(x64):
        run = lambda k: solve(VECTOR_HOST.term, 0, 365, 10, Y0, k, GUARDED, **options)
        ys = np.asarray(jax.vmap(run)(draws).ys)
    assert ys.min() >= 0
    assert_allclose(ys[..., 2:].sum(-1), 1e3, rtol=600 * np.finfo(ys.dtype).eps)
    for i in range(0, 256, 32):
        rates = {name: x[i] for name, x in draws.items()}
        exact = reference(VECTOR_HOST.term.vf, days, Y0, rates)
        assert np.max(np.abs(ys[i] - exact) / exact.max(axis=0)) < 0.05


def exchange(t, y, k):
    """A fast equilibrium, with a small state that follows it."""
    flow = k * (y[0] - y[1]) + 0.1 * y[0]
    return jnp.stack([-flow, flow, k * (1e-6 * y[0] - y[2])])


EXCHANGE = nsfd.MassActionTerm(exchange)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [dfx.Tsit5(), dfx.Heun(), dfx.Bosh3()], ids=name_of)
def test_unstable_fixed_steps_are_divided(solver):
    y0, term = np.array([1.0, 0.8, 1e-6]), EXCHANGE
    for k in np.geomspace(1, 300, 25):
        sol = solve(term, 0, 60, 1, y0, np.array(k), nsfd.Guarded(solver))
        matrix = jax.jacfwd(exchange, 1)(0, y0, k)
        assert_allclose(sol.ys[0], expm(60 * np.asarray(matrix)) @ y0, rtol=0.05)


def patches(t, y, k):
    """SIR along a line, where infection also comes from the patch before."""
    S, I, _ = y
    cases = k * S * (I + 0.1 * jnp.append(0, I[:-1]))
    return jnp.stack([-cases, cases - I / 10, I / 10])


@pytest.mark.slow
def test_a_front_arrives_on_time_for_few_more_steps():
    y0, ts = np.zeros((3, 40)), np.linspace(0, 400, 81)
    y0[0], y0[1, 0] = 1, 1e-12
    options = dict(stepsize_controller=pid(1e-6, 1e-9))
    term, k = nsfd.MassActionTerm(patches), np.array(0.3)
    sol = solve(term, 0, 400, None, y0, k, GUARDED, ts, **options)
    ys, exact = np.asarray(sol.ys), reference(patches, ts, y0, k, atol=1e-60)
    assert ys.min() >= 0
    assert_allclose(ys.sum(axis=1), y0.sum(axis=0)[None].repeat(81, 0), rtol=1e-13)
    assert_allclose(ys.reshape(exact.shape), exact, atol=1e-3)
    assert sol.stats["num_steps"] < 200


def decay_chain(t, y, k):
    flows = k * y["free"] ** np.array([1, 2])
    return dict(free=jnp.stack([-flows[0], flows[0] - flows[1]]), gone=flows[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "adjoint, derivative, controller",
    [
        (dfx.RecursiveCheckpointAdjoint(), jax.grad, CONSTANT),
        (dfx.ForwardMode(), jax.jacfwd, pid(1e-9, 1e-11)),
        (dfx.DirectAdjoint(), jax.grad, pid(1e-9, 1e-11)),
        (dfx.BacksolveAdjoint(), jax.grad, pid(1e-9, 1e-11)),
    ],
    ids=name_of,
)
def test_derivatives_match_those_of_the_exact_solution(adjoint, derivative, controller):
    y0, ts = dict(free=np.array([1.0, 0]), gone=np.zeros(())), np.array([0.37, 2])
    options = dict(adjoint=adjoint, stepsize_controller=controller, max_steps=256)
    term = positive(decay_chain)
    loss = lambda k: solve(term, 0, 2, 0.02, y0, k, GUARDED, ts, **options).ys["gone"]
    exact = lambda k: reference(decay_chain, ts, y0, k)[:, 2].sum()
    gradient = derivative(lambda k: loss(k).sum())(K)
    assert_allclose(gradient, finite_differences(exact, K, 1e-4), rtol=1e-6)


@pytest.mark.slow
def test_gradient_through_a_custom_vjp_on_the_state():
    term = positive(lambda t, y, k: -k * same(y))
    options = dict(solver=GUARDED, stepsize_controller=pid(1e-9, 1e-11))
    final = lambda k: solve(term, 0, 2, None, 1.0, k, **options).ys[0]
    assert_allclose(jax.grad(final)(1.5), -2 * np.exp(-3), rtol=1e-7)


@pytest.mark.slow
def test_implicit_adjoint_at_a_steady_state():
    term = positive(lambda t, y, k: k[0] - k[1] * y**2)
    options = dict(
        stepsize_controller=pid(1e-12, 1e-12),
        event=dfx.Event(dfx.steady_state_event(1e-10, 1e-10)),
        adjoint=dfx.ImplicitAdjoint(),
    )
    final = lambda k: solve(term, 0, np.inf, None, 0.0, k, GUARDED, **options).ys[0]
    assert_allclose(jax.grad(final)(np.array([4.0, 1])), [1 / 4, -1], rtol=1e-8)


@pytest.mark.slow
def test_events_and_dense_output_in_a_batch_with_a_failed_member():
    half = dfx.Event(lambda t, y, args, **_: y - 0.5, optx.Newton(1e-12, 1e-12))
    options = dict(stepsize_controller=pid(1e-9, 1e-12), event=half, throw=False)
    term, saveat = (
        nsfd.MassActionTerm(lambda t, y, k: -k * y),
        dfx.SaveAt(t1=True, dense=True),
    )

    def run(k):
        sol = solve(term, 0, 1, None, 1.0, k, GUARDED, saveat=saveat, **options)
        return sol.ts[0], sol.evaluate(0.01), sol.result == dfx.RESULTS.nonfinite

    k = np.array([1, 50, np.nan])
    times, early, failed = jax.vmap(run)(k)
    assert_allclose(times[:2], np.log(2) / k[:2], rtol=1e-8)
    assert_allclose(early[:2], np.exp(-0.01 * k[:2]), rtol=1e-8)
    assert failed.tolist() == [False, False, True]


@pytest.mark.slow
def test_a_resumed_solve_does_not_reuse_the_slope_from_before_a_dose():
    options = dict(saveat=dfx.SaveAt(t1=True, solver_state=True), solver=GUARDED)
    first = solve(VECTOR_HOST.term, 0, 5, 0.5, Y0, RATES, **options)
    dosed = np.asarray(first.ys[0]) + np.array([0, 0, -200, 200, 0])
    options["solver_state"] = first.solver_state
    second = solve(VECTOR_HOST.term, 5, 10, 0.5, dosed, RATES, **options)
    exact = reference(VECTOR_HOST.term.vf, [5.0], dosed, RATES)
    assert_allclose(second.ys, exact, rtol=1e-6)


@pytest.mark.slow
def test_a_population_that_underflows_and_could_return_is_a_failure(float32):
    term = nsfd.MassActionTerm(lambda t, y, k: jnp.where(t < 100, -1.0, k) * y)
    options = dict(stepsize_controller=pid(1e-4, 1e-6), throw=False)
    run = lambda k: solve(term, 0, 2000, None, 1.0, np.array(k), GUARDED, **options)
    assert succeeded(run(-0.05)) and not succeeded(run(0.05))
