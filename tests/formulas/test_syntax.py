"""Formulas as text, against Python's own reading of them."""

import math

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose

from diffrax_nsfd import ReactionError, ReactionNetwork
from diffrax_nsfd._readers.formulas.expression import Definitions, Input, Varies
from diffrax_nsfd._readers.formulas.program import Program
from diffrax_nsfd._readers.formulas.syntax import read_formula, write_formula

VALUES = dict(a=0.7, b=1.9, c=3.0)
NAMES = Definitions({name: Input(Varies.NEVER, name) for name in VALUES})


def value(text):
    return Program(NAMES, [read_formula(text)]).constants(VALUES)[0]


def grow(inner):
    """Text with few brackets, so that precedence decides what it means."""
    infix = st.sampled_from(["+", "-", "*", "/", "**", "%", "* -", "<", ">=", "!="])
    forms = ["({})", "-{}", "+{}", "exp({})", "abs({})", "tanh({})", "floor({})"]
    return st.one_of(
        st.builds("{} {} {}".format, inner, infix, inner),
        st.builds(str.format, st.sampled_from(forms), inner),
        st.builds("max({}, {})".format, inner, inner),
        st.builds(
            "({} if {} < a or not b > {} and c > 1 else 2.)".format, *[inner] * 3
        ),
    )


formulas = st.recursive(
    st.sampled_from([*VALUES, "2.", ".5", "1e-1", "1.25E+1"]), grow, max_leaves=12
)


@settings(max_examples=600)
@given(formulas)
def test_a_formula_means_what_it_does_in_python(text):
    formula = read_formula(text)
    assert read_formula(write_formula(formula)) == formula
    assert read_formula(text.replace("**", "^").replace(" + ", "+")) == formula
    functions = dict(exp=math.exp, tanh=math.tanh, floor=math.floor)
    try:
        expected = eval(text, functions | VALUES)
    except (ArithmeticError, TypeError, ValueError):
        return
    if not isinstance(expected, complex) and not isinstance(value(text), complex):
        assert_allclose(value(text), expected, rtol=1e-9, atol=1e-12)


@settings(max_examples=1500)
@given(
    formulas,
    st.floats(0, 1),
    st.integers(0, 3),
    st.text("()*^-!,.;:=e1 aé|&", max_size=3),
)
def test_a_mangled_formula_reads_back_or_raises_our_error(
    text, where, removed, inserted
):
    at = int(where * len(text))
    try:
        network = ReactionNetwork(
            f"A -> B; {text[:at]}{inserted}{text[at + removed :]}"
        )
    except ReactionError as error:
        assert error.line == 1
    else:
        assert ReactionNetwork(str(network)) == network


@pytest.mark.parametrize(
    "text, expected",
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2^-1", 0.5),
        ("8 / 4 / 2", 1),
        ("ln(c) + log(c) + log10(1000) + log2(8)", 2 * math.log(3) + 6),
        ("sqrt(c) * pow(a, b)", 3**0.5 * 0.7**1.9),
        (
            "asin(a) + arccosh(b) + sec(a)",
            math.asin(0.7) + math.acosh(1.9) + 1 / math.cos(0.7),
        ),
        ("ceil(a) + factorial(c) + min(c, a, b)", 7.7),
        ("mod(-7, 3) + 10 * rem(-7, 3) + 100 * quotient(-7, 3)", -208),
        ("piecewise(1, a > 1, 2, b > 1, 3, c > 1, 4)", 2),
        ("c * !0 * b + !0 * a + !c + c * not(0)", 3 * 1.9 + 0.7 + 3),
        ("lgamma(c + a)", math.lgamma(3.7)),
        ("where(0 < a < 0.5, 1, 2)", 2),
        ("(a < 1 && !(b < 1) || c < 1) + xor(a < 1, b < 2)", 1),
    ],
)
def test_functions(text, expected):
    assert_allclose(value(text), expected, rtol=1e-15)
    assert read_formula(write_formula(read_formula(text))) == read_formula(text)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("2 A", r"`\*` for a product"),
        ("k(A + 1)", "'k' is not a known function"),
        ("Exp(A)", "nearest is `exp`"),
        ("hill(A)", r"not a known function\. Write"),
        ("flor(A)", "nearest is `floor`"),
        ("!A > 5", r"\(! a\) > b"),
        ("k * not off * A", "how far `not` reaches"),
        ("not(off) * A", "how far `not` reaches"),
        ("log(2, A)", "takes 1 argument, not 2"),
        ("(A + 1", r"ends where `\)` should be"),
        ("A + 1)", "where an operator should be"),
        ("A *", "ends where a name or a number"),
        ("0,5 * A", "decimal point"),
        ("max(A, 0,5)", "decimal comma"),
        ("piecewise(1, t < 2)", "lacks the value"),
        ("where(t = 1, 1, 0)", "`==`"),
        ("k * [A]", "by its name alone"),
        ("A.real", "where an operator"),
        ("1e999 * A", "not finite"),
        ("inf * A", "not finite"),
        ("(" * 4000 + "A" + ")" * 4000, "levels of nesting"),
        ("-" * 150 + "A", "levels of nesting"),
        ("A" + "^A" * 3000, "levels of nesting"),
        ("A" + "%A" * 3000, "levels of nesting"),
        ("(1 < " * 30 + "A" + " < 2)" * 30, "10,000 symbols"),
        ("A" + "+A" * 4000, "once it is spaced out"),
    ],
    ids=lambda text: text[:20],
)
def test_errors(text, cause):
    with pytest.raises(ReactionError, match=f"line 2.*{cause}") as error:
        ReactionNetwork(f"\nA -> B; {text}")
    assert len(str(error.value)) < 400


def test_the_deepest_formula_and_a_long_chain_of_definitions():
    deep = ReactionNetwork("A -> 0; " + "A * (1 + " * 50 + "A" + ")" * 50)
    assert ReactionNetwork(str(deep)) == deep
    assert_allclose(deep.term.vf(0, dict(A=0.5), None)["A"], -(1 - 0.5**51))
    chain = "\n".join(f"k{i + 1} := k{i} + k{i} - k{i} + 1" for i in range(1500))
    network = ReactionNetwork(f"A -> 0, k1500\n{chain}")
    assert network.term.vf(0, dict(A=1.0), dict(k0=np.float64(1)))["A"] == -1501
