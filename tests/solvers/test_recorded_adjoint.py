"""`RecordedAdjoint`, against closed forms and finite differences."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd
from diffrax_nsfd._solvers import retrace

from ..helpers import SIR, START, K

slow, RECORDED = pytest.mark.slow, nsfd.RecordedAdjoint()
GUARDED = nsfd.Guarded(dfx.Tsit5(), domain=nsfd.Domain())
TIGHT = dfx.PIDController(1e-12, 1e-12)


def differences(function, point, h=1e-6):
    function, steps = jax.jit(function), h * np.eye(len(point))
    rows = [(function(point + x) - function(point - x)) / (2 * h) for x in steps]
    return np.moveaxis(rows, 0, -1)


@pytest.mark.parametrize(
    "solver, mode",
    [
        (GUARDED, jax.jacrev),
        pytest.param(nsfd.Rodas5P(), jax.jacfwd, marks=slow),
        pytest.param(dfx.Tsit5(), jax.jacrev, marks=slow),
        pytest.param(dfx.Kvaerno5(), jax.jacrev, marks=slow),
    ],
    ids=["guarded", "rodas5p", "tsit5", "kvaerno5"],
)
def test_every_input_reaches_every_saved_value(solver, mode):
    def ours(p):
        rate, supply, start, t0, t1, t = p
        term = dfx.ODETerm(lambda t, y, k: dict(x=supply - k * y["x"]))
        square = lambda t, y, k: k * t * y["x"] ** 2
        subs = dfx.SubSaveAt(t0=True, t1=True), dfx.SubSaveAt(ts=t[None], fn=square)
        options = dict(stepsize_controller=TIGHT, adjoint=RECORDED, max_steps=None)
        inputs = t0, t1, None, dict(x=start), rate
        sol = dfx.diffeqsolve(
            term, solver, *inputs, saveat=dfx.SaveAt(subs=subs), **options
        )
        return jnp.concatenate([sol.ys[0]["x"], sol.ys[1], *sol.ts])

    def exact(p):
        rate, supply, start, t0, t1, t = p
        x = lambda t: supply / rate + (start - supply / rate) * jnp.exp(rate * (t0 - t))
        return jnp.stack([start, x(t1), rate * t * x(t) ** 2, t0, t1, t])

    p = jnp.array([0.7, 0.3, 2.0, 0.5, 4.0, 1.7])
    assert_allclose(jax.jit(mode(ours))(p), jax.jacfwd(exact)(p), rtol=1e-6, atol=1e-9)


@slow
@pytest.mark.parametrize("solver", [nsfd.ReversibleNSFD(), dfx.ReversibleHeun()])
def test_fixed_steps_that_are_saved_have_the_derivative_of_their_grid(solver):
    # The paper's scheme divides the longer steps, and Heun's has a state of its own.
    longest = 0.9 if isinstance(solver, nsfd.ReversibleNSFD) else 0.2

    def saved(p):
        grid = p[2] * jnp.cumsum(jnp.array([0, 0.1, longest, 0.1, 0.2, longest]))
        sol = dfx.diffeqsolve(
            SIR,
            solver,
            0,
            grid[-1],
            None,
            START,
            p[:2],
            saveat=dfx.SaveAt(steps=True, dense=True),
            stepsize_controller=dfx.StepTo(grid),
            adjoint=RECORDED,
            max_steps=8,
        )
        between = jnp.append(sol.evaluate(0.04), sol.evaluate(0.23))
        return jnp.concatenate([sol.ys[:5, 1], sol.ts[:5], between])

    p = np.append(K, 1.3)
    found = jax.jit(jax.jacrev(saved))(p)
    assert_allclose(found, differences(saved, p), rtol=1e-6, atol=1e-8)


@slow
@pytest.mark.parametrize("solver", [GUARDED, dfx.Tsit5()])
def test_the_time_and_state_of_an_event_in_a_batch(solver):
    def ours(p):
        event = dfx.Event(lambda t, y, *_, **__: y[0] - p[1], optx.Newton(1e-12, 1e-12))
        term = dfx.ODETerm(lambda t, y, k: -k * jnp.array([1, 2]) * y)
        options = dict(stepsize_controller=TIGHT, adjoint=RECORDED, event=event)
        sol = dfx.diffeqsolve(
            term, solver, 0, jnp.inf, 0.1, jnp.ones(2), p[0], **options
        )
        return sol.ts[0] + sol.ys[0, 1]

    exact = lambda p: -jnp.log(p[1]) / p[0] + p[1] ** 2
    points = jnp.array([[0.7, 0.2], [3.0, 0.6]])
    slopes = lambda f: jax.jit(jax.vmap(jax.grad(f)))(points)
    assert_allclose(slopes(ours), slopes(exact), rtol=1e-6)


@slow
@pytest.mark.parametrize("solver", [GUARDED, dfx.Tsit5()])
def test_a_switch_moves_whether_it_is_found_or_declared(solver):
    def ours(p):
        term = dfx.ODETerm(lambda t, y, _: -jnp.where(t < p[0], p[1], 0.1) * y)
        declared = None if solver is GUARDED else p[:1]
        control = dfx.PIDController(1e-10, 1e-12, jump_ts=declared)
        options = dict(stepsize_controller=control, adjoint=RECORDED)
        return dfx.diffeqsolve(term, solver, 0, 3, None, 1.0, **options).ys[0]

    exact = lambda p: jnp.exp(-p[0] * p[1] - 0.1 * (3 - p[0]))
    p = jnp.array([1.2, 0.8])
    assert_allclose(jax.jit(jax.grad(ours))(p), jax.grad(exact)(p), rtol=1e-7)


@slow
def test_second_derivatives_of_a_solve_that_fills_many_records(monkeypatch):
    monkeypatch.setattr(retrace, "_ROWS", 3)
    term = dfx.ODETerm(lambda t, y, k: k[0] * y * (1 - y / k[1]))

    def ours(k):
        saveat = dfx.SaveAt(ts=np.array([-0.5, -2.0]))
        inputs = term, nsfd.Guarded(dfx.Bosh3(), domain=nsfd.Domain()), 0, -2, -0.005
        return dfx.diffeqsolve(
            *inputs, 1.0, k, saveat=saveat, adjoint=RECORDED
        ).ys.prod()

    logistic = lambda k, t: k[1] / (1 + (k[1] - 1) * jnp.exp(-k[0] * t))
    exact, k = lambda k: logistic(k, -0.5) * logistic(k, -2), jnp.array([0.9, 3.0])
    assert_allclose(jax.jit(jax.hessian(ours))(k), jax.hessian(exact)(k), rtol=1e-5)


def test_what_it_cannot_differentiate_is_refused():
    class Slowed(dfx.AbstractStepSizeController):
        factor: jax.Array
        wrap = lambda self, direction: self
        init = lambda self, terms, t0, *_: (t0 + self.factor, None)

        def adapt_step_size(self, t0, t1, *_):
            return True, t1, t1 + self.factor, False, None, dfx.RESULTS.successful

    decay = dfx.ODETerm(lambda t, y, _: -y)
    solve = lambda term, **options: dfx.diffeqsolve(
        term, dfx.Euler(), 0, 1, 0.1, 1.0, adjoint=RECORDED, **options
    ).ys[0]
    with pytest.raises(RuntimeError, match="steps of a `Slowed`"):
        jax.grad(lambda x: solve(decay, stepsize_controller=Slowed(x)))(0.1)
    noise = dfx.VirtualBrownianTree(0, 1, 0.01, (), jax.random.key(0))
    with pytest.raises(ValueError, match="is for ODEs"):
        solve(dfx.ControlTerm(lambda t, y, _: y, noise))
