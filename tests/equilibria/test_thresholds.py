"""The reproduction number, the rate of invasion, and equilibria on a threshold."""

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd
from diffrax_nsfd._readers.networks.infections import new_infections_of

from .models import sirs

slow = pytest.mark.slow
SEIR = nsfd.ReactionNetwork("""
    0 -> S, mu * N
    infection: S + I -> E + I, beta / N
    E -> I, sigma
    I -> R, gamma
    S -> 0, mu \n E -> 0, mu \n I -> 0, mu \n R -> 0, mu
    0 -> E, imported
""")
RATES = dict(beta=0.5, sigma=0.2, gamma=0.1, mu=1 / 25550, N=1e6)


def seir(args, imported=0.0, infected=("E", "I"), **options):
    args = args | dict(imported=imported)
    return nsfd.reproduction_number(
        SEIR, dict(S=1, I=9), args, infected=infected, **options
    )


def seir_exactly(p):
    return p["beta"] * p["sigma"] / (p["sigma"] + p["mu"]) / (p["gamma"] + p["mu"])


def assert_same_with_gradient(ours, exact, point, mode=jax.grad, rtol=1e-8):
    both = lambda f: jax.tree.leaves(
        jax.jit(mode(lambda x: (f(x),) * 2, has_aux=True))(point)
    )
    for found, right in zip(both(ours), both(exact), strict=True):
        assert_allclose(found, right, rtol=rtol, atol=rtol * 1e-3)


@slow
@pytest.mark.every_case
def test_seir_with_births():
    assert_same_with_gradient(seir, seir_exactly, RATES)


@slow
def test_the_papers_model_in_forward_mode():
    model = nsfd.models.vector_host()

    def bites(t, y, k):
        return [0, k["p"] * y[0] * y[3], 0, k["q"] * y[2] * y[1], 0]

    def exact(k):
        vectors, hosts = k["Lambda_v"] / k["mu_v"], k["Lambda"] / k["mu"]
        return jnp.sqrt(
            k["p"] * k["q"] * vectors * hosts / k["mu_v"] / (k["mu"] + k["alpha"])
        )

    options = dict(infected=["Iv", "I"], new_infections=bites)
    ours = lambda k: nsfd.reproduction_number(model, args=k, **options)
    assert_same_with_gradient(ours, exact, model.args, jax.jacfwd)


@slow
def test_closed_age_groups_in_float32(float32):
    """With contacts of rank one, the spectral radius is a sum."""
    activity = np.array([3.0, 1, 0.5])
    model = nsfd.models.age_structured_seir(
        np.outer(activity, activity), [1e5, 3e5, 2e5]
    )
    sizes = model.args["sizes"]
    cases = lambda t, y, k: dict(
        E=k["beta"] * y["S"] * (k["contacts"] @ (y["I"] / sizes))
    )

    def ours(p):
        y0, args = dict(S=p[2:] * sizes), dict(beta=p[0], gamma=p[1])
        options = dict(infected=["E", "I"], new_infections=cases)
        return nsfd.reproduction_number(model, y0, args, **options)

    exact = lambda p: p[0] / p[1] * jnp.sum(activity**2 * p[2:])
    assert_same_with_gradient(
        ours, exact, jnp.array([0.04, 0.2, 0.9, 0.5, 0.7]), rtol=1e-4
    )


@slow
def test_each_member_of_a_batch_fails_alone_and_second_derivatives():
    def total(beta):
        each = lambda x: seir(RATES | dict(beta=beta**2), x, throw=False)
        numbers = jax.vmap(each)(jnp.array([0.0, 1e-3, np.nan]))
        return jnp.nansum(numbers), numbers

    second, numbers = jax.jit(jax.hessian(total, has_aux=True))(1.0)
    exact = seir_exactly(RATES | dict(beta=1))
    assert_allclose([second, *numbers], [2 * exact, exact, np.nan, np.nan])


@slow
def test_failures_name_their_cause():
    with pytest.raises(eqx.EquinoxRuntimeError, match="`E` does not stay empty"):
        seir(RATES, 1e-3)
    with pytest.raises(eqx.EquinoxRuntimeError, match="would not die out"):
        seir(RATES, new_infections=lambda t, y, k: dict(E=0.01 * y["I"]))
    with pytest.raises(Exception, match="`E` are negative, or are more"):
        jax.jit(lambda k: seir(k, new_infections=lambda t, y, k: dict(E=y["I"])))(RATES)


def test_bad_input_is_named():
    for error, words, options in [
        (KeyError, "nearest is 'I'", dict(infected=["E", "i"])),
        (ValueError, "is empty", dict(infected=[])),
        (ValueError, "2 booleans", dict(infected=[True, False])),
    ]:
        with pytest.raises(error, match=words):
            seir(RATES, **options)
    with pytest.raises(ValueError, match="Pass `new_infections"):
        nsfd.reproduction_number(dfx.ODETerm(lambda t, y, _: -y), 1.0, infected=[0])
    with pytest.raises(ValueError, match="nearest is 'infection'"):
        new_infections_of(SEIR._system, "EI", ["infections"])


@pytest.mark.parametrize(
    "text, labels, gains",
    [
        ("S + I -> E + I, 2 \n E -> I, 3", None, dict(E=2)),
        ("S + E -> I + E, 2 \n I -> I + E, 3", None, dict(I=2)),
        ("S + E -> I, 2 \n I -> I + E, 3 \n I -> 2 I, 5", None, dict(I=7)),
        ("S -> 0; 2 * S * I \n 0 -> E; 2 * S * I \n 0 -> I; 3 * E", None, dict(E=2)),
        ("I -> I + E, 2 \n E -> I, 3 \n S -> 0, 1", None, dict(E=2)),
        ("S + I -> E + I, 2 \n shed: I -> I + E, 3", ["shed"], dict(E=3)),
        (
            "S = 1; E = 0; I = 0; S' = -2*S*I; E' = 2*S*I - 3*E; I' = 3*E - I",
            None,
            dict(E=2),
        ),
    ],
    ids=["SEI", "shedding", "births", "apart", "no S", "a label", "rate rules"],
)
def test_which_flows_are_new_infections(text, labels, gains):
    model = nsfd.read_antimony(text) if "'" in text else nsfd.ReactionNetwork(text)
    ones = dict.fromkeys("EIS", 1.0)
    found = new_infections_of(model._system, "EI", labels)(0.0, ones, {})
    assert found == dict.fromkeys("EIS", 0) | gains


@pytest.mark.slow
@pytest.mark.every_case
def test_the_invasion_rate_on_both_sides_of_a_closed_epidemics_threshold():
    for beta, waning in (0.1, 0), (0.9, 0), (0.1, 0.01), (0.2, 0):
        steady = sirs(np.array([beta, 0.2, waning, 1, 0]))
        assert_allclose(steady.invasion_rate, beta - 0.2, atol=1e-15)
    assert sirs(np.array([0.9, 0.2, 0.1, 1, 0.1])).invasion_rate == -np.inf


@slow
def test_the_gradient_of_the_invasion_rate():
    def ours(p):
        return nsfd.steady_state(SEIR, dict(S=1), p | dict(imported=0.0)).invasion_rate

    def exact(p):
        root = jnp.sqrt((p["sigma"] - p["gamma"]) ** 2 + 4 * p["sigma"] * p["beta"])
        return (root - p["sigma"] - p["gamma"]) / 2 - p["mu"]

    assert_same_with_gradient(ours, exact, RATES)


@slow
@pytest.mark.every_case
@pytest.mark.optimised
@pytest.mark.parametrize("seed", [1e-3, 1e-10, 1e-12, 1e-14, 1e-17])
def test_a_sweep_that_lands_on_the_threshold(seed):
    """All but a trace of the seed dies out, as a power of time."""
    steady = sirs(np.array([1, 1, 0.01, 1, seed]))
    assert_allclose(steady["I"], seed / 101, rtol=1e-6, atol=1e-16)
    assert steady.stats["num_steps"] < 2000


@slow
def test_a_sweep_that_lands_on_the_threshold_in_float32(float32):
    for seed in 1e-2, 1e-3, 1e-5:
        steady = sirs(jnp.array([1, 1, 0.01, 1 - seed, seed]))
        assert_allclose([steady["S"], steady["I"]], [1, 0], atol=1e-4)


@slow
def test_a_counter_of_what_dies_out_as_a_power_of_time():
    """It grows by `c` for each factor of e in time, which must be tiny."""
    network = nsfd.ReactionNetwork("2 A -> 0, 0.5 \n A -> A + C, c")
    find = lambda c: nsfd.steady_state(network, dict(A=1, C=1), dict(c=c), throw=False)
    assert_allclose([find(1e-7)[x] for x in "AC"], [0, 1], rtol=1e-5)
    assert "`C` has not come to rest" in find(1e-2).explain()
