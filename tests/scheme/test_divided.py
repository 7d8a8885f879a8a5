"""A fixed step that is not taken as it was asked for is counted."""

import diffrax as dfx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..helpers import SIR, START, K, solve, succeeded

SAVE = dfx.SaveAt(t1=True, solver_state=True)
Y0, RATES = np.array([10.0, 5]), np.array([1.1, 0.4, 0.1, 0.4])


def predation(t, y, k):
    return y * np.array([1, -1]) * (k[::3] - k[1:3] * y[::-1])


def kahan(y, h):
    a, b, c, d = RATES
    J = np.array([[a - b * y[1], -b * y[0]], [c * y[1], c * y[0] - d]])
    return y + np.linalg.solve(np.eye(2) - h / 2 * J, h * predation(0, y, RATES))


def run(term, h, end=30, **options):
    solver = nsfd.ReversibleNSFD(**options)
    return solve(term, 0, end, h, Y0, RATES, solver, saveat=SAVE, throw=False)


def by_hand(y, h):
    """A step that is halved wherever it would leave, and whether it was."""
    if (end := kahan(y, h)).min() > 0:
        return end, False
    return by_hand(by_hand(y, h / 2)[0], h / 2)[0], True


@pytest.mark.parametrize("h", [0.25, 1.5])
@pytest.mark.slow
@pytest.mark.every_case
def test_steps_that_are_redone(h):
    y, count = Y0, 0
    for _ in range(round(30 / h)):
        y, divided = by_hand(y, h)
        count += divided
    sol = run(term := nsfd.MassActionTerm(predation), h)
    assert sol.solver_state.num_divided_steps == count and (count > 0) == (h > 1)
    assert_allclose(sol.ys[0], y, rtol=1e-8)
    simulated = nsfd.simulate(
        term, [30], Y0, RATES, solver=nsfd.ReversibleNSFD(), dt0=h
    )
    assert simulated.stats["num_divided_steps"] == count


@pytest.mark.slow
def test_steps_that_are_held_to_the_bound():
    bound = nsfd.max_step_size(SIR, START, K)
    for h, count in (0.8 * bound, 0), (2 * bound, 5):
        sol = solve(SIR, 0, 5 * h, h, START, K, saveat=SAVE)
        assert sol.solver_state.num_divided_steps == count
        stats = nsfd.simulate(
            SIR, [5 * h], START, K, solver=nsfd.ReversibleNSFD(), dt0=h
        ).stats
        assert stats["num_divided_steps"] == (stats["num_steps"] if count else 0)


@pytest.mark.slow
def test_the_papers_map_untouched_and_a_failure_in_place_of_parts():
    # Once it is negative the map blows up, and its matrix soon loses every digit.
    y, end = Y0, 0.0
    while y.min() >= 0:
        y, end = kahan(y, 1.5), end + 1.5
    bare = run(nsfd.MassActionTerm(predation, None), 1.5, end, population_floor=None)
    assert_allclose(bare.ys[0], y, rtol=1e-8)
    assert bare.solver_state.num_divided_steps == 0
    strict = lambda h: run(nsfd.MassActionTerm(predation), h, max_substeps=1)
    assert succeeded(strict(0.25)) and not succeeded(strict(1.5))
