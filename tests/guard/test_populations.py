"""Small populations are followed, whatever `atol` is."""

import dataclasses

import diffrax as dfx
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import diffrax_nsfd as nsfd

from ..helpers import SOLVERS, each_solver, pid, positive, reference, sir, solve
from ..precision import precision

LOOSE = dict(stepsize_controller=pid(1e-3, 1e-2))


def epidemic(t, y, k):
    """SEIR, with a trickle of imported cases from the time `k["from"]`."""
    S, E, I, _ = y
    cases = k["beta"] * S * I + jnp.where(t >= k["from"], k["imports"], 0) * S
    return jnp.stack([-cases, cases - E, E - I / 2, I / 2])


EPIDEMIC = nsfd.MassActionTerm(epidemic)


@pytest.mark.slow
@each_solver
def test_an_epidemic_starts_on_time_from_any_seed(solver):
    # The first step is thousands of generations long, or ends where the imports begin.
    # An explicit method is stable only in short steps, so it gets a nearer end.
    end = 2e3 if isinstance(solver, nsfd.Guarded) else 1e5
    for seed, imports in [(1e-10, 0), (1e-45, 0), (0, 1e-14)]:
        k = {
            "beta": np.array(2.0),
            "imports": np.array(imports, float),
            "from": np.array(50.0),
        }
        y0, ts = np.array([1, 0, seed, 0]), np.append(np.arange(1.0, 300), end)
        sol = solve(EPIDEMIC, 0, end, end, y0, k, solver, ts, **LOOSE)
        start, k["from"] = (50 if imports else 0), 0
        exact = reference(epidemic, ts[:-1], y0, k, atol=1e-60)
        assert abs(sol.ys[:, 2].argmax() - exact[:, 2].argmax() - start) <= 1
        assert_allclose(
            sol.ys[-1, 3], 1 + lambertw(-4 * np.exp(-4)).real / 4, rtol=5e-3
        )


@pytest.mark.slow
@each_solver
def test_growth_from_an_inflow_below_the_floor(solver):
    term = nsfd.MassActionTerm(lambda t, y, _: jnp.stack([0.0, 1e-50 + y[0] * y[1]]))
    options = dict(solver=solver, stepsize_controller=pid(1e-6, 1e-2))
    sol = solve(term, 0, 100, 10, np.array([1.0, 0]), **options)
    assert_allclose(sol.ys[0, 1], 1e-50 * np.exp(100), rtol=0.15)


def treated(t, y, k):
    """Bacteria on a saturating food, killed for a while, with no warning."""
    growth = y[0] * y[1] / (0.1 + y[0])
    return jnp.stack([1 - y[0] - growth, growth - jnp.where(t < k, 3.0, 0.1) * y[1]])


TREATED = {"domain": positive(treated), "no domain": dfx.ODETerm(treated)}
DOSED, FED = np.array(20.0), np.array([1.0, 0.5])


def regrowth(term, solver, **options):
    """The population on its way back from 1e-18, and the right value."""
    exact = reference(treated, [60.0], FED, DOSED, atol=1e-40)[0, 1]
    assert 1e-6 < exact < 1e-3
    return solve(term, 0, 60, 0.1, FED, DOSED, solver, **options).ys[0, 1] / exact


@each_solver
@pytest.mark.parametrize(
    "name", ["domain", pytest.param("no domain", marks=pytest.mark.slow)]
)
def test_regrowth_after_treatment(name, solver):
    if name == "no domain" and isinstance(solver, nsfd.Guarded):
        pytest.skip("With no domain it is the wrapped solver.")
    # Seventy factors of e, at 0.5% each at the loosest tolerance and 0.1% at best.
    for rtol, allowed in [(1e-3, 0.35), (1e-6, 0.07)]:
        ratio = regrowth(TREATED[name], solver, stepsize_controller=pid(rtol, 1e-2))
        assert abs(np.log(ratio)) < allowed


@pytest.mark.slow
def test_regrowth_under_half_solver_and_in_float32():
    solver = dfx.HalfSolver(nsfd.DampedNSFD(4))
    assert abs(np.log(regrowth(TREATED["domain"], solver, **LOOSE))) < 0.35
    exact = reference(treated, [60.0], FED, DOSED, atol=1e-40)[0, 1]
    with precision(x64=False):
        options = dict(solver=nsfd.DampedNSFD(4), stepsize_controller=pid(1e-5, 1e-2))
        sol = solve(TREATED["domain"], 0, 60, 0.1, FED, DOSED, **options)
    assert_allclose(sol.ys[0, 1], exact, rtol=0.07)


@pytest.mark.slow
def test_it_can_be_turned_off_or_taken_deeper():
    term = nsfd.MassActionTerm(lambda t, y, k: jnp.where(t < k, -1.0, 1.0) * y)

    def depth(floor, e_folds):
        solver, k = nsfd.DampedNSFD(4, population_floor=floor), np.array(e_folds)
        return abs(np.log(solve(term, 0, 2 * k, 0.1, 1.0, k, solver, **LOOSE).ys[0]))

    assert depth(None, 40.0) > 1 and depth(1e-30, 40.0) < 0.3
    assert depth(0, 200.0) < 1
    # Below the floor it is not followed, and coming back from there is a failure.
    with pytest.raises(Exception, match="minimum step size"):
        depth(1e-30, 120.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [nsfd.DampedNSFD(2), SOLVERS["damped 4"], SOLVERS["guarded"]]
)
def test_a_long_fixed_step_does_not_damp_a_seed(solver):
    term = nsfd.MassActionTerm(sir)
    y0 = np.array([1, 1e-12, 0])
    sol = solve(term, 0, 120, 40, y0, np.array([1.0, 0.5]), solver)
    assert_allclose(sol.ys[0, 2], 1 + lambertw(-2 * np.exp(-2)).real / 2, rtol=0.05)


@each_solver
def test_decay_does_not_reach_zero(solver):
    term = nsfd.MassActionTerm(lambda t, y, k: jnp.stack([-y[0], y[0]]))
    ts = np.linspace(0, 200, 300)
    sol = solve(term, 0, 200, 2, np.array([1.0, 0]), None, solver, ts, **LOOSE)
    assert sol.ys[:, 0].min() > 0
    assert_allclose(sol.ys.sum(axis=1), 1, rtol=1e-14)


def saturating_chain(t, y, k):
    flows = k * y / (1 + y)
    return jnp.roll(flows, 1) - flows


@pytest.mark.slow
@pytest.mark.parametrize("name", ["order 6", "guarded"])
def test_nor_does_it_in_a_step_so_long_that_it_is_unstable(name):
    term, y0 = positive(saturating_chain), np.array([1, 0.1, 0.1, 0])
    for rates in 10 ** np.random.default_rng(0).uniform(-1.5, 0.3, (40, 3)):
        sol = solve(term, 0, 200, 1, y0, np.append(rates, 0), SOLVERS[name], **LOOSE)
        assert sol.ys.min() > 0


@pytest.mark.slow
def test_a_step_whose_factor_is_exactly_zero():
    controller = dfx.StepTo([-1.0, 0, 1])
    f = lambda t, y, k: jnp.where(t < 0, 0.0, -2.0) * y
    sol = solve(
        nsfd.MassActionTerm(f), -1, 1, None, 1.0, stepsize_controller=controller
    )
    assert sol.ys[0] > 0


def without_following(solver):
    if isinstance(solver, nsfd.DampedNSFD):
        return nsfd.DampedNSFD(solver.blend_order, population_floor=None)
    return dataclasses.replace(solver, population_floor=None)


@pytest.mark.slow
@each_solver
def test_states_that_cannot_regrow_cost_nothing(solver):
    def doses(t, y, args):
        absorbed, cleared = 30 * y[0], 20 * y[1] / (1 + y[1])
        dose = jnp.where(t % 24 < 1, 5.0, 0)
        return jnp.stack([dose - absorbed, absorbed - cleared, cleared])

    jumps = np.add.outer(24.0 * np.arange(10), [0, 1]).ravel()
    controller = dfx.ClipStepSizeController(pid(1e-3, 1e-6), jump_ts=jumps)
    term, options = (
        positive(doses),
        dict(stepsize_controller=controller, max_steps=10**4),
    )
    on, off = (
        solve(term, 0, 240, 0.1, np.zeros(3), None, x, **options).stats["num_steps"]
        for x in (solver, without_following(solver))
    )
    assert on == off
