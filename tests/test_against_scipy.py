"""A quick sample of the random networks."""

import jax
import pytest

from .random_networks import SOLVERS, count

CASES = [(name, x64) for name in SOLVERS if name != "Tsit5" for x64 in (True, False)]
QUICK = ("Rodas5P", True)


@pytest.mark.parametrize(
    "name, x64",
    [pytest.param(*x, marks=() if x == QUICK else pytest.mark.slow) for x in CASES],
)
def test_each_solve_is_accurate_or_fails(name, x64):
    with jax.enable_x64(x64):
        counts = count(name, range(40))
    assert counts["wrong"] == counts["negative"] == 0
    assert counts["failed"] <= 1 and counts["rough"] <= 1 and counts["accurate"] >= 35
