"""Reactions whose rates are formulas."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import diffrax_nsfd as nsfd
from diffrax_nsfd._problem.problem import flatten_problem
from diffrax_nsfd._program.operations import equations

from ..helpers import each_solver, finite_differences, pid, solve
from ..precision import precision

Network = nsfd.ReactionNetwork
UPTAKE = Network("uptake: S -> P; Vmax * S / (Km + S)")


def rates(text, y, t=0.0, /, **args):
    return {k: float(x) for k, x in Network(text).term.vf(t, y, args).items()}


def caps(text, y0, **args):
    """Each cap that has an effect, as its weights and its bound."""
    region = flatten_problem(Network(text).term, 0.0, y0, args).region
    pairs = zip(region.weights.tolist(), region.bounds.tolist(), strict=True)
    return [cap for cap in pairs if cap[1] < np.inf]


@each_solver
def test_michaelis_menten_has_its_closed_form(solver):
    ts, args = np.linspace(0, 4, 9), dict(Vmax=1.5, Km=0.8)
    options = dict(ts=ts, stepsize_controller=pid(1e-8, 1e-10))
    ys = solve(UPTAKE.term, 0, 4, 0.1, UPTAKE.state(S=3), args, solver, **options).ys
    S = 0.8 * lambertw(3 / 0.8 * np.exp((3 - 1.5 * ts) / 0.8)).real
    assert_allclose(ys["S"], S, rtol=2e-5)
    assert_allclose(ys["S"] + ys["P"], 3, rtol=1e-14)
    assert_allclose(UPTAKE.values(ts, ys, args)["uptake"], 1.5 * S / (0.8 + S), 2e-5)


def test_constants_whole_rates_definitions_and_fractions():
    text = """
        infection: S + I -> 2 I; beta * S * I / N
        I -> 0.25 D + 3/4 R, 1 / (days + 1)
        N := S + I + R
        J: R <-> S, 2 * w, w^2
        0.5 D -> 0; J
    """
    y, args = dict(S=6.0, I=3.0, R=1.0, D=0.0), dict(beta=2, days=3, w=0.5)
    expected = dict(S=-3.6 - 0.5, I=3.6 - 0.75, R=0.5625 + 0.5, D=0.1875 + 0.25)
    assert rates(text, y, **args) == pytest.approx(expected)
    network = Network(text)
    assert network.rates == ("beta", "days", "w") and Network(str(network)) == network
    assert network != Network(text.replace("S + I + R", "S + I"))
    assert network.values(0, y, args)["N"] == 10


def test_time_and_pi_give_way_to_names_of_the_network():
    assert rates("0 -> A; t + time + pi", dict(A=0), 2.0)["A"] == 4 + np.pi
    assert rates("0 -> A, t\n0 -> A, 2 * t * time", dict(A=0), 2.0, t=10)["A"] == 50
    assert rates("0 -> t; t + pi\n0 -> t, pi", dict(t=5), 2.0, pi=1)["t"] == 7
    assert rates("sus + inf -> 2 inf; sus * inf", dict(sus=2, inf=3))["inf"] == 6
    with pytest.raises(ValueError, match="read `pi` as 3.14.*rename"):
        rates("0 -> A; pi * A", dict(A=1), pi=0.1)
    with pytest.raises(ValueError, match="'N', but the reaction text defines it"):
        rates("0 -> A, N\nN := 2", dict(A=1), N=3)


@pytest.mark.parametrize(
    "law, quadratic",
    [
        ("S * I * beta / N", True),
        ("N * (beta * I^2 - S / N)", True),
        ("force * S\nforce := beta * (I + S) / N", True),
        ("S * where(t < 1, beta * I, pow(S, 1.0))", True),
        ("S * I / (S + I)", False),
        ("S^2 * I", False),
        ("S^beta", False),
        ("where(S > 1, S, I)", False),
    ],
)
def test_mass_action_is_recognised(law, quadratic):
    term, y = Network(f"S + I -> 2 I; {law}").term, dict(S=1.0, I=2.0)
    field = flatten_problem(term, 0.0, y, dict(beta=np.array(0.5), N=3.0)).field
    assert isinstance(term, nsfd.MassActionTerm) == field.quadratic == quadratic


def test_written_out_mass_action_has_the_same_safe_step():
    y0, args = dict(S=900.0, I=100.0), dict(beta=0.3, N=1000.0, mu=0.01)
    comma = "0 -> S, mu * N\nS + I -> 2 I, beta / N\nS -> 0, mu\nI -> 0, 3 * mu"
    whole = "0 -> S; mu*N\nS -> I; I/N*S*beta\nS -> 0; S*mu\nI -> 0; 3*(I*mu)"
    for text in comma, whole:
        assert caps(text, y0, **args) == [([1, 1], pytest.approx(1000))]
    bounds = [nsfd.max_step_size(Network(x).term, y0, args) for x in (comma, whole)]
    assert_allclose(bounds, 2 / (0.3 - 0.01))


@pytest.mark.parametrize(
    "law, k, bounded",
    [
        ("k * A / (1 + A^2)", 1.0, True),
        ("k * A / (1 + A^2)", -1.0, False),
        ("k * A * exp(-t) * max(0, 1 - A)", 1.0, True),
        ("A * (1 - k)", 0.5, True),
        ("A * (1 - k)", 1.5, False),
        ("A * k", jnp.cos, False),
        ("A * (A - k)", 1.0, False),
        ("A * sin(t)", 1.0, False),
        ("A * t", 1.0, False),
        ("A * log(A)", 1.0, False),
        ("-A", 1.0, False),
    ],
)
def test_a_total_is_capped_only_if_its_law_cannot_run_backwards(law, k, bounded):
    found = caps(f"A -> 0; {law}\nB -> C; {law}", dict(A=2.0, B=1.0, C=4.0), k=k)
    assert found == [([1, 0, 0], 2)] * bounded + [([0, 1, 1], 5)]


def test_a_law_that_runs_backwards_is_followed():
    term = Network("A -> 0; k * (A - level)").term
    sol = solve(term, 0, 2, 0.01, dict(A=1.0), dict(k=1.0, level=5.0))
    assert_allclose(sol.ys["A"], 5 - 4 * np.exp(-2), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.every_case
def test_a_constant_is_checked_as_a_whole():
    term = Network("A -> 0, a - b").term
    run = lambda a, b: solve(term, 0, 1, 0.01, dict(A=1.0), dict(a=a, b=b)).ys["A"]
    assert_allclose(run(np.array(-1.0), np.array(-2.0)), np.exp(-1), rtol=1e-4)
    with pytest.raises(Exception, match="rate `a - b` is negative"):
        run(np.array(1.0), np.array(2.0))


def test_a_branch_that_is_not_taken_leaves_the_gradient_alone():
    text = (
        "0 -> A; piecewise(k * sqrt(t - s) * log(A), t > s, 1 / (k - 2), A > 9, k * A)"
    )
    f = lambda x: Network(text).term.vf(1.0, dict(A=x[0]), dict(k=x[1], s=x[2]))["A"]
    assert_allclose(jax.grad(f)(np.array([0.0, 2, 5])), [2, 0, 0])


def ring(count):
    """Laws of several shapes, through definitions and a long sum."""
    lines = [f"total := {' + '.join(f'X{i}' for i in range(count))}"]
    for i in range(count):
        here, there = f"X{i}", f"X{(i + 1) % count}"
        lines += [
            f"drive{i} := k{i} * (1 + sin(t + {i}) / 2) / (1 + total)",
            f"{here} -> {there}; drive{i} * {here}^n / (K^n + {here}^n)",
            f"{here} -> 0; where(t > {i / count}, k{i} * {here} * {there}, {here} / K)",
        ]
    return Network("\n".join(lines))


def ring_by_hand(t, x, k, n=1.5, K=0.7):
    i = np.arange(len(x))
    moved = k * (1 + jnp.sin(t + i) / 2) / (1 + x.sum()) * x**n / (K**n + x**n)
    lost = jnp.where(t > i / len(x), k * x * jnp.roll(x, -1), x / K)
    return jnp.roll(moved, 1) - moved - lost


def ring_field(network, t, x, k):
    args = {f"k{i}": rate for i, rate in enumerate(k)} | dict(n=1.5, K=0.7)
    y = network.state({f"X{i}": amount for i, amount in enumerate(x)})
    f = network.term.vf(t, y, args)
    return jnp.stack([f[f"X{i}"] for i in range(len(x))])


@pytest.mark.parametrize("count", [3, 40])
def test_laws_written_out_or_grouped_are_the_same_field(count):
    network, inputs = ring(count), np.random.default_rng(0).random((2, count))
    ours = lambda *xs: ring_field(network, 0.45, *xs)
    theirs = lambda *xs: ring_by_hand(0.45, *xs)
    pulled = lambda f: jax.jit(lambda xs: jax.vjp(f, *xs)[1](xs[0]))(inputs)
    assert_allclose(jax.jit(ours)(*inputs), theirs(*inputs), rtol=1e-12)
    assert_allclose(pulled(ours), pulled(theirs), rtol=1e-10)


def test_the_program_does_not_grow_with_the_reactions():
    def length(count):
        network = ring(count)
        args = dict.fromkeys(network.rates, np.float64(0.5))
        return flatten_problem(
            network.term, 0.0, network.state(), args
        ).field.structure.length

    assert length(40) == length(160)


MANY_SHAPES = [
    f"X{i:02} -> ; k{i} * X{i:02}^{i + 1} / (K + X{i:02})" for i in range(64)
]
ARGS_OF_SHAPES = {f"k{i}": np.float64(2) for i in range(64)} | dict(K=np.float64(3))


@pytest.mark.slow
def test_many_shapes_of_law_share_their_gathers_and_their_constants():
    """Each of either would take time to compile."""
    network, y = Network("\n".join(MANY_SHAPES)), np.linspace(0.9, 1.1, 64)

    def rate(K):
        args = ARGS_OF_SHAPES | dict(K=K)
        field = flatten_problem(network.term, 0.0, network.state(), args).field
        program = jax.make_jaxpr(f := field.for_many_calls())(0.0, y)
        primitives = [eqn.primitive.name for eqn in equations(program.jaxpr)]
        assert len(program.consts) < 8 and primitives.count("gather") < 8
        return f(0.0, y)

    exact = -2 * y ** np.arange(1, 65) / (3 + y)
    assert_allclose(jax.jvp(rate, (3.0,), (1.0,)), [exact, -exact / (3 + y)], 1e-13)


def test_a_threshold_is_read_without_the_rest_of_a_large_field():
    lines = ["load := X00 + X01", "-> X00; 1 if load > 2 else 0", *MANY_SHAPES]
    network = Network("\n".join(lines))
    problem = flatten_problem(network.term, 0.0, network.state(), ARGS_OF_SHAPES)
    levels = problem.with_switches().field.modes.switches.levels.program.jaxpr
    assert "integer_pow" not in {eqn.primitive.name for eqn in equations(levels)}


@pytest.mark.slow
def test_the_jacobian_for_a_species_in_many_reactions():
    lines = (f"S{i} + E -> C{i}; k * t * E * S{i}^1.5 - sqrt(C{i})" for i in range(40))
    network, args = Network("\n".join(lines)), dict(k=np.float64(2))
    y0 = network.state({f"S{i}": i / 40 for i in range(40)}, E=3.0, C7=0.5)
    field, _, t, y = flatten_problem(network.term, 0.3, y0, args)
    entries = field.jacobian_entries(t, y)(*np.indices((81, 81)).reshape(2, -1))
    assert_allclose(entries, jax.jacfwd(field.f, argnums=1)(t, y).ravel(), atol=1e-13)


def test_many_small_totals_are_all_found():
    steps = (
        f"S{i} + E{i} <-> C{i}, a, b\nC{i} -> E{i} + S{i + 1}, c" for i in range(40)
    )
    found = Network("\n".join(steps)).term.domain.caps
    members = [{name for name, w in weights.items() if w} for weights, _ in found]
    assert sorted(map(len, members)) == [2] * 40 + [81]
    assert all({f"E{i}", f"C{i}"} in members for i in range(40))


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
def test_gradients_reach_a_dose_and_the_time_of_its_end(x64):
    network = Network("0 -> A; dose / stop if t < stop else 0\nA -> 0, k")

    def left(x):
        args = dict(zip(network.rates, x, strict=True))
        controller = dfx.ClipStepSizeController(
            pid(1e-6, 1e-8), jump_ts=network.jump_times(args)
        )
        options = dict(solver=nsfd.Rodas5P(), stepsize_controller=controller)
        return solve(network.term, 0, 4, 0.1, dict(A=0.0), args, **options).ys["A"][0]

    exact = lambda x: x[0] / x[1] / x[2] * np.expm1(x[2] * x[1]) * np.exp(-4 * x[2])
    xs = np.array([[5, 0.01, 0.3], [2, 1.3, 0.6]])
    with precision(x64):
        values, gradients = jax.jit(jax.vmap(jax.value_and_grad(left)))(xs)
    assert_allclose(values, exact(xs.T), rtol=1e-4)
    assert_allclose(gradients[1], finite_differences(exact, xs[1]), rtol=1e-3)


@pytest.mark.parametrize(
    "law, V, K, S, rate, elasticity",
    [
        ("V * (S^3 / (K^3 + S^3))", 1e-11, 1e-10, 1e-10, 5e-12, 1.5),
        ("S^3 / (K^3 + S^3) * V", 1e-11, 1e-10, 1e-10, 5e-12, 1.5),
        ("(V * S) * (K * S)", 1e-24, 1e-24, 1e24, 1, 2),
        ("V * S / K * S / K", 1e3, 6e23, 6e23, 1e3, 2),
    ],
)
@pytest.mark.slow
@pytest.mark.every_case
def test_a_product_is_worked_out_as_written(law, V, K, S, rate, elasticity, float32):
    """Any other grouping underflows. The elasticity is the slope on log scales."""
    network, args = Network(f"S -> P; {law}"), dict(V=jnp.array(V), K=jnp.array(K))
    field, _, t, y = flatten_problem(network.term, 0.0, network.state(S=S), args)
    values, slopes = jax.jvp(lambda y: field.f(t, y), (y,), (y,))
    assert_allclose([values[0], slopes[0]], [rate, rate * elasticity], rtol=1e-5)
