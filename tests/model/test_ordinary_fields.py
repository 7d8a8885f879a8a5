"""Fields that are awkward, but that people write."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..helpers import SOLVERS, pid, positive, solve, succeeded
from ..precision import precision

METHODS = {
    "fixed": dict(solver=nsfd.ReversibleNSFD()),
    "adaptive": dict(solver=nsfd.ReversibleNSFD(), stepsize_controller=pid(1e-6, 1e-9)),
    "rodas fixed": dict(solver=nsfd.Rodas5P()),
    "rodas adaptive": dict(solver=nsfd.Rodas5P(), stepsize_controller=pid(1e-6, 1e-9)),
    "order 6 fixed": dict(solver=SOLVERS["order 6"]),
    "guarded fixed": dict(solver=SOLVERS["guarded"]),
    "guarded adaptive": dict(
        solver=SOLVERS["guarded"], stepsize_controller=pid(1e-7, 1e-9)
    ),
    "damped fixed": dict(solver=nsfd.DampedNSFD(2)),
    "damped adaptive": dict(
        solver=nsfd.DampedNSFD(4), stepsize_controller=pid(1e-6, 1e-9)
    ),
}
pair = lambda a, b: jnp.stack([a, b])


def lambert(x):
    unsolved = lambda w: jnp.abs(w * jnp.exp(w) - x) > 1e-14
    newton = lambda w: w - (w - x * jnp.exp(-w)) / (1 + w)
    return jax.lax.while_loop(unsolved, newton, x)


def awkward(t, y, args):
    """Independent blocks, side by side so that they compile once."""
    fill, hill, inverse, a, b, decay, response, drug, floor = y
    orders = np.array([[1.0, 1], [0, 1]])
    binding, loss = jnp.prod(pair(a, b) ** orders, axis=1)
    return jnp.stack(
        [
            1 - jnp.sqrt(fill),
            fill**0.3 / (1 + fill**0.3) - hill,
            1 / (1 + (0.5 / fill) ** 2) - inverse,
            -binding,
            hill + binding - loss,
            -40 * decay,
            decay**2.5 - response,
            -lambert(drug),
            -25 * jnp.maximum(floor, 1e-40),
        ]
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_infinite_slopes_loops_and_floors(name):
    y0, ts = np.array([0, 0, 0, 1, 0, 1, 0, 1, 1.0]), np.linspace(0, 5, 21)
    sol = solve(positive(awkward), 0, 5, 0.002, y0, ts=ts, **METHODS[name])
    clipped = dfx.ODETerm(lambda t, y, args: awkward(t, jnp.maximum(y, 0), args))
    options = dict(solver=dfx.Tsit5(), stepsize_controller=pid(1e-10, 1e-12))
    assert sol.ys.min() >= 0
    assert_allclose(
        sol.ys, solve(clipped, 0, 5, 0.01, y0, ts=ts, **options).ys, atol=1e-4
    )


def running_out(t, y, k):
    """Doses for two groups until none are left, and a tank that drains."""
    outflow = jnp.append(jnp.where(y[:2] > 0, k[0], 0), k[1] * jnp.sqrt(y[2]))
    return jnp.append(-outflow, outflow.sum())


RUNNING_OUT, FULL = positive(running_out), np.array([1.0, 1.7, 4, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, x64",
    [(x, True) for x in METHODS] + [("fixed", False), ("damped adaptive", False)],
)
def test_states_that_run_out_end_at_exactly_zero(name, x64):
    ts = np.linspace(0, 8, 17)
    with precision(x64):
        ties = ([1.0, 1 + gap, 4, 0] for gap in (0, 2e-16, 1e-15, 4e-15, 1e-13))
        for y0 in (FULL, *map(np.array, ties)):
            k = np.array([0.37, 0.9])
            ys = np.asarray(
                solve(RUNNING_OUT, 0, 8, 0.02, y0, k, ts=ts, **METHODS[name]).ys
            )
            left = np.maximum(
                [y0[0] - 0.37 * ts, y0[1] - 0.37 * ts, 2 - 0.45 * ts], 0
            ).T
            assert_allclose(ys[:, :3], left ** [1, 1, 2], atol=2e-4)
            assert np.all(ys[-6:, :3] == 0)
            assert_allclose(ys.sum(axis=1), y0.sum(), rtol=100 * np.finfo(ys.dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fixed", "rodas adaptive", "guarded adaptive"])
def test_a_state_that_is_held_empty_against_an_inflow_is_a_failure(name):
    term = positive(lambda t, y, _: 0.1 - jnp.where(y > 0, 1.0, 0))
    assert not succeeded(solve(term, 0, 3, 0.1, 1.0, throw=False, **METHODS[name]))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fixed", "guarded adaptive"])
def test_the_gradient_through_running_out(name):
    def f(t, y, k):
        doses = jnp.where(y[0] > 0, k, 0)
        return pair(-doses, doses - y[1])

    final = lambda k: solve(
        positive(f), 0, 4, 0.01, np.array([1.0, 0]), k, **METHODS[name]
    )
    exact = lambda k: k * (jnp.exp(1 / k) - 1) * np.exp(-4)
    gradient = jax.grad(lambda k: final(k).ys[0, 1])(0.437)
    assert_allclose(gradient, jax.grad(exact)(0.437), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fixed", "guarded adaptive", "damped adaptive"])
def test_a_field_that_is_truly_undefined_still_fails(name):
    # The first passes the edge of its root, and the second has to slide along zero.
    beyond = lambda t, y, args: pair(1.0, jnp.sqrt(1 - y[0]))
    sliding = lambda t, y, args: pair(0.5 - jnp.where(y[0] > 0, 1.0, 0), 0.0)
    for f in (beyond, sliding):
        sol = solve(
            positive(f), 0, 3, 0.1, np.array([0.3, 0]), throw=False, **METHODS[name]
        )
        assert not succeeded(sol)


def test_a_harvest_is_solved_until_it_empties_the_stock():
    term = nsfd.MassActionTerm(lambda t, y, harvest: y * (1 - y) - harvest)
    assert nsfd.max_step_size(term, 1.0, 0.16) == 0
    sustainable = solve(term, 0, 60, 0.1, 1.0, np.array(0.16), throw=False)
    assert succeeded(sustainable)
    assert_allclose(sustainable.ys, 0.8, rtol=1e-12)
    collapse = solve(term, 0, 60, 0.1, 1.0, np.array(0.5), throw=False)
    assert collapse.result == dfx.RESULTS.dt_min_reached
    assert_allclose(collapse.ts, np.pi, atol=0.1)


@pytest.mark.slow
def test_a_cap_that_is_never_reached():
    term = nsfd.MassActionTerm(lambda t, y, args: y, nsfd.Domain([(1.0, 5.0)]))
    assert_allclose(solve(term, 0, 1, 0.01, 1.0).ys, np.e, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["sparse", "dense"])
def test_states_in_very_different_units(path, float32):
    def f(t, y, scale):
        x = y / scale
        return scale * jnp.stack(
            [1 - x[0], x[0] - x[1], x[1] - 9 * x[2] / (0.05 + x[2])]
        )

    solver = nsfd.ReversibleNSFD(linear_solver=path)
    run = lambda s: solve(positive(f), 0, 5, 0.1, np.zeros(3), s, solver).ys[0] / s
    assert_allclose(run(np.array([1, 1e10, 1e-12])), run(np.ones(3)), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fixed", "guarded adaptive"])
def test_strict_promotion(name):
    f = lambda t, y, k: pair(-k * y[0] ** 1.5 * jnp.cos(t) ** 2, -y[1])
    domain = nsfd.Domain([(np.array([1.0, 0]), None)], signed=[False, True])
    term = nsfd.NonlocalTerm.from_vector_field(f, domain)
    options = (
        dict(stepsize_controller=nsfd.ClampedStepSize(jump_ts=[1])) | METHODS[name]
    )
    loss = lambda k: solve(term, 0, np.pi, 0.01, np.ones(2), k, ts=[np.pi], **options)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        gradient = jax.grad(lambda k: loss(k).ys[0, 0])(1.0)
        model = nsfd.models.sir()
        assert nsfd.check_model(model.term, model.y0, model.args).inward
    assert_allclose(gradient, -np.pi / 2 / (1 + np.pi / 4) ** 3, rtol=1e-4)
