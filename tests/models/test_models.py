"""The ready models."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..helpers import flatten, reference, solve


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sir", "seir", "age_structured_seir", "enzyme"])
def test_models_solve_and_keep_their_invariants(name):
    model = getattr(nsfd.models, name)()
    ts = np.linspace(0, model.t1, 30)
    options = dict(ts=ts, stepsize_controller=nsfd.ClampedStepSize())
    ys = flatten(
        solve(model.term, 0, model.t1, None, model.y0, model.args, **options).ys
    )
    exact = reference(model.term.vf, ts, model.y0, model.args)
    assert np.max(np.abs(ys - exact) / exact.max(axis=0)) < 0.01
    for weights in model.invariants:
        totals = ys @ np.hstack(jax.tree.leaves(weights))
        assert_allclose(totals, totals[0], rtol=1e-12)
