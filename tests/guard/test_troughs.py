"""A population that comes back from below its floor is right, or the solve fails."""

import functools as ft

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import diffrax_nsfd as nsfd

from ..helpers import SOLVERS, finite_differences, pid, positive, same, solve, succeeded
from ..precision import precision

slow = pytest.mark.slow
LOST = dfx.RESULTS.dt_min_reached
MU, START, CENTURY = 1 / 25550, np.array([1e6 - 20, 10, 10]), 36495.0


def epidemic(t, y, beta):
    """SEIR with births. Between its first two waves it falls to 1e-87."""
    S, E, I = y
    cases = beta * S * I / 1e6
    return jnp.stack(
        [MU * (1e6 - S) - cases, cases - (0.2 + MU) * E, 0.2 * E - (0.1 + MU) * I]
    )


@ft.cache
def in_logarithms(beta, end=CENTURY):
    def field(t, u):
        (S, *_), rate = u, beta * u[0] / 1e6
        return [
            MU * (1e6 - S) - rate * np.exp(u[2]),
            rate * np.exp(u[2] - u[1]) - 0.2 - MU,
            0.2 * np.exp(u[1] - u[2]) - 0.1 - MU,
        ]

    start = [START[0], *np.log(START[1:])]
    u = solve_ivp(field, (0, end), start, "LSODA", rtol=1e-12, atol=1e-12).y[:, -1]
    return np.array([u[0], *np.exp(u[1:])])


EPIDEMIC = nsfd.MassActionTerm(epidemic)


@slow
@pytest.mark.parametrize("term", [EPIDEMIC, dfx.ODETerm(epidemic)], ids=["", "plain"])
def test_an_epidemic_with_births_has_its_second_wave(term):
    ours = lambda beta: nsfd.simulate(term, [CENTURY], START, beta).ys[0, 0]
    [slope] = finite_differences(lambda x: in_logarithms(x[0])[0], [0.5], 1e-5)
    value, gradient = jax.value_and_grad(ours)(0.5)
    assert_allclose(value, in_logarithms(0.5)[0], rtol=1e-3)
    assert_allclose(gradient, slope, rtol=1e-2)


@slow
def test_so_it_does_in_a_field_with_no_jacobian_and_no_domain():
    term = dfx.ODETerm(lambda t, y, beta: epidemic(t, same(y), beta))
    sol = nsfd.simulate(term, [CENTURY], START, 0.5)
    assert_allclose(sol.ys[0, 0], in_logarithms(0.5)[0], rtol=1e-2)


@slow
def test_in_float32_it_underflows_and_says_so(float32):
    run = lambda end: nsfd.simulate(EPIDEMIC, [end], START, 0.5, throw=False)
    sols = jax.vmap(run)(jnp.array([5000, CENTURY]))
    assert succeeded(sols).tolist() == [True, False]
    assert_allclose(sols.ys[0, 0, 0], in_logarithms(0.5, 5000.0)[0], rtol=1e-4)
    assert "would grow back. Work in float64" in sols.explain()


@slow
@pytest.mark.parametrize("name", SOLVERS)
def test_diffeqsolve_fails_when_it_comes_back_and_not_before(name):
    options = dict(throw=False, max_steps=20_000)
    for rtol in 1e-3, 1e-6:
        run = lambda end, rtol=rtol: solve(
            EPIDEMIC,
            *(0, end, 1.0, START, np.array(0.5), SOLVERS[name]),
            stepsize_controller=pid(rtol, 1e-3),
            **options,
        )
        assert run(CENTURY).result == LOST
        assert_allclose(run(5000).ys[0, 0], in_logarithms(0.5, 5000.0)[0], rtol=0.02)


@slow
@pytest.mark.parametrize("name", ["reversible", "guarded", "rodas5p"])
def test_fixed_steps_are_right_until_it_underflows(name):
    def run():
        options = dict(throw=False, max_steps=40_000)
        return solve(EPIDEMIC, 0, CENTURY, 1, START, 0.5, SOLVERS[name], **options)

    assert_allclose(run().ys[0, 0], in_logarithms(0.5)[0], rtol=0.02)
    with precision(x64=False):
        assert run().result == LOST


def treated(t, y, stop):
    """A virus grows only through infected cells, which makes the pair stiff."""
    I, V = y
    return jnp.stack([jnp.where(t < stop, 1e-4, 1) * V - I, 2e6 * I - 1e6 * V])


def exact_virus(stop, end):
    """Both decay, and then grow, at the rates of the slow mode."""
    slow_rate = lambda b: -(1 - 2 * b) / (1 + (2 * b - 1) / 1e6) * (1 - 1e-6)
    return 2 * jnp.exp(slow_rate(1e-4) * stop + slow_rate(1) * (end - stop))


@slow
@pytest.mark.optimised
def test_a_stiff_pair_rebounds_after_therapy():
    term, y0 = nsfd.MassActionTerm(treated), np.array([1.0, 2])
    run = lambda stop: nsfd.simulate(term, [2 * stop], y0, stop, throw=False)
    for stop in 30.0, 120.0, 600.0:
        assert_allclose(run(stop).ys[0, 1], exact_virus(stop, 2 * stop), rtol=0.01)
    assert "Solve for its logarithm" in run(900.0).explain()


SPORES = nsfd.ReactionNetwork("""
    Spore -> 0, 1
    Spore -> B, 0.01 if t > start else 0
    B -> 2 B, 1
    2 B -> B, 1e-6
""")


def exact_colony(start, t):
    return 1 / (1e-6 + jnp.exp(start - t) / (1e6 * jnp.exp(-start) * 0.01 / 2.01))


@slow
@pytest.mark.parametrize("x64, start", [(False, 30.0), (True, 30.0), (True, 150.0)])
def test_a_decayed_state_seeds_a_population(x64, start):
    end = 2 * start + 4
    ours = lambda x: nsfd.simulate(SPORES, [end], dict(Spore=1e6), dict(start=x))["B"][
        0
    ]
    right = jax.value_and_grad(exact_colony)(start, end)
    with precision(x64):
        found = jax.value_and_grad(ours)(start)
    assert_allclose(np.array(found), right, rtol=5e-3)


@slow
@pytest.mark.parametrize("name", ["rodas5p", "guarded"])
def test_under_diffeqsolve_its_source_is_followed_to_the_floor(name):
    def run(start):
        inputs = SPORES.state(Spore=1e6), dict(start=np.array(start)), SOLVERS[name]
        options = dict(stepsize_controller=pid(1e-4, 1e-2), throw=False)
        return solve(SPORES.term, 0, 2 * start + 4, 0.1, *inputs, **options)

    assert_allclose(run(30.0).ys["B"], exact_colony(30, 64), rtol=0.02)
    deep = run(150.0)
    assert deep.result == LOST or np.allclose(
        deep.ys["B"], exact_colony(150, 304), 0.05
    )


@slow
def test_an_inflow_that_underflows_is_no_lack_of_one(float32):
    network = nsfd.ReactionNetwork("A + C -> B, k \n B -> 2 B, 1 \n 2 B -> B, 1")
    y0 = dict(A=1e-25, C=1e-25)
    run = lambda k: nsfd.simulate(network, [200.0], y0, dict(k=k), throw=False)
    assert "float64" in run(1.0).explain() and run(0.0)["B"] == 0


@slow
def test_a_source_that_matters_only_once_its_population_is_killed():
    def field(t, y, _):
        source, x = y
        return jnp.stack([-source, source + jnp.where(t < 60, 1 - x, -9) * x])

    def revived(t, y, _):
        return jnp.where(t < 70, field(t, y, _), jnp.stack([-y[0], y[0] + y[1]]))

    sol = nsfd.simulate(positive(revived), [140.0], np.ones(2))
    assert_allclose(sol.ys[0, 1], 1 / 8 + 1 / 2, rtol=5e-3)


@slow
def test_an_event_may_move_a_decayed_state_or_multiply_it():
    network = nsfd.ReactionNetwork("Spore -> 0, k \n B -> 2 B, 1")
    germinate = nsfd.At(60.0, lambda t, y, _: y | dict(B=y["Spore"]))
    moved = lambda k: nsfd.simulate(
        network, [120.0], dict(Spore=1.0), dict(k=k), events=germinate
    )["B"][0]
    assert_allclose(jax.value_and_grad(moved)(1.0), [1, -60], rtol=5e-3)
    births = nsfd.At(np.arange(80.0, 120), lambda t, y, _: y * np.exp(3))
    sol = nsfd.simulate(positive(lambda t, y, _: -y), [120.0], 1.0, events=births)
    assert_allclose(sol.ys, 1, rtol=5e-3)


@slow
def test_a_population_that_is_culled_stays_extinct():
    term = nsfd.MassActionTerm(lambda t, y, _: jnp.where(t < 900, -y, y))
    cull = nsfd.At(850.0, lambda t, y, _: 0 * y)
    assert nsfd.simulate(term, [2000.0], 1.0, events=cull).ys == 0


@slow
def test_a_steady_state_beyond_a_deep_trough():
    S = 1e6 * (0.2 + MU) * (0.1 + MU) / (0.2 * 0.5)
    assert_allclose(nsfd.steady_state(EPIDEMIC, START, 0.5).y[0], S, rtol=1e-6)


def seasonal(t, y, _):
    E, I = y
    return jnp.stack([(0.9 + 0.6 * jnp.cos(t / 58)) * I - E, E - I])


@slow
@pytest.mark.parametrize("x64", [True, False])
def test_growth_in_each_summer_is_no_return(x64):
    with precision(x64):
        sol = nsfd.simulate(nsfd.MassActionTerm(seasonal), [365.0 * 60], np.ones(2))
    assert sol.ys.max() < 1e-20


@slow
def test_populations_that_never_come_back_cost_few_steps():
    def steps(network, *inputs, **options):
        solvers = nsfd.Rodas5P(), nsfd.Rodas5P(population_floor=None)
        runs = (nsfd.simulate(network, *inputs, solver=x, **options) for x in solvers)
        followed, ignored = (sol.stats["num_steps"] for sol in runs)
        return followed / ignored

    sir = nsfd.ReactionNetwork("S + I -> 2 I, 0.5 \n I -> R, 0.1")
    assert steps(sir, [1e7], dict(S=0.99, I=0.01)) < 1.4
    drug = nsfd.ReactionNetwork("Gut -> C, 5\nC <-> P, 1, 0.5\nC -> 0; C / (10 + C)")
    doses = nsfd.Dose("Gut", 24.0 * np.arange(10), 10.0)
    assert steps(drug, [240.0], {}, events=doses) < 1.1
