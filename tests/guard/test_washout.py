"""An error that inflow will wash out is excused. One that will last is not."""

import math

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import diffrax_nsfd as nsfd

from ..helpers import each_solver, pid, positive, solve, succeeded

SIZE, OPTIONS = 12, dict(stepsize_controller=pid(1e-6, 1e-6))


def rates(k, xp=np):
    """A chain of catalysts. Its last two states swap, and the very last multiplies."""
    inflow, swap, birth = k
    pair = xp.array([[-swap, swap], [swap, birth - swap]])
    return inflow * np.eye(SIZE, k=-1) + xp.pad(pair, (SIZE - 2, 0))


def chain(t, y, k):
    # This term is too slight to matter, but defeats the proofs that nothing regrows.
    return rates(k, jnp) @ y + 1e-100 * y * y


CHAIN = positive(chain)
SOLVERS = [
    nsfd.Rodas5P(),
    pytest.param(nsfd.Rodas5P(linear_solver="dense"), marks=pytest.mark.slow),
]


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_cascade_fills_in_few_steps_and_then_grows_accurately(solver):
    y0, k = np.eye(SIZE)[0] * 1e-3, np.array([0.1, 1, 2])
    sol = solve(CHAIN, 0, 10, 1e-3, y0, k, solver, **OPTIONS)
    assert_allclose(sol.ys[0], expm(10 * rates(k)) @ y0, rtol=2e-4)
    assert sol.stats["num_steps"] < 70


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("swap", [1e-3, 1, 1e4])
def test_growth_through_another_state_is_not_excused(solver, swap):
    """With a fast swap, each state by itself decays."""
    y0, k = np.eye(SIZE)[-1] * 1e-40, np.array([0, swap, 2])
    end = 70 / np.linalg.eigvalsh(rates(k)).max()
    sol = solve(CHAIN, 0, end, 1e-3, y0, k, solver, **OPTIONS)
    assert_allclose(sol.ys[0], expm(end * rates(k)) @ y0, rtol=1e-3)


@pytest.mark.slow
def test_the_gradient_through_a_cascade():
    y0, k = np.eye(SIZE)[0] * 1e-3, np.array([0.1, 1, 2])
    ours = lambda k: solve(CHAIN, 0, 10, 1e-3, y0, k, SOLVERS[0], **OPTIONS).ys[0, -1]
    exact = lambda k: (expm(10 * rates(k)) @ y0)[-1]
    slopes = [(exact(k + 1e-6 * e) - exact(k - 1e-6 * e)) / 2e-6 for e in np.eye(3)]
    assert_allclose(jax.grad(ours)(k), slopes, rtol=1e-3)


def imported_cases(t, y, k):
    """A trickle from the first state into two that feed each other, and may decay."""
    S, E, I = y
    cases, decay = 2 * S * I + 1e-14 * S, k
    return jnp.stack([-cases, cases - decay * E, E - decay * I / 2])


def check_growth_from_empty(solver):
    term, y0 = positive(imported_cases), np.array([1.0, 0, 0])
    options = dict(stepsize_controller=pid(1e-6, 1e-6), adjoint=dfx.ForwardMode())

    @jax.jit
    def ours(dt0, decay):
        end = lambda k: solve(term, 0, 15, dt0, y0, k, solver, **options).ys[0, 2]
        return jax.jvp(end, (decay,), (1.0,))

    matrix = lambda k: np.array([[0, 0, 0], [1e-14, -k, 2], [0, 1, -k / 2]])
    exact = lambda k: expm(15 * matrix(k))[2, 0]
    for decay in 0.0, 1.0:
        slope = (exact(decay + 1e-4) - exact(decay - 1e-4)) / 2e-4
        for dt0 in np.geomspace(0.01, 15, 20):
            assert_allclose(ours(dt0, decay), [exact(decay), slope], rtol=0.05)


@each_solver
def test_a_long_first_step_misses_no_growth_between_empty_states(solver):
    check_growth_from_empty(solver)


@pytest.mark.slow
def test_nor_does_it_with_no_factors_to_show_that_growth():
    check_growth_from_empty(nsfd.Rodas5P(linear_solver="preconditioned"))


def drained(t, y, k):
    """State i of the chain is tⁱ / i!, and the last one drains a pool at its cap."""
    chain, pool = y[:-1], y[-1:]
    return jnp.concatenate([np.zeros(1), chain[:-1], -k * chain[-1] * pool])


DRAINED = nsfd.MassActionTerm(drained, nsfd.Domain([(np.eye(SIZE + 1)[-1], 1.0)]))
FULL = np.eye(SIZE + 1)[0] + np.eye(SIZE + 1)[-1]


def drain(k, solver):
    options = dict(adjoint=dfx.ForwardMode(), throw=False, **OPTIONS)
    sol = solve(DRAINED, 0, 5, 1e-3, FULL, k, solver, **options)
    return sol.ys[0, -1], sol


@each_solver
def test_a_cascade_may_drain_a_state_from_its_cap_but_not_fill_it(solver):
    run = lambda k: jax.jvp(lambda k: drain(k, solver), (k,), (1.0,), has_aux=True)
    exposure = 5.0**SIZE / math.factorial(SIZE)
    left, slope, sol = run(2.0)
    exact = np.exp(-2 * exposure) * np.array([1, -exposure])
    assert_allclose([left, slope], exact, rtol=5e-3)
    # The method's error can raise the pool by a trace, however short the first step is.
    assert succeeded(sol) and sol.stats["num_rejected_steps"] < 40
    # This leak starts so gently that short steps hide it in rounding.
    sol = run(-2.0)[2]
    assert sol.result == dfx.RESULTS.dt_min_reached
    assert sol.stats["num_steps"] < 1000
