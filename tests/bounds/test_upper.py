"""`Domain(upper=...)`: densities and fractions."""

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..helpers import each_solver, pid, reference, solve, step

slow = pytest.mark.slow
UNIT = nsfd.Domain(upper=1.0)


def fisher(t, u, rate):
    return 0.1 * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)) + rate * u * (1 - u)


FISHER, FRONT = nsfd.MassActionTerm(fisher, UNIT), np.where(np.arange(40) < 5, 0.5, 0)


@each_solver
def test_a_density_stays_below_one_at_the_steps_and_between(solver):
    ts = np.linspace(0, 30, 301)
    ys = solve(FISHER, 0, 30, 2.0, FRONT, np.array(2.0), solver, ts).ys
    assert 0 <= ys.min() and 0.999 < ys.max() <= 1


@slow
@each_solver
def test_adaptive_steps_and_their_gradient_in_float32(solver, float32):
    ts = np.linspace(0, 30, 61)
    run = lambda rate: nsfd.simulate(FISHER, ts, FRONT, rate, solver=solver).ys
    ys, slopes = jax.jvp(run, (2.0,), (1.0,))
    with jax.enable_x64(True):
        low, high = (
            reference(fisher, ts, FRONT, x, atol=1e-30) for x in (1.9999, 2.0001)
        )
    assert 0 <= ys.min() and ys.max() <= 1
    assert_allclose(ys, (low + high) / 2, atol=1e-2)
    assert_allclose(slopes, (high - low) / 2e-4, atol=0.1)


def test_the_safe_step_of_fishers_equation():
    """At 1 the gap closes at half the reaction rate, and the neighbours add 0.1."""
    bound = nsfd.max_step_size(FISHER, FRONT, 2.0)
    assert_allclose(bound, 1 / 1.1)
    assert nsfd.max_step_size(nsfd.MassActionTerm(fisher), FRONT, 2.0) != bound
    assert_allclose(
        nsfd.max_step_size(FISHER, FRONT, 2.0, "dominance"), 2 / 2.4, rtol=0.7
    )


def _competition(t, y, k):
    spread, decay = k
    return (np.array([1, 2, 0.5]) - y) * (spread @ y) - decay * y * jnp.roll(y, 1)


@pytest.mark.parametrize("caps", [[], [(np.array([1.0, 1, 0]), 3.0)]])
def test_no_step_below_the_bound_leaves_the_box(caps):
    upper, random = np.array([1, 2, 0.5]), np.random.default_rng(0)
    term = nsfd.MassActionTerm(_competition, nsfd.Domain(caps, upper=upper))
    bare = nsfd.MassActionTerm(_competition, None)
    steps = jax.jit(jax.vmap(lambda *x: step(bare, *x)[0], (None, 0, None)))
    for _ in range(20):
        k = 10 ** random.uniform(-1, 1, (3, 3)), 10 ** random.uniform(-1, 1, 3)
        bound = nsfd.max_step_size(term, upper / 2, k)
        starts = upper * random.uniform(-0.5, 1.5, (500, 3)).clip(0, 1)
        inside = lambda ys: np.all((ys > -1e-13) & (ys < upper + 1e-13))
        if caps and bound == 0:
            continue
        assert bound > 0 and inside(steps(0.999 * bound, starts, k))
        assert not inside(steps(30 * bound, starts, k))


@slow
def test_its_cost_is_in_proportion_to_the_states():
    y0 = np.zeros(100_000)
    y0[:5] = 0.5
    run = jax.jit(
        lambda y: dfx.diffeqsolve(FISHER, nsfd.ReversibleNSFD(), 0, 12, 2.0, y, 2.0).ys
    )
    compiled = run.lower(y0).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1000 * y0.nbytes
    assert 0.999 < compiled(y0).max() <= 1


@slow
@pytest.mark.parametrize("options", [{}, dict(solver=nsfd.ReversibleNSFD(), dt0=0.03)])
def test_a_tank_that_fills_to_its_bound_forgets_its_inflow(options):
    field = lambda t, y, v: dict(
        tank=jnp.where(y["tank"] < 1, v, 0), time=1.0 * (y["tank"] < 1)
    )
    domain = nsfd.Domain(upper=dict(tank=1, time=np.inf))
    term, y0 = (
        nsfd.NonlocalTerm.from_vector_field(field, domain),
        dict(tank=0.0, time=0.0),
    )
    run = lambda v: nsfd.simulate(term, [2.0], y0, v, **options).ys
    ys, slopes = jax.jvp(run, (0.7,), (1.0,))
    assert ys["tank"] == 1
    assert_allclose([ys["time"], slopes["time"]], [[1 / 0.7], [-1 / 0.49]], rtol=1e-4)
    assert_allclose(slopes["tank"], 0, atol=1e-9)


@slow
def test_failures_name_the_state():
    field = lambda t, y, k: k["inflow"] - 0.1 * y
    term = nsfd.MassActionTerm(field, nsfd.Domain(upper=lambda k: k["size"]))

    def explain(y0, inflow, dose):
        args, dose = (
            dict(inflow=inflow, size=np.array([9.0, 2])),
            nsfd.Dose(1, 1.0, dose),
        )
        return nsfd.simulate(
            term, [50.0], np.array(y0), args, events=dose, throw=False
        ).explain()

    assert explain([0.0, 1], 0.1, 0.5) == ""
    assert "`y[1]` is above its `upper`" in explain([0.0, 3], 0.1, 0.0)
    assert "`y[1]` keeps rising at its `upper`" in explain([0.0, 1], 0.3, 0.0)
    assert "raises `y[1]` past its `upper`" in explain([0.0, 1], 0.1, 1.5)
    args = dict(inflow=0.3, size=np.array([9.0, 2]))
    report = nsfd.check_model(term, np.array([0.0, 1]), args, t1=50)
    assert report.failing_faces == ("y[1] = 2",) and "y[0] <= 9" in str(report)
    assert_allclose(report.leaves_domain.time, 10 * np.log(2), rtol=1e-4)
    with pytest.raises(eqx.EquinoxRuntimeError, match="above its `upper`"):
        solve(
            term,
            0,
            1,
            None,
            np.array([0.0, 3]),
            args,
            stepsize_controller=pid(1e-3, 1e-6),
        )


def test_a_function_of_args_can_bound_a_state_that_is_one_number():
    logistic = lambda t, y, size: y * (1 - y / size)
    safe = lambda **bound: nsfd.max_step_size(
        nsfd.MassActionTerm(logistic, nsfd.Domain(**bound)), 0.5, 2.0
    )
    assert 0 < safe(upper=lambda size: size) == safe(upper=2.0) < np.inf
    assert safe(caps=[(lambda size: 1 / size, 1.0)]) == pytest.approx(safe(upper=2.0))


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="must hold numbers"):
        nsfd.Domain(upper=[1, np.nan])
    with pytest.raises(ValueError, match="`upper` is shape|`upper` is \\["):
        nsfd.max_step_size(
            nsfd.MassActionTerm(fisher, nsfd.Domain(upper=[1, 2])), FRONT, 2.0
        )
