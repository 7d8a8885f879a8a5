"""`simulate` on models that have no events."""

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..helpers import reference, same, succeeded

matplotlib.use("agg")
slow = pytest.mark.slow

CHAIN = nsfd.ReactionNetwork("first: A -> B, k \n B -> 0, 2 * k \n share := A / B")
TS = np.linspace(0, 4, 5)


def chain(k, start=1.0, **options):
    return nsfd.simulate(CHAIN, TS, dict(A=start), dict(k=k), **options)


def exact_b(k, t=2.0):
    return jnp.exp(-k * t) - jnp.exp(-2 * k * t)


def test_values_by_name():
    sol = chain(0.5)
    a, b = np.exp(-0.5 * TS), exact_b(0.5, TS)
    assert type(sol.ys) is dict and sol.explain() == "" and sol.stats["num_steps"] > 0
    assert_allclose([sol["A"], sol.ys["B"], sol["first"]], [a, b, a / 2], rtol=1e-6)
    assert_allclose(sol["share"][1:], (a / b)[1:], rtol=1e-6)
    assert_allclose(sol["k"], [0.5] * 5)
    with pytest.raises(KeyError, match="'shrae'.*nearest is 'share'"):
        sol["shrae"]


def test_other_ways_of_asking_for_a_value_are_explained():
    sol = chain(0.5)
    assert "share" in sol and "k" in sol and "C" not in sol
    for name, words in ("[A]", "nearest is 'A'"), ("time", "in `.ts`"), (0, "as 'A'"):
        with pytest.raises(KeyError, match=words):
            sol[name]
    with pytest.raises(TypeError, match="read by name"):
        list(sol)


def test_a_frame_and_a_plot():
    sol = chain(0.5)
    frame = sol.to_dataframe()
    assert list(frame) == ["A", "B", "share"] and list(frame.index) == list(TS)
    assert_allclose(frame["B"], exact_b(0.5, TS), rtol=1e-6)
    line = sol.plot("B").get_lines()[0]
    assert line.get_label() == "B"
    assert_allclose(line.get_xydata(), np.c_[TS, exact_b(0.5, TS)], rtol=1e-6)


@slow
def test_both_modes_need_no_option():
    # `share` is infinite at the start, which must not reach the gradient of `B`.
    b = lambda k: chain(k)["B"][2]
    expected = jax.grad(exact_b)(0.3)
    assert_allclose([jax.grad(b)(0.3), jax.jacfwd(b)(0.3)], expected, rtol=1e-5)


@slow
def test_second_derivatives():
    b = lambda k: chain(k)["B"][2] ** 2
    expected = jax.hessian(lambda k: exact_b(k) ** 2)(0.3)
    assert_allclose(jax.hessian(b)(0.3), expected, rtol=1e-4)
    assert_allclose(jax.jacfwd(jax.jacfwd(b))(0.3), expected, rtol=1e-4)


@slow
def test_a_batch_that_shares_a_parameter_outlives_a_failed_member():
    def loss(k):
        sol = jax.vmap(lambda a: chain(k, a, throw=False))(jnp.array([1, -1, 2.0]))
        ok = sol.result == dfx.RESULTS.successful
        return jnp.sum(jnp.where(ok, sol["first"][:, 2], 0)), sol

    gradient, sol = jax.jit(jax.grad(loss, has_aux=True))(0.3)
    assert_allclose(gradient, 3 * (1 - 0.6) * np.exp(-0.6), rtol=1e-5)
    assert sol.explain().startswith("Member [1] of the batch: ")
    assert sol.to_dataframe("A").shape == (15, 1) and len(sol.plot().get_lines()) == 6


@slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_field_may_close_over_a_parameter_and_times_have_derivatives(mode, float32):
    def end(p):
        term = dfx.ODETerm(lambda t, y, _: {"x": -p[0] * t * y["x"], "v": y["v"]})
        y0 = {"x": 1, "v": jnp.zeros(2)}
        return nsfd.simulate(term, p[2:], y0, t0=p[1], rtol=1e-6)["x"][0]

    exact = lambda p: jnp.exp(-p[0] * (p[2] ** 2 - p[1] ** 2) / 2)
    p = jnp.array([0.7, 0.5, 2.0])
    assert_allclose(mode(end)(p), jax.grad(exact)(p), rtol=1e-3)


@slow
@pytest.mark.every_case
def test_a_stiff_model_in_any_units():
    """Robertson's, with a unit for time and another for each species."""

    def field(t, y, units):
        a, b, c = y / units[1:]
        slow, back, fast = 0.04 * a, 1e4 * b * c, 3e7 * b**2
        return jnp.array([back - slow, slow - back - fast, fast]) * units[1:] / units[0]

    ts, y0 = np.logspace(-3, 7, 6), np.array([1.0, 0, 0])
    term = nsfd.MassActionTerm(field)
    exact = reference(field, ts, y0, np.ones(4), atol=1e-20)
    for powers in [0, 0, 0, 0], [-9, -15, -15, -15], [9, 23, 23, 23], [0, 20, -3, 3]:
        units = 10.0 ** np.array(powers)
        sol = nsfd.simulate(term, ts * units[0], y0 * units[1:], units)
        assert_allclose(sol.ys / units[1:], exact, rtol=1e-5)
        assert_allclose(sol["y[1]"], sol[1])
        assert sol.stats["num_steps"] < 1000


@slow
def test_a_model_that_shows_no_size_until_an_infusion_starts():
    network = nsfd.ReactionNetwork("-> A; rate * (t > 1) \n A -> B, 1")
    sol = nsfd.simulate(network, [3.0], {}, dict(rate=1e-15))
    assert_allclose(sol["B"], 1e-15 * (1 + np.exp(-2)), rtol=1e-6)


@slow
def test_a_field_with_no_jacobian_gets_an_explicit_solver():
    term = dfx.ODETerm(lambda t, y, k: -k * same(y))
    end = lambda k: nsfd.simulate(term, [2.0], 1.0, k).ys[0]
    assert_allclose(jax.value_and_grad(end)(0.5), [1 / np.e, -2 / np.e], rtol=1e-5)


@slow
def test_a_field_may_call_a_library():
    # None of these can be compiled into one function with the rest of the loop.
    def decay(t, y, k):
        y = jnp.fft.irfft(jnp.fft.rfft(jnp.sort(y)), 4)
        return -jnp.linalg.solve(jnp.eye(4) / k, y)

    y0 = np.arange(1.0, 5)
    end = lambda k: nsfd.simulate(dfx.ODETerm(decay), [2.0], y0, k).ys[0]
    exact = y0 / np.e
    assert_allclose(jax.jvp(end, (0.5,), (1.0,)), [exact, -2 * exact], rtol=1e-5)


@slow
def test_a_threshold_is_found_for_a_solver_of_diffrax():
    term = dfx.ODETerm(lambda t, y, limit: jnp.where(y < limit, 2.0, 1.0))
    end = lambda limit, solver: nsfd.simulate(term, [1], 0, limit, solver=solver).ys[0]
    found = jax.jit(jax.value_and_grad(lambda limit: end(limit, dfx.Heun())))(1.0)
    assert_allclose(found, [1.5, 0.5], rtol=1e-9)


@slow
@pytest.mark.parametrize(
    "solver", [dfx.KenCarp4(), dfx.LeapfrogMidpoint(), dfx.HalfSolver(nsfd.Rodas5P())]
)
def test_solvers_that_split_remember_or_wrap(solver):
    supply = dfx.ODETerm(lambda t, y, k: jnp.where(t < k, 1.0, 0) + 0 * y)
    term = dfx.MultiTerm(supply, dfx.ODETerm(lambda t, y, k: -k * y))
    options = dict(solver=solver, dt0=1e-3)
    end = lambda k: nsfd.simulate(term, [1.0], 0.0, k, **options).ys[0]
    exact = lambda k: (1 - jnp.exp(-k * k)) / k * jnp.exp(-k * (1 - k))
    ours, right = (jax.jit(jax.value_and_grad(f))(0.6) for f in (end, exact))
    assert_allclose(ours, right, rtol=1e-5)


@slow
def test_a_ready_model():
    model = nsfd.models.vector_host()
    sol = nsfd.simulate(model, [30.0])
    exact = reference(model.term.vf, [30.0], model.y0, model.args)
    assert_allclose([sol[x] for x in model.species], exact.T, rtol=1e-5)
    assert "Iv" in sol and "E" not in sol


FRAGILE = nsfd.ReactionNetwork("""
    A -> 0; drain
    2 A -> 3 A, growth
    0 -> B; sqrt(edge - t) / gap
""")


@pytest.mark.parametrize(
    "y0, args, words",
    [
        (dict(A=-1), {}, "t = 0: `A` is negative in `y0`"),
        (dict(B=np.nan), {}, "t = 0: `B` is NaN"),
        ({}, dict(growth=-1), "t = 0: the rate `growth` is negative"),
        ({}, dict(gap=0), "t = 0: the rate of change of `B` is NaN"),
        ({}, dict(drain=0.4), "t = 2.5: `A` keeps falling.*signed"),
        ({}, dict(growth=0.4), r"t = 2.5\d*: .*`A`"),
        ({}, dict(edge=1.5), "t = 1.5: .*`B`"),
    ],
)
def test_a_failure_names_its_cause(y0, args, words):
    inputs = dict(A=1, B=0) | y0, dict(drain=0, growth=0, edge=9, gap=1) | args
    with pytest.raises(eqx.EquinoxRuntimeError, match=words) as error:
        nsfd.simulate(FRAGILE, TS, *inputs, max_steps=2000)
    sol = nsfd.simulate(FRAGILE, TS, *inputs, max_steps=2000, throw=False)
    assert not succeeded(sol) and sol.explain() == str(error.value)
    assert np.isinf(sol["A"][-1])


@slow
@pytest.mark.parametrize("solver", [None, nsfd.Guarded(dfx.Tsit5())])
def test_growth_through_a_cap_is_named_where_it_happens(solver):
    """The first state grows faster, but has no cap. The second doubles at log 2."""
    domain = nsfd.Domain([(np.array([0.0, 1.0]), 2.0)])
    term = nsfd.MassActionTerm(lambda t, y, k: k * y, domain)
    inputs = term, [0.5, 1], np.ones(2), np.array([3.0, 1.0])
    sol = nsfd.simulate(*inputs, solver=solver, throw=False)
    assert "t = 0.69314" in sol.explain() and "cap 0" in sol.explain()
    assert "`y[1]` rising" in sol.explain() and sol.stats["num_steps"] < 1000
    assert_allclose(sol.ys[0], np.exp([1.5, 0.5]), rtol=1e-5)


@slow
def test_a_rate_that_loses_its_digits_is_told_how_to_keep_them():
    """While all is tiny, A = k t and B' = A + B."""

    def seeded(k, rate):
        network = nsfd.ReactionNetwork(f"0 -> A; k \n 0 -> B; {rate} \n B -> 2 B, 1")
        return nsfd.simulate(network, [2.0], {}, dict(k=k), max_steps=2000)["B"][0]

    with pytest.raises(eqx.EquinoxRuntimeError, match=r"max_steps.*-expm1\(-x\)"):
        seeded(1e-14, "1 - exp(-A)")
    value, slope = jax.value_and_grad(seeded)(1e-14, "-expm1(-A)")
    assert_allclose([value / 1e-14, slope], np.exp(2) - 3, rtol=1e-5)


@pytest.mark.parametrize("ts", [TS[::-1], TS - 1, TS * np.nan])
def test_times_out_of_order_are_refused(ts):
    with pytest.raises(eqx.EquinoxRuntimeError, match="`ts` must be"):
        nsfd.simulate(CHAIN, ts, dict(A=1), dict(k=1))


@slow
def test_a_failure_is_named_under_jit_and_grad():
    with pytest.raises(Exception, match="the rate `k` is negative"):
        jax.jit(jax.grad(lambda k: chain(k)["A"][1]))(-1.0).block_until_ready()


@pytest.mark.parametrize(
    "call, error, words",
    [
        (lambda: nsfd.simulate("A -> B, k", TS), TypeError, "ReactionNetwork"),
        (lambda: nsfd.simulate(lambda t, y, _: y, TS, 1), TypeError, "ODETerm"),
        (lambda: nsfd.simulate(CHAIN, TS), ValueError, "Pass `y0`"),
        (lambda: nsfd.simulate(CHAIN, 4.0, {}), ValueError, "list of times"),
        (lambda: nsfd.simulate(CHAIN, TS, {}), ValueError, "no value for.*'k'"),
        (lambda: nsfd.simulate(CHAIN, TS, dict(a=1)), ValueError, "nearest is 'A'"),
        (lambda: nsfd.simulate(CHAIN, TS, dict(k=1)), ValueError, "Set it in `args`"),
        (lambda: nsfd.simulate(CHAIN, TS, [1, 0]), TypeError, "must be a dict"),
        (lambda: chain(1, solver=dfx.Tsit5), TypeError, "must be a solver"),
        (lambda: chain(1, solver=dfx.Euler()), ValueError, "needs fixed steps"),
        (lambda: chain(1, rtol=-1), ValueError, "`rtol` must be positive"),
        (lambda: chain(1, dt0=0), ValueError, "`dt0` must be positive"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()
