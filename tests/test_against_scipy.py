"""A quick sample of the random networks."""

import pytest

from .precision import precision
from .random_networks import SOLVERS, count

pytestmark = pytest.mark.optimised
# The manual's table has these too.
LEFT_OUT = "Tsit5", "ReversibleNSFD(4)", "DampedNSFD(2)"
CASES = [(x, x64) for x in SOLVERS if x not in LEFT_OUT for x64 in (True, False)]


@pytest.mark.slow
@pytest.mark.parametrize("name, x64", CASES)
def test_each_solve_is_accurate_or_fails(name, x64):
    with precision(x64):
        counts = count(name, range(40))
    assert counts["wrong"] == counts["negative"] == 0
    # Three of these are too stiff for `Tsit5` itself to finish.
    stiff = 3 if name.startswith("Guarded") else 0
    assert counts["failed"] <= 1 + stiff and counts["rough"] <= 1
    assert counts["accurate"] >= 35 - stiff
