"""`Domain(signed=...)`."""

import diffrax as dfx
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..helpers import (
    each_solver,
    sir,
    solve,
    succeeded,
)


def forced(t, y, args):
    """An oscillator that drives the rate at which a population is lost."""
    x, v = y["clock"]
    return dict(clock=jnp.stack([v, -x]), N=-(3 + 3 * x) * y["N"])


@pytest.mark.slow
@each_solver
def test_the_other_states_keep_their_guarantee(solver):
    term = nsfd.MassActionTerm(forced, nsfd.Domain(signed=dict(clock=True, N=False)))
    y0, ts = dict(clock=np.array([-1.0, 0]), N=np.array(1.0)), np.linspace(0, 9, 200)
    assert nsfd.max_step_size(term, y0) == 0
    coarse, fine = (solve(term, 0, 9, h, y0, None, solver, ts).ys for h in (1.5, 0.01))
    assert coarse["N"].min() > 0 and coarse["clock"].min() < -0.5
    assert_allclose(fine["clock"][:, 0], -np.cos(ts), atol=1e-4)
    assert_allclose(fine["N"], np.exp(3 * np.sin(ts) - 3 * ts), rtol=5e-3)


@pytest.mark.slow
def test_a_signed_readout_leaves_the_certificate():
    def with_readout(t, y, k):
        return jnp.append(sir(t, y, k), k[2] * y[3] - y[0] * y[1])

    domain = nsfd.Domain([([1, 1, 1, 0], None)], signed=[False, False, False, True])
    term, y0 = nsfd.MassActionTerm(with_readout, domain), np.array([3.0, 1, 0, -1])
    # As without it, unless its own pole at h = 2 / rate comes first.
    for rate, bound in [(-100.0, 1 / 4), (20.0, 1 / 10)]:
        assert_allclose(nsfd.max_step_size(term, y0, np.array([2, 0.5, rate])), bound)
    report = nsfd.check_model(term, y0, np.array([2, 0.5, -1]))
    assert report.inward and report.input_error is None and report.leaves_domain is None
    assert "y >= 0 except y[3]" in str(report)


@pytest.mark.slow
def test_a_cap_over_signed_states():
    domain = nsfd.Domain([(np.ones(2), None)], signed=[True, False])
    term = nsfd.MassActionTerm(
        lambda t, y, k: jnp.stack([-y[1], (1 + k * t) * y[1]]), domain
    )
    run = lambda k: solve(
        term, 0, 3, 0.01, np.array([-2.0, 1]), np.array(k), throw=False
    )
    assert succeeded(run(0.0)) and not succeeded(run(1e-6))
    assert_allclose(run(0.0).ys[0], [-1 - np.exp(3), np.exp(3)], rtol=1e-4)


@pytest.mark.slow
def test_a_state_is_signed_only_if_every_term_allows_it():
    fall = lambda signed: nsfd.MassActionTerm(
        lambda t, y, args: -jnp.ones(2), nsfd.Domain(signed=np.array(signed))
    )
    terms = dfx.MultiTerm(fall([True, True]), fall([True, False]))
    assert_allclose(solve(terms, 0, 1, 0.5, np.array([0.0, 3])).ys, [[-2, 1]])
    with pytest.raises(Exception, match=r"`y\[1\]` keeps falling"):
        solve(terms, 0, 1, 0.5, np.array([3.0, 0]))
