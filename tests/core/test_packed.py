"""A large state acts as a dict, though JAX sees one array."""

import copy
import json
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import poisson

import diffrax_nsfd as nsfd

from ..helpers import solve

CHAIN = nsfd.ReactionNetwork("\n".join(f"X{i} -> X{i + 1}, k" for i in range(20)))
PLAIN = {name: float(name == "X0") for name in CHAIN.species}


def test_it_is_a_dict():
    y = CHAIN.state(X0=1)
    assert len(jax.tree.leaves(y)) == 1 and isinstance(y, dict)
    copies = (
        dict(y),
        {**y},
        {} | y,
        json.loads(json.dumps(y)),
        eval(repr(y), {"np": np}),
    )
    assert all(x == PLAIN for x in (*copies, pickle.loads(pickle.dumps(y))))
    assert y == PLAIN == y and not y != PLAIN and y.get("Y") is None
    changed = copy.copy(y)
    changed["X3"] = 2
    assert changed == y | {"X3": 2} == PLAIN | {"X3": 2} and y == PLAIN
    assert jax.grad(lambda x: (y | {"X3": x})["X3"] ** 2)(3.0) == 6
    with pytest.raises(ValueError, match="'X33'.*nearest is 'X3'"):
        CHAIN.term.vf(0, y | {"X33": 1.0}, dict(k=1))
    with pytest.raises(ValueError, match="'x3'.*nearest is 'X3'"):
        CHAIN.state(x3=1)


@pytest.mark.slow
def test_either_form_solves_and_is_named_in_errors():
    args = dict(k=np.float64(1))
    for y0 in CHAIN.state(X0=1), PLAIN:
        ys = solve(CHAIN.term, 0, 3, 0.005, y0, args).ys
        assert type(ys) is type(y0)
        assert_allclose(
            [ys[f"X{i}"][0] for i in range(6)], poisson.pmf(range(6), 3), 1e-4
        )
    with pytest.raises(Exception, match="`X12` is negative"):
        solve(CHAIN.term, 0, 3, 0.005, CHAIN.state(X12=-1), args)
