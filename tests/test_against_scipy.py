"""A quick sample of the random networks, and of the models on extreme scales."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from . import random_networks, random_scales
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


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_simulate_on_extreme_scales_in_any_units_and_over_any_span(x64):
    # Between them these have a trough, a source, a pulse and no domain.
    for variant, counts in random_scales.count([3, 4, 8], x64, draws=3).items():
        assert counts["wrong"] == counts["failed"] == 0, variant
        assert counts["accurate"] >= (8 if x64 else 6), variant


@pytest.mark.slow
def test_the_gradient_survives_a_fast_state_that_has_decayed_to_nothing():
    # Explicit steps grow unstable for that state, and take it below zero.
    network, h = random_networks.draw(146), 1e-4
    faster = lambda x: network._replace(before=x * network.before)
    ours = lambda x: jnp.sum(random_networks.solve("Guarded(Tsit5)", faster(x)).ys ** 2)
    exact = lambda x: np.sum(random_networks._lsoda(faster(x), 1e-11) ** 2)
    slope = (exact(1 + h) - exact(1 - h)) / (2 * h)
    assert jax.grad(ours)(1.0) == pytest.approx(slope, rel=1e-3)
