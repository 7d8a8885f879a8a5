"""A switch within an operation that holds a program is found, or refused by name."""

import contextlib

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..helpers import succeeded

slow = pytest.mark.slow


def pulse(t, start):
    """From `start` until 60.1, which adds 1 if it starts at 59.9."""
    return jnp.where((t - (start + 60.1) / 2) ** 2 < ((60.1 - start) / 2) ** 2, 5.0, 0)


def with_jvp(t, start):
    function = jax.custom_jvp(pulse)
    function.defjvp(lambda primals, _: (function(*primals), 0.0))
    return function(t, start)


def with_vjp(t, start):
    function = jax.custom_vjp(pulse)
    function.defvjp(lambda *x: (pulse(*x), None), lambda _, x: (0 * x, 0 * x))
    return function(t, start)


def in_scan(t, start):
    add = lambda total, shift: (total + pulse(t + shift, start), None)
    return lax.scan(add, 0.0, np.array([0.0, 500]))[0]


def in_while(t, start):
    add = lambda now: (now[0] + 1, now[1] + pulse(t + 500 * now[0], start))
    return lax.while_loop(lambda now: now[0] < 2, add, (0, 0.0))[1]


def polynomial(t, start):
    roots = jnp.array([1, -60.1 - start, 60.1 * start])
    return jnp.where(jnp.polyval(roots, t) < 0, 5.0, 0)


FOUND = {
    "checkpoint": lambda t, start: jax.checkpoint(pulse)(t, start),
    "custom_jvp": with_jvp,
    "custom_vjp": with_vjp,
    "custom_vmap": lambda *x: jax.custom_batching.sequential_vmap(pulse)(*x),
    "scan": in_scan,
    "cond": lambda t, start: lax.cond(start > 0, pulse, lambda *_: 0.0, t, start),
    "polyval": polynomial,
    "complex": lambda t, s: 5.0 * (abs((t - (s + 60.1) / 2) * 1j) < (60.1 - s) / 2),
    "copysign": lambda t, s: 2.5 * (jnp.copysign(1, t - s) + jnp.copysign(1, 60.1 - t)),
    "relu": lambda t, s: jax.nn.relu(1 - ((t - 60) / 0.1) ** 2) * 37.5 * (60.1 - s),
}


def added(rate, start, **options):
    term = dfx.ODETerm(lambda t, y, start: rate(t, start) + 0 * y)
    return nsfd.simulate(term, [100.0], 0.0, start, **options).ys[0]


def each_added(names, start):
    """The pulses are far apart, so that finding one does not show the next."""
    rates = lambda t, x: [FOUND[name](t - 5 * i, x) for i, name in enumerate(names)]
    term = dfx.ODETerm(lambda t, y, start: jnp.array(rates(t, start)))
    return nsfd.simulate(term, [200.0], jnp.zeros(len(names)), start).ys[0]


@slow
def test_it_is_found_with_its_movement():
    # JAX has no reverse mode for the first, and no forward mode for the second.
    one_way = ["custom_vmap", "custom_vjp"]
    assert_allclose(each_added(one_way, 59.9), 1, rtol=1e-5)
    twice = lambda x: (
        (each_added([name for name in FOUND if name not in one_way], x),) * 2
    )
    slopes, values = jax.jit(jax.jacrev(twice, has_aux=True))(59.9)
    assert_allclose(values, 1, rtol=1e-5)
    assert_allclose(slopes, -5, rtol=1e-5)


@slow
def test_the_branch_cut_of_an_angle():
    angle = lambda t, start: jnp.arctan2(t - start, -1.0)
    integral = lambda x: np.pi * abs(x) - x * jnp.arctan(x) + jnp.log1p(x * x) / 2
    exact = lambda start: integral(100 - start) - integral(-start)
    found = jax.value_and_grad(lambda start: added(angle, start))(30.0)
    assert_allclose(found, jax.value_and_grad(exact)(30.0), rtol=1e-5)


novel = Primitive("novel")
novel.def_impl(pulse)
novel.def_abstract_eval(lambda t, start: t)
mlir.register_lowering(novel, mlir.lower_fun(pulse, multiple_results=False))
ad.defjvp(novel, None, None)
HIDDEN = {"while": in_while, "novel": lambda t, start: novel.bind(t, start)}


@slow
@pytest.mark.parametrize("name", HIDDEN)
def test_it_is_sampled_and_its_derivative_is_refused(name):
    assert_allclose(added(HIDDEN[name], 59.9), 1, rtol=1e-4)
    for solver in nsfd.Rodas5P(), dfx.Tsit5():
        with pytest.raises(Exception, match=f"a `{name}` operation, at .*test_within"):
            jax.jacfwd(lambda x, solver=solver: added(HIDDEN[name], x, solver=solver))(
                59.9
            )


@slow
def test_a_loop_that_compares_nothing_keeps_its_derivative():
    def field(t, y, k):
        unsolved = lambda x: lax.stop_gradient(abs(x * x - y)) > 1e-14
        return -k * lax.while_loop(unsolved, lambda x: (x + y / x) / 2, y)

    def end(k):
        options = dict(adjoint=dfx.ForwardMode())
        solver = nsfd.Guarded(dfx.Tsit5(), domain=nsfd.Domain())
        return dfx.diffeqsolve(dfx.ODETerm(field), solver, 0, 1, 0.1, 4.0, k, **options)

    found = jax.jvp(lambda k: end(k).ys[0], (1.0,), (1.0,))
    assert_allclose(found, [1.5**2, -1.5], rtol=1e-6)


@slow
def test_a_threshold_under_a_custom_rule_has_no_derivative():
    speed = jax.custom_jvp(lambda y, level: jnp.where(y > level, 3.0, 1.0))
    speed.defjvp(lambda primals, _: (speed(*primals), 0.0))
    term = dfx.ODETerm(lambda t, y, level: speed(y, level))
    end = lambda level: nsfd.simulate(term, [2.0], 1.0, level).ys[0]
    assert_allclose(jax.jvp(end, (2.0,), (1.0,)), [5, np.nan], rtol=1e-6)


STILL = dfx.ODETerm(lambda t, y, _: 0 * y)


@slow
def test_a_condition_that_passes_through_complex_numbers():
    event = nsfd.When(
        lambda t, y, _: -jnp.exp(1j * t).real - 0.5, lambda t, y, _: y + 1
    )
    sol = nsfd.simulate(STILL, [20.0], 1.0, events=event)
    assert_allclose(sol.event_ts[:4], [*(2 * np.pi * (np.arange(3) + 1 / 3)), np.inf])


def test_a_condition_that_cannot_be_seen_at_all():
    due = lambda t, y, _: jax.pure_callback(lambda t: t > 1, jnp.asarray(True), t)
    with pytest.raises(ValueError, match="truth value .* `pure_callback`"):
        nsfd.simulate(STILL, [2.0], 1.0, events=nsfd.When(due, lambda t, y, _: y))


@slow
def test_a_fill_value_does_not_hide_the_time():
    def field(t, y, supply):
        inflow = supply.at[np.array([0, 9])].get(mode="fill", fill_value=5.0)
        return inflow * jnp.array([1.0, jnp.where(t > 1e6, 2.0, 1.0)]) - y

    rest = nsfd.steady_state(dfx.ODETerm(field), jnp.ones(2), jnp.ones(1), throw=False)
    assert not succeeded(rest) and "depends on time" in rest.explain()


@contextlib.contextmanager
def announced(flag):
    if flag not in jax.config.values:
        pytest.skip(f"This JAX has no `{flag}`.")
    before = jax.config.values[flag]
    jax.config.update(flag, True)
    try:
        yield
    finally:
        jax.config.update(flag, before)


@slow
def test_under_the_newer_checkpoints():
    with announced("jax_remat3"):
        found = jax.value_and_grad(lambda x: added(FOUND["checkpoint"], x))(59.9)
    assert_allclose(found, [1, -5], rtol=1e-5)


@slow
def test_under_the_newer_scans():
    starts, rate = jnp.array([59.9, 59.7]), lambda *x: in_scan(*x)
    with announced("jax_scan3"):
        found = jax.vmap(jax.value_and_grad(lambda x: added(rate, x)))(starts)
    assert_allclose(found, [[1, 2], [-5, -5]], rtol=1e-5)


@slow
@pytest.mark.parametrize("flag", ["jax_custom_vjp3", "jax_custom_jvp3"])
def test_under_the_newer_custom_rules(flag):
    with announced(flag):
        assert_allclose(added(with_jvp, 59.9) + added(with_vjp, 59.9), 2, rtol=1e-5)
        same = jax.custom_vjp(lambda x: x)
        same.defvjp(lambda x: (x, None), lambda _, x: (x,))
        sol = nsfd.simulate(dfx.ODETerm(lambda t, y, _: -same(y)), [1.0], 1.0)
    assert_allclose(sol.ys, np.exp(-1), rtol=1e-6)
