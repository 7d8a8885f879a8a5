"""Reactions as people type them."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from diffrax_nsfd import ReactionError, ReactionNetwork

PLAIN = "S + I -> 2 I, beta\nI -> 0, 0.001\n0 -> S, births\nE + X <-> C, kf, kr"


def test_what_is_read():
    network = ReactionNetwork(PLAIN)
    assert network.species == ("S", "I", "E", "X", "C")
    assert network.rates == ("beta", "births", "kf", "kr")
    assert str(network).splitlines()[-2:] == ["E + X -> C, kf", "C -> E + X, kr"]


@pytest.mark.parametrize(
    "old, new",
    [
        ("S + I ->", "\ufeffS+I->"),
        ("\n", "\r\n"),
        ("\n", "\r"),
        ("\n", "  # a comment, with -> in it\n\n \t\n"),
        (" ", "\t"),
        (" ", "\u00a0"),
        (" ", "\u200b "),
        ("2 I", "2I"),
        ("2 I", "2*I"),
        ("2 I", "2 × I"),
        ("2 I", "I + I"),
        (" -> ", " → "),
        (" -> ", " --> "),
        (" -> ", " –> "),
        ("<->", "⇌"),
        ("<->", "<=>"),
        ("<->", "<-->"),
        ("0 -> S", "∅ -> S"),
        ("0 -> S", "-> S"),
        ("-> 0,", "->,"),
        ("0.001", "1e-3"),
        ("0.001", "1E−3"),
        ("0.001", ".001"),
        ("2 I", "2.0 I"),
        ("2 I", "1/2 I + 15e-1 I"),
        ("beta", "(beta);"),
    ],
)
def test_other_spellings_give_the_same_network(old, new):
    assert old in PLAIN
    assert ReactionNetwork(PLAIN.replace(old, new)) == ReactionNetwork(PLAIN)


def test_names_in_any_script_are_kept_as_typed():
    network = ReactionNetwork("2H₂ + O₂ -> 2 H₂O, β\nIκB -> 2E1, µ_1")
    assert network.species == ("H₂", "O₂", "H₂O", "IκB", "E1")
    assert network.rates == ("β", "µ_1")


@pytest.mark.parametrize(
    "line, cause",
    [
        ("A -> B, 0,5", "decimal comma"),
        ("A <-> B, 0,5", "decimal comma"),
        ("A -> B", "rate is missing"),
        ("A -> B,", "rate is missing"),
        ("A <-> B, k", "rate is missing"),
        ("A -> B, k1, k2", "too many rates"),
        ("A -> B k", "not a species"),
        ("A -> B;", "rate is missing"),
        ("A -> 0,5 B; k", "both a comma and a semicolon"),
        ("A <-> B, k * 0,5", "decimal comma"),
        ("A -> B, k * Y", "depends on the species 'Y'.*C, k`.*C; k"),
        ("A -> B, k / N\nN := 2 * Y", "depends on the species 'Y'"),
        ("N := M + 1\nM := 2 * N", "circle"),
        ("X := 1", "already the name of a species"),
        ("X: A -> B, 1", "already the name of a species"),
        ("N := ", "formula is missing"),
        ("k = 0.5", "`:=`.*`args`"),
        ("$A -> B; k", "held fixed"),
        ("A -> 1/0 B, k", "divides by zero"),
        ("A -> B, X", "both a species and a rate"),
        ("ok -> B, 1", "both a species and a rate"),
        ("A -> B, -1", "negative"),
        ("A -> B, 1e999", "not finite"),
        ("A -> B, 1e-999", "too small"),
        ("A -> B, nan", "not a rate"),
        ("A -> B, __import__('os').getcwd()", "not a rate"),
        ("A = B, k", "0 arrows"),
        ("A <- B, k", "0 arrows"),
        ("A -> B -> C, k", "2 arrows"),
        ("A + -> B, k", "no species beside it"),
        ("A, B -> C, k", "comma comes before"),
        ("1.5 A -> B, k", "whole number"),
        ("0 A -> B, k", "is zero"),
        ("0 -> 0, k", "both sides are empty"),
        ("A -> 1001 B, k", "limit for a coefficient"),
        ("A -> " + "9" * 5000 + " B, k", "limit for a coefficient"),
        ("65 A -> B, k", "64 reactants"),
        ("A" * 10_001, "characters a line"),
        ("µ -> μ, k", "look alike"),
    ],
    ids=lambda text: text[:20],
)
def test_errors_name_the_line_and_the_cause(line, cause):
    with pytest.raises(ReactionError, match=f"line 3.*{cause}") as error:
        ReactionNetwork(f"X -> Y, ok\n\n{line}")
    assert error.value.line == 3 and len(str(error.value)) < 400


@pytest.mark.parametrize(
    "text, cause",
    [
        ("# nothing", "no reactions"),
        (" " * 5_000_001, "characters of text"),
        ("A -> B, k\n" * 50_001, "50,000 reactions"),
        ("".join(f"A{i} -> 0, k\n" for i in range(5001)), "5,000 species"),
    ],
    ids=range(4),
)
def test_limits_on_size(text, cause):
    with pytest.raises(ReactionError, match=cause):
        ReactionNetwork(text)


def test_text_of_the_first_format_keeps_its_meaning():
    network = ReactionNetwork(
        "2E1 + 1e+3 B -> exp, t\nif <-> not, time,5\n0 -> inf, pi\ninf <-> 0, 0.1,5"
    )
    assert network.rates == ("t", "time", "pi")
    assert str(network).splitlines() == [
        "2 E1 + e + 3 B -> exp, t",
        "if -> not, time",
        "not -> if, 5.0",
        "0 -> inf, pi",
        "inf -> 0, 0.1",
        "0 -> inf, 5.0",
    ]


def random_network(seed):
    random = np.random.default_rng(seed)
    species = ["A", "e1", "E", "β_2", "O₂", "_x"]
    left, right = random.integers(0, 4, (2, 8, 6)) * (random.random((2, 8, 6)) < 0.3)
    right[np.arange(8), np.arange(8) % 6] += 1
    rates = [f"k{i}" if i % 2 else 10 ** random.uniform(-30, 30) for i in range(8)]
    return ReactionNetwork.from_stoichiometry(left, right, rates, species)


@given(seed=st.integers(0, 2**32))
def test_printing_and_parsing_round_trip(seed):
    network = random_network(seed)
    assert ReactionNetwork(str(network)) == network != random_network(seed + 1)


edits = st.tuples(
    st.floats(0, 1),
    st.integers(0, 4),
    st.text("0123456789eE+-<>=,.*#:;/( \n\tA∅⇌²٣", max_size=4) | st.text(max_size=3),
)


@settings(max_examples=1500)
@given(seed=st.integers(0, 9), edits=st.lists(edits, min_size=1, max_size=3))
def test_mangled_text_raises_only_our_error(seed, edits):
    text = str(random_network(seed))
    for position, removed, inserted in edits:
        at = int(position * len(text))
        text = text[:at] + inserted + text[at + removed :]
    try:
        network = ReactionNetwork(text)
    except ReactionError as error:
        assert f"line {error.line}" in str(error)
    else:
        assert ReactionNetwork(str(network)) == network


@pytest.mark.parametrize(
    "change, cause",
    [
        (dict(products=[[0, 1, 0]]), "shapes"),
        (dict(reactants=[[0.5, 0]]), "whole numbers"),
        (dict(species=["A", "A"]), "twice"),
        (dict(species=["A", "B C"]), "not a name"),
        (dict(rates=["A"]), "row 0.*both a species and a rate"),
        (dict(rates=[-1]), "row 0.*negative"),
    ],
)
def test_bad_arrays(change, cause):
    good = dict(reactants=[[1, 0]], products=[[0, 1]], rates=["k"], species=["A", "B"])
    with pytest.raises(ReactionError, match=cause):
        ReactionNetwork.from_stoichiometry(**good | change)


@pytest.mark.parametrize(
    "side, expected",
    [
        ("1e+02 V", "100 V"),
        ("1E+02V+W", "100 V + W"),
        ("2.5E+1 V", "25 V"),
        ("2e+1*V", "20 V"),
        ("1e2 V", "100 V"),
        ("2E+3S", "2 E + 3 S"),
        ("2E+3 S", "2 E + 3 S"),
        ("2e+0.5S", "2 e + 0.5 S"),
        ("2E1 + S", "2 E1 + S"),
    ],
)
def test_an_exponent_in_a_coefficient(side, expected):
    assert str(ReactionNetwork(f"I -> {side}, k")) == f"I -> {expected}, k"
