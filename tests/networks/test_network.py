"""From reactions to a term, a domain and a solve."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..helpers import (
    RATES,
    VECTOR_HOST,
    Y0,
    finite_differences,
    flatten,
    reference,
    solve,
)

NETWORK = nsfd.ReactionNetwork("""
    0 -> Sv, Lambda_v
    Sv + I -> Iv + I, p
    Sv -> 0, mu_v
    Iv -> 0, mu_v
    0 -> S, Lambda
    S + Iv -> I + Iv, q
    I -> R, alpha
    R -> S, gamma
    S -> 0, mu
    I -> 0, mu
    R -> 0, mu
""")
START = dict(zip(VECTOR_HOST.species, Y0, strict=True))


def members(domain):
    return [{name: w for name, w in weights.items() if w} for weights, _ in domain.caps]


@pytest.mark.slow
def test_vector_host_as_reactions_is_the_hand_written_model():
    ts = np.linspace(0, 365, 74)
    ours = solve(NETWORK.term, 0, 365, 30, START, RATES, ts=ts).ys
    by_hand = solve(VECTOR_HOST.term, 0, 365, 30, Y0, RATES, ts=ts).ys
    assert_allclose(
        np.transpose([ours[s] for s in VECTOR_HOST.species]), by_hand, 1e-11
    )
    assert members(NETWORK.term.domain) == [dict(Sv=1, Iv=1), dict(S=1, I=1, R=1)]
    # The caps come from the rates, or from `y0` when that is larger.
    for scale in (0.5, 1, 3):
        y0 = {name: scale * value for name, value in START.items()}
        found = nsfd.max_step_size(NETWORK.term, y0, RATES)
        assert_allclose(found, nsfd.max_step_size(VECTOR_HOST.term, scale * Y0, RATES))
        assert (abs(found - 6.676) < 1e-3) == (scale <= 1)


@pytest.mark.slow
def test_gradient_and_batch_through_the_inferred_caps():
    def infected(x):
        args = RATES | {"Lambda": x[0], "q": x[1]}
        return solve(NETWORK.term, 0, 40, 10, START, args).ys["I"][0]

    both = jax.jit(jax.vmap(jax.value_and_grad(infected)))
    xs = np.array([[0.5, 3e-5], [0.9, 6e-5]])
    expected = finite_differences(lambda x: both(np.stack([xs[0], x]))[0][1], xs[1])
    assert_allclose(both(xs)[1][1], expected, rtol=1e-6)


@pytest.mark.parametrize(
    "text, caps",
    [
        ("E + S <-> C, 1, 1\nC -> E + P, 1", [dict(E=1, C=1), dict(S=1, C=1, P=1)]),
        ("2 A <-> B, 1, 1", [dict(A=1, B=2)]),
        ("A -> B, 1\nB -> 0, 1", [dict(A=1, B=1)]),
        ("0 -> A, 1\nA -> B, 1\nB -> 0, 1", [dict(A=2, B=1)]),
        ("0 -> M, 1\nM -> M + P, 1\nM -> 0, 1\nP -> 0, 1", [dict(M=1)]),
        ("X -> 2 X, 1\nX + Y -> 2 Y, 1\nY -> 0, 1", []),
        ("0 -> A, 1", []),
    ],
)
def test_inferred_totals(text, caps):
    assert members(nsfd.ReactionNetwork(text).term.domain) == caps


def test_rates_have_no_combinatorial_factor():
    network = nsfd.ReactionNetwork("2 A + B -> 3 A, k\n2 B -> C, 0.5")
    assert isinstance(network.term, nsfd.NonlocalTerm)
    assert isinstance(NETWORK.term, nsfd.MassActionTerm)
    y0, args = dict(A=2.0, B=3.0, C=0.0), dict(k=0.1)
    assert_allclose(list(network.term.vf(0, y0, args).values()), [1.2, -10.2, 4.5])
    sol = solve(network.term, 0, 1, 0.002, y0, args)
    assert_allclose(
        flatten(sol.ys), reference(network.term.vf, [1], y0, args), rtol=1e-4
    )


def test_a_rate_may_be_a_function_of_time():
    network = nsfd.ReactionNetwork("0 -> A, supply\nA -> 0, 1")
    sol = solve(network.term, 0, 5, 0.01, dict(A=0), dict(supply=lambda t: t))
    assert_allclose(sol.ys["A"], 4 + np.exp(-5), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.every_case
def test_zero_rates_lift_the_cap_and_negative_ones_are_named():
    term = nsfd.ReactionNetwork("0 -> A, births\nA -> 0, deaths").term
    run = lambda b, d: solve(
        term, 0, 5, 1, dict(A=1.0), dict(births=np.float64(b), deaths=np.float64(d))
    )
    assert_allclose(run(2, 0).ys["A"], 11)
    assert_allclose(run(0, 0).ys["A"], 1)
    with pytest.raises(Exception, match="rate `deaths` is negative"):
        run(2, -1)


@pytest.mark.parametrize(
    "y0, args, message",
    [
        (dict(S=1, I=1), dict(beta=1, gamma=1), "no value for the species 'R'"),
        (
            dict(S=1, i=1, R=0),
            dict(beta=1, gamma=1),
            "species 'I'. Is 'i' a misspelling",
        ),
        (dict(S=1, I=1, R=0, RR=0), dict(beta=1, gamma=1), "'RR'.*nearest is 'R'"),
        (dict(S=1, I=1, R=0), dict(beta=1, gama=1), "rate 'gamma'. Is 'gama'"),
        (dict(S=1, I=1, R=0), None, "`args` must be a dict"),
        (np.ones(3), dict(beta=1, gamma=1), "`y0` must be a dict"),
        (dict(S=1, I=1, R=0), dict(beta=np.ones(2), gamma=1), "beta.*one number"),
    ],
)
def test_wrong_keys_are_named(y0, args, message):
    term = nsfd.models.sir().term
    for solver in (nsfd.ReversibleNSFD(), dfx.Tsit5()):
        with pytest.raises((TypeError, ValueError), match=message):
            solve(term, 0, 1, 0.1, y0, args, solver)


@pytest.mark.slow
def test_a_thousand_reactions():
    random, eye = np.random.default_rng(0), np.eye(150)
    left, right = eye[random.integers(150, size=(2, 2, 1000))].sum(axis=1)
    rates = random.uniform(0, 0.1, 1000)
    network = nsfd.ReactionNetwork.from_stoichiometry(left, right, rates)
    x0 = random.uniform(0, 1, 150)
    sol = solve(network.term, 0, 0.5, 0.01, dict(zip(network.species, x0, strict=True)))
    f = lambda t, x, _: (
        (rates * jnp.prod(x ** left.astype(int), axis=1)) @ (right - left)
    )
    [expected] = reference(f, [0.5], x0)
    assert_allclose([sol.ys[name][0] for name in network.species], expected, rtol=1e-4)
