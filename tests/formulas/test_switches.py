import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from diffrax_nsfd import ReactionNetwork


def jumps(law, span=None, **args):
    return ReactionNetwork(f"0 -> A; {law}").jump_times(args, span)


@pytest.mark.parametrize(
    "law, expected",
    [
        ("piecewise(1, t < 2.1, 0)", [2.1]),
        ("1 if a <= time < a + 0.5 else 0", [3, 3.5]),
        ("(2 * (t - a) / 4 > 1) * (A > 1 or 7 > t) * (t < 5)", [5, 7]),
        ("sign(late)\nlate := t - 2 * a", [6]),
        ("(t < a * t) + (0 * t < 1)", [0]),
    ],
)
def test_times_are_found_exactly(law, expected):
    assert jumps(law, a=3.0).tolist() == expected


@pytest.mark.parametrize("law", ["A > t", "sin(t) > 0", "t * t < 2", "k < t", "t"])
def test_other_switches_are_not_offered(law):
    assert jumps(law, k=np.cos) is None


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
