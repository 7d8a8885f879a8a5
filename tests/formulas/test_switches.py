import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from diffrax_nsfd import ReactionNetwork

# A list that is complete comes with no warning.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def jumps(law, span=None, **args):
    return ReactionNetwork(f"0 -> A; {law}").jump_times(args, span)


@pytest.mark.parametrize(
    "law, expected",
    [
        ("piecewise(1, t < 2.1, 0)", [2.1]),
        ("1 if a <= time < a + 0.5 else 0", [3, 3.5]),
        ("(2 * (t - a) / 4 > 1) * (a > 4 or 7 > t) * (t < 5)", [5, 7]),
        ("sign(late)\nlate := t - 2 * a", [6]),
        ("(t > 1) + (t > 2) > 1", [1, 2]),
        ("(t < a * t) + (0 * t < 1)", [0]),
    ],
)
def test_times_are_found_exactly(law, expected):
    assert jumps(law, a=3.0).tolist() == expected


@pytest.mark.parametrize("law", ["A > t", "sin(t) > 0", "t * t < 2", "k < t"])
def test_a_switch_that_cannot_be_listed_is_named(law):
    with pytest.warns(UserWarning, match=re.escape(f"`{law}`")) as caught:
        assert jumps(f"({law}) + (t > 4)", k=jnp.cos).tolist() == [4]
    assert caught[0].filename == __file__


def test_so_is_a_parameter_that_jumps():
    with pytest.warns(UserWarning, match=r"`k\(t\)`"):
        assert jumps("k", k=lambda t: jnp.where(t > 1, 1.0, 0)) is None
    assert (
        jumps("k * t", k=lambda t: jnp.interp(t, jnp.arange(2.0), jnp.ones(2))) is None
    )


def test_a_remainder_of_a_negative_number():
    assert_allclose(jumps("rem(t - 10, 4) < -1", (0, 12)), [1, 2, 5, 6, 9, 10])
    as_libsbml_writes_it = (
        "piecewise(t - a * ceil(t / a), xor(t < 0, a < 0), t - a * floor(t / a)) < 1"
    )
    assert_allclose(jumps(as_libsbml_writes_it, (0, 7), a=3.0), [0, 1, 3, 4, 6, 7])


def test_a_time_that_never_comes_has_no_derivative():
    for law in (
        "floor(t / 24) < a + 1.5",
        "(t < 2 / a) + (t > 1)",
        "(a * t < 1) + (t > 1)",
    ):
        total = lambda a, law=law: jnp.minimum(jumps(law, (0, 72), a=a), 72).sum()
        assert jax.grad(total)(0.0) == 0


def test_a_switch_that_repeats():
    with pytest.raises(ValueError, match="span="):
        jumps("mod(t, 24) < 1")
    assert_allclose(jumps("mod(t, 24) < 1", (0, 50)), [0, 1, 24, 25, 48, 49])
    assert_allclose(jumps("t - 1 - 8 * floor((t - 1) / 8) > 2", (2, 12)), [3, 9, 11])
    assert_allclose(jumps("ceil(t / a)", (-1, 7), a=3.0), [0, 3, 6])
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.grad(lambda a: jumps("floor(t / a)", (0, 9), a=a)[0])(3.0)


def test_times_follow_traced_parameters():
    times = lambda a: jumps("(t > 2 * a) + (t < 5)", a=a)
    assert_allclose(jax.vmap(times)(np.array([1.0, 4])), [[2, 5], [5, 8]])
    assert_allclose(jax.jacobian(times)(4.0), [0, 2])
