"""What an earlier release pickled still opens, and still solves."""

import pickle
from pathlib import Path

import diffrax as dfx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

# Written by commit 1411a54: the network `A -> 2 A; (0.5 if t < on else 0.1) * A` after
# use, each solver, and the state and `solver_state` at t = 1 of two solves from A = 1.
STORED = Path(__file__).with_name("release_1411a54.pickle")


@pytest.mark.parametrize(
    "steps", ["adaptive", pytest.param("fixed", marks=pytest.mark.slow)]
)
def test_a_stored_solve_is_resumed_across_a_switch(steps):
    stored = pickle.loads(STORED.read_bytes())
    network, args, (solver, controller, (ys, state)) = map(
        stored.get, ["network", "args", steps]
    )
    assert network.jump_times(args) == [1.5]
    sol = dfx.diffeqsolve(
        network.term,
        solver,
        1,
        2,
        0.2,
        jax.tree.map(np.squeeze, ys),
        args,
        stepsize_controller=controller,
        solver_state=state,
    )
    assert_allclose(sol.ys["A"], np.exp(0.5 * 1.5 + 0.1 * 0.5), rtol=1e-6)
