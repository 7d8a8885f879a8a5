"""Derivatives at switches: second ones, those in time, and those that do not exist."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from .. import random_switches
from ..helpers import SOLVERS, positive, same

GUARDED, TIGHT = SOLVERS["guarded"], dfx.PIDController(1e-10, 1e-12)
FORWARD = dict(adjoint=dfx.ForwardMode())
slow = pytest.mark.slow


def solve(f, p, y0, t1, t0=0.0, solver=GUARDED, controller=TIGHT, **options):
    term = f if isinstance(f, dfx.AbstractTerm) else positive(f)
    options["stepsize_controller"] = controller
    return dfx.diffeqsolve(term, solver, t0, t1, 0.01, y0, p, **options)


def two_switches(t, y, p):
    """Decay that slows below a threshold, and stops at a date."""
    fast, slower, threshold, date = p[:4]
    return -jnp.where(y > threshold, fast, slower) * jnp.where(t < date, y, 0.5 * y)


def after_both(p, t, t0=0.0):
    fast, slower, threshold, date = p[:4]
    crossed = t0 + jnp.log(10 / threshold) / fast
    return threshold * jnp.exp(-slower * (date - crossed + (t - date) / 2))


P = np.array([1.0, 0.2, 4.0, 2.0])


def test_a_threshold_and_a_date():
    end = lambda p: solve(two_switches, p, 10.0, 3, **FORWARD).ys[0]
    assert_allclose(jax.jacfwd(end)(P), jax.grad(after_both)(P, 3), rtol=1e-6)


@slow
def test_second_derivatives_with_moving_ends_and_a_declared_jump():
    def end(p):
        solver = nsfd.Guarded(dfx.Tsit5(), max_substeps=16)
        controller = nsfd.ClampedStepSize(jump_ts=p[3])
        options = dict(solver=solver, controller=controller, **FORWARD)
        return solve(two_switches, p, 10.0, p[4], p[5], **options).ys[0]

    p, exact = np.append(P, [3, 0.1]), lambda p: after_both(p, p[4], p[5])
    assert_allclose(jax.jacfwd(jax.jacfwd(end))(p), jax.hessian(exact)(p), atol=1e-7)


@slow
def test_dense_output_saved_times_and_events_in_reverse_mode():
    def read(p):
        sol = solve(
            two_switches,
            p,
            10.0,
            9,
            saveat=dfx.SaveAt(ts=p[3:], t1=True, dense=True),
            event=dfx.Event(lambda t, y, args, **_: y - 2.5, optx.Newton(1e-12, 1e-12)),
            max_steps=256,
        )
        # The first is saved at the date itself, and moves with it.
        return jnp.stack([sol.ys[0], sol.evaluate(2.001), sol.ts[1]])

    def exact(p):
        at_date = after_both(p, p[3])
        event = p[3] + 2 * jnp.log(at_date / 2.5) / p[1]
        return jnp.stack([at_date, after_both(p, 2.001), event])

    assert_allclose(jax.jacrev(read)(P), jax.jacrev(exact)(P), rtol=1e-6, atol=1e-8)


@slow
def test_a_switch_between_two_solves_counts_once_either_way_in_time():
    f = lambda t, y, date: jnp.where(t < date, 1.0, 3.0)

    def end(date, times):
        def leg(y, span):
            dt0 = (span[1] - span[0]) / 4
            return dfx.diffeqsolve(
                positive(f), GUARDED, *span, dt0, y, date, **FORWARD
            ).ys[0], None

        return jax.lax.scan(leg, 10.0, jnp.stack([times[:-1], times[1:]], 1))[0]

    slope = jax.jit(jax.jacfwd(end))
    assert_allclose(slope(1.0, jnp.array([0.0, 1, 2])), -2)
    assert_allclose(slope(1.0, jnp.array([2.0, 1, 0])), 2)


@slow
def test_hundreds_of_declared_jumps_that_move():
    """Each clipped step would enlarge the derivative of every later step's length."""
    network = nsfd.ReactionNetwork(
        "-> C; 9 * (lag < mod(t, 1) < lag + 0.01)\nC ->, 0.3"
    )

    def end(lag):
        args = dict(lag=lag)
        controller = dfx.PIDController(
            1e-6, 1e-9, jump_ts=network.jump_times(args, (0, 300))
        )
        sol = solve(network.term, args, network.state(), 300, controller=controller)
        return sol.ys["C"][0], sol.stats["num_steps"]

    (value, steps), slope = jax.value_and_grad(end, has_aux=True)(1e-4)
    assert_allclose(slope, 0.3 * value, rtol=1e-5)
    assert steps < 2500


@slow
def test_a_threshold_on_a_very_stiff_state():
    def f(t, y, p):
        return jnp.stack([-y[0], p[1] * (y[0] - y[1]), jnp.where(y[1] > p[0], 1.0, 0)])

    def above(p):
        options = dict(
            solver=SOLVERS["rodas5p"], controller=dfx.PIDController(1e-6, 1e-9)
        )
        return solve(f, p, jnp.array([1.0, 1, 0]), 3, **options, **FORWARD).ys[0, 2]

    for level in (0.2, 0.5, 0.7):
        assert_allclose(
            jax.jacfwd(above)(np.array([level, 1e9]))[0], -1 / level, rtol=1e-3
        )


@slow
def test_a_third_derivative_through_a_switch_that_moves_is_refused():
    def third(end):
        return jax.jit(jax.jacfwd(jax.jacfwd(jax.jacfwd(end))))

    f = lambda t, y, p: -jnp.where(t < p["date"], p["rate"], 0) * y
    end = lambda **p: solve(f, dict(date=1.0, rate=2.0) | p, 1.0, 3, **FORWARD).ys[0]
    assert_allclose(third(lambda x: end(rate=x))(2.0), -np.exp(-2), rtol=1e-6)
    with pytest.raises(RuntimeError, match="third derivative"):
        third(lambda x: end(date=x)).lower(1.0)


@slow
def test_no_plausible_gradient_where_a_state_comes_to_rest_on_a_threshold():
    f = lambda t, y, p: jnp.stack([p[0] - y[0], jnp.where(y[0] > p[1], 1.0, 0)])
    above = lambda p: solve(f, p, jnp.array([0.5, 0]), 200, **FORWARD).ys[0, 1]
    slopes = jax.jit(jax.jacfwd(above))
    for gap in 4e-15, 1e-14, 1e-13:
        assert not abs(slopes(jnp.array([1 + gap, 1]))[1]) < 1e9


@slow
def test_a_ranking_has_no_gradient_and_a_kink_at_rest_has_one():
    def f(t, y, p):
        ranked = jnp.array([1.0, 3])[jnp.argsort(jnp.stack([y[0], p[0]]))[0]]
        flow = jnp.where(y[1] > y[2], 5.0, 3.0) * (y[1] - y[2])
        return jnp.stack([ranked, -p[1] * flow, p[1] * flow])

    end = lambda p: solve(f, p, jnp.array([1.0, 2, 0]), 20, **FORWARD).ys[0]
    slopes = jax.jit(jax.jacfwd(end))
    assert np.isnan(slopes(np.array([2.0, 1]))[0, 0])
    assert_allclose(slopes(np.array([99.0, 1])), 0, atol=1e-8)


@slow
def test_switches_that_are_hidden_ignored_or_refused():
    """Each rate goes from 1 to 3 at a date, so the right slope is -2."""

    @jax.custom_jvp
    def hidden(t, date):
        return jnp.where(t < date, 1.0, 3.0)

    hidden.defjvp(lambda primals, _: (hidden(*primals), 0.0))

    def f(t, y, p):
        ignored = jnp.where(jax.lax.stop_gradient(t - p[1]) < 0, 1.0, 3.0)
        top = jax.lax.top_k(jnp.stack([p[2], t]), 1)[1][0]
        return jnp.stack([hidden(t, p[0]), ignored, 1.0 + 2 * top])

    def end(p):
        controller = dfx.ClipStepSizeController(TIGHT, jump_ts=p[:1])
        return solve(f, p, jnp.ones(3), 2, controller=controller, **FORWARD).ys[0]

    along = jax.jit(lambda p: jax.jvp(end, (p,), (jnp.ones(3),)))
    values, slopes = along(jnp.array([0.5, 1.2, 9]))
    assert_allclose([values, slopes], [[6, 4.6, 3], [-2, 0, 0]], atol=1e-6)
    values, slopes = along(jnp.array([0.5, 1.2, 1.5]))
    assert_allclose(values, [6, 4.6, 4], atol=1e-6)
    assert np.isnan(slopes[2])


@slow
def test_a_level_with_no_forward_mode():
    f = lambda t, y, p: jnp.where(same(y) > p, 3.0, 1.0)
    slope = jax.grad(lambda p: solve(f, p, 1.0, 2).ys[0])(2.0)
    assert_allclose(slope, -2, rtol=1e-6)


@slow
def test_a_split_of_ones_own_is_locked_too():
    def phi(t, y, z, p):
        # The second comparison is part of the scheme, and no switch of the field.
        mean = jnp.where(jnp.abs(y - z) < 1e-9, y, jnp.sqrt(y * z))
        return -jnp.where(y > p[2], p[0], p[1]) * jnp.where(t < p[3], 1, 0.5) * mean

    term = nsfd.NonlocalTerm(phi, nsfd.Domain())
    options = dict(solver=nsfd.ReversibleNSFD(), controller=dfx.ConstantStepSize())
    end = lambda p: solve(term, p, 10.0, 3, **options, **FORWARD).ys[0]
    assert_allclose(jax.jacfwd(end)(P), jax.grad(after_both)(P, 3), rtol=2e-4)


@pytest.mark.parametrize("law", ["log(t - lag)", "(t - lag)^n", "log(A - lag)"])
def test_a_definition_that_is_nan_where_it_is_unused(law):
    text = f"x := {law}\nrate := k * x\n-> A; piecewise(rate, t > lag + 1, 3 * k)"
    network, args = nsfd.ReactionNetwork(text), dict(k=2.0, lag=1.0, n=1.5)
    slopes = jax.grad(lambda args: network.term.vf(0.5, dict(A=0.5), args)["A"])(args)
    assert slopes == dict(k=3, lag=0, n=0)


@slow
def test_a_sample_of_random_networks():
    counts = random_switches.count("simulate", range(46, 67))
    assert counts["wrong"] == counts["rough"] == counts["failed"] == counts["NaN"] == 0
    assert counts["accurate"] >= 16 and counts["accurate, sliding"] >= 2
