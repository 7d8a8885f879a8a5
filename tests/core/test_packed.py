"""A state is a plain dict at any size, unless it is packed on request."""

import copy
import json
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import poisson

import diffrax_nsfd as nsfd

from ..helpers import solve

CHAIN = nsfd.ReactionNetwork("\n".join(f"X{i} -> X{i + 1}, k" for i in range(20)))
PLAIN = {name: float(name == "X0") for name in CHAIN.species}


@pytest.mark.slow
@pytest.mark.every_case
def test_a_large_state_is_a_plain_dict():
    assert type(CHAIN.state(X0=1)) is dict and CHAIN.state(X0=1) == PLAIN
    ys = jax.vmap(lambda x: CHAIN.state(X0=x))(jnp.array([1.0, 2, 3]))
    assert jax.tree.map(lambda x: x[..., -1], ys)["X0"] == 3
    assert eqx.tree_at(lambda y: y["X1"], CHAIN.state(), 5.0)["X1"] == 5
    rate = lambda k: CHAIN.term.vf(0, CHAIN.state(X0=k[0]), dict(k=k[1]))
    assert_allclose(jax.jacfwd(rate)(jnp.array([2.0, 3]))["X1"], [3, 2])


def test_a_packed_state_is_a_dict_with_one_leaf():
    y = nsfd.pack(PLAIN)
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


def test_a_packed_state_is_stored_and_read_with_a_packed_template(tmp_path):
    eqx.tree_serialise_leaves(tmp_path / "y.eqx", nsfd.pack(PLAIN))
    template = nsfd.pack(CHAIN.state())
    assert eqx.tree_deserialise_leaves(tmp_path / "y.eqx", template) == PLAIN


@pytest.mark.slow
def test_either_form_solves_and_is_named_in_errors():
    args = dict(k=np.float64(1))
    for y0 in nsfd.pack(PLAIN), PLAIN:
        ys = solve(CHAIN.term, 0, 3, 0.005, y0, args).ys
        assert type(ys) is type(y0)
        assert_allclose(
            [ys[f"X{i}"][0] for i in range(6)], poisson.pmf(range(6), 3), 1e-4
        )
    with pytest.raises(Exception, match="`X12` is negative"):
        solve(CHAIN.term, 0, 3, 0.005, nsfd.pack(CHAIN.state(X12=-1)), args)


def test_a_packed_state_whose_names_have_lost_their_axis_is_not_read():
    slopes = jax.jacfwd(lambda x: nsfd.pack(CHAIN.state(X0=x[0])))(jnp.ones(2))
    with pytest.raises(ValueError, match=r"no longer label.*dict\(y\)"):
        slopes["X0"]
    with pytest.raises(ValueError, match="one number for each name"):
        nsfd.pack(dict(A=np.ones(2)))
