"""Doses and events, against closed forms."""

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd
from diffrax_nsfd import At, Dose, When

from ..helpers import succeeded

slow = pytest.mark.slow
DECAY = nsfd.ReactionNetwork("A -> B, k")
# More than one solve's window of saved times.
TS = np.linspace(0, 10, 81)


def superposed(k, times, amounts, ts=TS):
    ages = ts[:, None] - jnp.where(jnp.isinf(times), 99, times)
    return jnp.sum(jnp.where(ages >= 0, amounts * jnp.exp(-k * ages), 0), axis=1)


def dosed(k, times, amounts, **options):
    dose = Dose("A", times, amounts)
    return nsfd.simulate(DECAY, TS, {}, dict(k=k), events=[dose], **options)


@pytest.mark.parametrize(
    "times",
    [[7.3, 1.1, 4.9], [0, 5, 10], [2.5, 2.5, 2.5], [3, np.inf, 11], [np.inf] * 3],
    ids=["unordered", "on saved times", "together", "padded", "none"],
)
def test_doses(times):
    times, amounts = np.array(times, float), np.array([1, 2, 4.0]) * 1e-12
    sol, given = dosed(0.5, times, amounts), np.sort(times[times <= 10])
    assert_allclose(sol["A"], superposed(0.5, times, amounts), rtol=1e-6)
    assert_allclose(sol["A"] + sol["B"], superposed(0, times, amounts), rtol=1e-13)
    assert sol.stats["num_events"] == len(given)
    assert sol.event_ts.tolist() == [*given, *[np.inf] * (3 - len(given))]


@pytest.mark.parametrize(
    "times, amounts, words",
    [
        ([1, 2, 3], [1, -1, 1], r"t = 2: `events\[0\]` makes `A` negative"),
        ([1, 2, 3], [1, 1, np.nan], r"t = 3: `events\[0\]` makes `A` NaN"),
        ([1, np.nan, 3], [1, 1, 1], "time that is NaN.*`inf`"),
    ],
)
def test_a_bad_dose_is_named(times, amounts, words):
    with pytest.raises(eqx.EquinoxRuntimeError, match=words):
        dosed(0.5, times, amounts)


@slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_each_member_has_its_own_schedule_and_gradient(mode):
    times = jnp.array([[0, 3.3, 3.3], [5, 10, np.inf], [1, 2, 3], [np.inf] * 3])
    amounts = jnp.array([[1, 2, 3], [4, 5, np.nan], [1, np.nan, 1], [1, 1, 1.0]])
    good = np.array([True, True, False, True])

    def ours(p):
        sol = jax.vmap(lambda *x: dosed(p[0], *x, throw=False))(*p[1:])
        return jnp.sum(jnp.where(good[:, None], sol["A"], 0) ** 2), sol

    def exact(p):
        a = jax.vmap(superposed, (None, 0, 0))(p[0], p[1], jnp.nan_to_num(p[2]))
        return jnp.sum(a[good] ** 2)

    gradient, sol = jax.jit(mode(ours, has_aux=True))((0.5, times, amounts))
    assert (succeeded(sol) == good).all()
    for x, y in zip(gradient, jax.grad(exact)((0.5, times, amounts)), strict=True):
        assert_allclose(x, y, rtol=1e-5)


def test_the_number_of_doses_is_not_compiled_in():
    def size(count):
        doses = [Dose("A", i / 10, 1) for i in range(count)]
        run = lambda k: nsfd.simulate(DECAY, TS, {}, dict(k=k), events=doses).ys
        return str(jax.make_jaxpr(run)(1.0)).count("\n")

    assert size(90) < 1.01 * size(9)


def top_up(p, solver=None, **options):
    """At 2.5 `A` is halved, and whenever it falls to `p[1]` it gains `p[2]`."""
    events = [
        When(lambda t, y, _: p[1] - y["A"], lambda t, y, _: y | {"A": y["A"] + p[2]}),
        At(p[3], lambda t, y, _: y | {"A": y["A"] * t / 5}),
    ]
    options |= dict(events=events, solver=solver)
    sol = nsfd.simulate(DECAY, [4.0], dict(A=1), dict(k=p[0]), **options)
    return jnp.array([sol["A"][0], *sol.event_ts[:3]])


def exact_top_up(p):
    k, low, gain, at = p
    first = -jnp.log(low) / k
    halved = (low + gain) * jnp.exp(-k * (at - first)) * at / 5
    second = at + jnp.log(halved / low) / k
    return jnp.array([(low + gain) * jnp.exp(-k * (4 - second)), first, at, second])


P = np.array([0.5, 0.5, 2.0, 2.5])


@slow
@pytest.mark.parametrize(
    "mode, options, rtol",
    [
        (jax.jacfwd, {}, 1e-5),
        (jax.jacrev, {}, 1e-5),
        (jax.jacrev, dict(solver=dfx.Tsit5()), 1e-4),
        (jax.jacfwd, dict(solver=dfx.Kvaerno5()), 1e-3),
        (jax.jacfwd, dict(solver=nsfd.ReversibleNSFD(), dt0=0.01), 1e-4),
    ],
    ids=["forward", "reverse", "Tsit5", "Kvaerno5", "fixed"],
)
def test_thresholds_and_updates(mode, options, rtol):
    both = lambda p: (top_up(p, **options),) * 2
    jacobian, values = mode(both, has_aux=True)(P)
    assert_allclose(values, exact_top_up(P), rtol=rtol / 10)
    assert_allclose(jacobian, jax.jacfwd(exact_top_up)(P), rtol=rtol, atol=1e-9)


@slow
def test_second_derivatives_in_float32(float32):
    second = lambda f: jax.jacfwd(jax.jacfwd(lambda p: f(p)[0]))(np.float32(P))
    assert_allclose(second(top_up), second(exact_top_up), rtol=0.02, atol=0.02)


STILL = dfx.ODETerm(lambda t, y, _: 0 * y)


def append(digit):
    return lambda t, y, _: 10 * y + digit


@slow
def test_events_that_coincide_occur_in_the_order_listed():
    events = [
        At([2, 0], append(1)),
        When(lambda t, y, _: t - 2, append(2)),
        Dose(0, 2, 1),
        When(lambda t, y, _: y - 100, append(4)),
        When(lambda t, y, _: t, append(9)),
        # The steps are far longer than this condition is true for.
        When(lambda t, y, _: 1e-8 - (t - 500) ** 2, append(5)),
        When(lambda t, y, _: t > 1000, append(6)),
    ]
    sol = nsfd.simulate(STILL, [0, 2, 1000, 1001], 0.0, events=events)
    assert sol.ys.tolist() == [1, 1134, 11345, 113456]
    assert sol.event_indices[:8].tolist() == [0, 0, 1, 2, 3, 5, 6, -1]
    assert_allclose(sol.event_ts[:7], [0, 2, 2, 2, 2, 499.9999, 1000], rtol=1e-12)


@slow
def test_a_condition_that_was_due_stays_due_and_a_second_call_compiles_nothing(caplog):
    full, rising = lambda t, y, level: y - level, dfx.ODETerm(lambda t, y, _: 1.0)
    events = [When(full, lambda t, y, _: 0 * y), When(full, lambda t, y, _: y - 10)]
    run = lambda level: nsfd.simulate(rising, [3.0], 0.0, level, events=events).ys[0]
    for level, end, compiles in (1.0, -8, True), (2.0, -9, False):
        caplog.clear()
        with jax.log_compiles():
            assert_allclose(run(np.array(level)), end)
        assert ("Compiling" in caplog.text) == compiles


@slow
def test_a_condition_that_repeats_fires_each_time_in_each_member():
    def count(period):
        daily = When(
            lambda t, y, _: jnp.sin(2 * np.pi * t / period), lambda t, y, _: y + 1
        )
        return nsfd.simulate(STILL, [100.5], 0.0, events=daily).ys[0]

    assert jax.vmap(count)(np.array([1, 7, 200.0])).tolist() == [100, 14, 0]


@slow
def test_an_endless_cascade_fails_at_the_limit():
    ball = dfx.ODETerm(lambda t, y, _: jnp.array([y[1], -1]))
    flip = lambda t, y, _: -y
    events = [
        When(lambda t, y, _: (y[1] < -1) & (t > 1), flip),
        When(lambda t, y, _: (y[1] > 1) & (t > 1), flip),
    ]
    with pytest.raises(eqx.EquinoxRuntimeError, match="t = 1: .*`max_events` = 50"):
        nsfd.simulate(ball, [2.0], np.array([0, -1.0]), events=events, max_events=50)


@slow
def test_events_that_pile_up_behind_a_cascade_are_a_failure():
    high, low = lambda t, y, _: y > 0.5, lambda t, y, _: (y < 0.5) & (t > 1)
    flip = lambda t, y, _: 1 - y
    events = [When(high, flip), When(low, flip), When(high, lambda t, y, _: y)]
    with pytest.raises(eqx.EquinoxRuntimeError, match="t = 1: .*too many rounds"):
        nsfd.simulate(STILL, [2.0], 0.0, events=events)


@slow
@pytest.mark.parametrize("solver", [None, nsfd.Guarded(dfx.Tsit5())])
def test_a_state_that_runs_out_can_be_refilled(solver):
    tank = nsfd.ReactionNetwork("A -> 0; k")
    refill = When(lambda t, y, _: -y["A"], lambda t, y, _: dict(A=1.0))
    options = dict(events=refill, solver=solver)
    level = lambda k: nsfd.simulate(tank, [1, 3], dict(A=1), dict(k=k), **options)
    values, slopes = jax.jvp(lambda k: level(k)["A"], (0.9,), (1.0,))
    assert_allclose([values, slopes], [[0.1, 0.3], [-1, -3]], rtol=1e-9)


@slow
def test_the_guarantee_starts_afresh():
    """The dose is far past the old cap and h̄, and the seed below the old floor."""
    sir = nsfd.ReactionNetwork("S + I -> 2 I, 1")
    events = [Dose("S", 1, 99), Dose("I", 1, 1e-40)]
    ts = 1 + np.array([0.5, 0.967, 2])
    exact = 100 / (1 + 1e42 * np.exp(-100 * (ts - 1)))
    sol = nsfd.simulate(sir, ts, dict(S=1), events=events)
    assert_allclose(sol["I"], exact, rtol=5e-3)
    fixed = dict(solver=nsfd.ReversibleNSFD(), dt0=0.5)
    sol = nsfd.simulate(sir, ts, dict(S=1), events=events, **fixed)
    assert sol.stats["num_steps"] > 100 and min(map(np.min, sol.ys.values())) >= 0
    assert_allclose(sol["S"] + sol["I"], 100, rtol=1e-12)


@slow
def test_a_dose_past_a_fixed_cap_is_named():
    term = nsfd.MassActionTerm(lambda t, y, _: -y, nsfd.Domain([(np.ones(2), 3.0)]))
    with pytest.raises(eqx.EquinoxRuntimeError, match=r"raises `y\[1\]` past cap 0"):
        nsfd.simulate(term, [2.0], np.ones(2), events=Dose(1, 1.0, 5.0))


@slow
def test_a_threshold_on_a_stiff_state():
    """`x` follows `sin t` so closely that it passes `c` at `arcsin c`."""
    term = dfx.ODETerm(lambda t, y, _: 1e9 * (jnp.sin(t) - y))

    def moment(c):
        event = When(lambda t, y, _: y - c, lambda t, y, _: y)
        return nsfd.simulate(term, [1.0], 0.0, events=event).event_ts[0]

    assert_allclose(jax.jvp(moment, (0.6,), (1.0,)), [np.arcsin(0.6), 1.25], rtol=1e-4)


@slow
@pytest.mark.parametrize("solver", [None, dfx.Tsit5()], ids=["ours", "Tsit5"])
def test_a_pulse_that_starts_with_a_dose(solver):
    pulse = lambda t, y, p: jnp.where((t >= p[0]) & (t < p[0] + p[1]), 50, 0) - y

    def end(p):
        options = dict(events=Dose(0, p[0], 1), solver=solver)
        return nsfd.simulate(dfx.ODETerm(pulse), [9.0], 0.0, p, **options).ys[0]

    exact = lambda p: jnp.exp(p[0] - 9) * (1 + 50 * jnp.expm1(p[1]))
    p = np.array([7, 0.01])
    assert_allclose(jax.jacfwd(end)(p), jax.grad(exact)(p), rtol=1e-5)


def run(*events):
    return nsfd.simulate(DECAY, TS, {}, dict(k=1), events=events)


@pytest.mark.parametrize(
    "call, error, words",
    [
        (lambda: run(Dose("a", 1, 1)), ValueError, "'a' is not one.*nearest is 'A'"),
        (lambda: run(Dose("k", 1, 1)), ValueError, "To change a parameter"),
        (lambda: Dose("A", [1, 2], [1, 2, 3]), ValueError, "2 times"),
        (lambda: Dose("A", [[1], [2]], 1), ValueError, "vmap"),
        (lambda: Dose("A", "noon", 1), TypeError, "`times` must be a real"),
        (lambda: Dose([1, 2], "A", 1), TypeError, "name or the index"),
        (lambda: run(Dose("A", [1], [[1, 2]])), ValueError, r"has shape \(\)"),
        (lambda: At(1, lambda y: y), TypeError, r"update\(t, y, args\)"),
        (lambda: run(At(1, lambda *_: dict(A=1))), ValueError, "whole new state"),
        (lambda: run(When(lambda *_: TS, lambda t, y, _: y)), ValueError, "one number"),
        (lambda: run(dfx.Event(lambda *_: 1)), TypeError, "`Dose`, `At` and `When`"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()
