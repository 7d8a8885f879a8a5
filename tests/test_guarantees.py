"""The promises that every solver makes, under both kinds of step."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from .helpers import CONSTANT, SIR, K, each_solver, pid, solve

pytestmark = pytest.mark.optimised
DAYS = np.linspace(0, 200, 401)


@each_solver
@pytest.mark.parametrize(
    "controller", [CONSTANT, pid(1e-3, 1e-6)], ids=["fixed", "adaptive"]
)
def test_an_epidemic_with_long_steps(solver, controller):
    def run(*y0):
        options = dict(ts=DAYS, stepsize_controller=controller)
        return np.asarray(solve(SIR, 0, 200, 5, np.array(y0), K, solver, **options).ys)

    ys = run(0.9, 0.1, 0)
    assert ys[1:].min() > 0 and np.diff(ys[:, 2]).min() >= 0
    assert_allclose(ys.sum(axis=1), 1, rtol=1e-13)
    assert not run(0, 0.9, 0.1)[:, 0].any()
    assert_allclose(run(0.9, 0, 0.1), [[0.9, 0, 0.1]] * len(DAYS), rtol=1e-15)
