"""The step bounds, against the listing of all vertices and against steps taken."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..helpers import RATES, SATURATING, SIR, VECTOR_HOST, Y0, sir


def vertices(weights, bounds):
    """Every vertex of the domain, and the faces' rows `n` and limits `c`."""
    size = weights.shape[1]
    n, c = np.vstack([-np.eye(size), weights]), np.hstack([np.zeros(size), bounds])
    found = []
    for active in map(list, itertools.combinations(range(len(c)), size)):
        if abs(np.linalg.det(n[active])) > 1e-9:
            v = np.linalg.solve(n[active], c[active])
            if np.all(n @ v <= c + 1e-9):
                found.append(np.where(np.abs(v) < 1e-9, 0, v))
    return np.unique(np.array(found).round(12), axis=0), n, c


def listed_bounds(b, A, H, weights, bounds):
    """Both bounds by their definitions, for `f = b + A y + y H y / 2`."""
    V, n, c = vertices(weights, bounds)
    linear = V @ A.T / 2
    phi = b + linear[:, None] + linear + np.einsum("ijk,vj,wk->vwi", H, V, V) / 2
    room, outflow = c - V @ n.T, phi @ n.T
    limiting = (np.abs(room) < 1e-9) & (outflow > 1e-9)
    ratios = np.maximum(room, 0)[:, None] / np.where(limiting, outflow, 1)
    norm = np.abs(A + np.einsum("ijk,vk->vij", H, V)).sum(axis=1).max()
    return ratios[limiting].min(initial=np.inf), 2 / norm


def test_the_vector_host_table():
    bound = lambda method: nsfd.max_step_size(VECTOR_HOST.term, Y0, RATES, method)
    assert_allclose(nsfd.models.vector_host_step_bound(RATES), 0.3225, atol=5e-5)
    assert_allclose(bound("dominance"), 0.3226, atol=5e-5)
    assert_allclose(bound("tangent"), 6.676, atol=5e-4)


@pytest.mark.slow
def test_each_member_of_a_batch_gets_its_exact_bounds():
    rates = nsfd.models.vector_host_prior(150)
    closed_form = nsfd.models.vector_host_step_bound(rates)
    tangent, dominance = (
        jax.vmap(lambda k, m=method: nsfd.max_step_size(VECTOR_HOST.term, Y0, k, m))(
            rates
        )
        for method in ("tangent", "dominance")
    )
    assert np.all(
        (dominance >= closed_form * (1 - 1e-12)) & (dominance <= 2 * closed_form)
    )
    assert np.all(tangent >= 2 * closed_form * (1 - 1e-12))

    f = lambda y, k: VECTOR_HOST.term.vf(0, y, k)
    derivatives = [f, jax.jacfwd(f), jax.jacfwd(jax.jacfwd(f))]
    b, A, H = (
        np.asarray(jax.vmap(g, (None, 0))(jnp.zeros(5), rates)) for g in derivatives
    )
    weights = np.array([[1.0, 1, 0, 0, 0], [0, 0, 1, 1, 1]])
    listed = [listed_bounds(*x, weights, [1e4, 1e3]) for x in zip(b, A, H, strict=True)]
    assert_allclose(np.column_stack([tangent, dominance]), listed, rtol=1e-9)


SIZE, CAPS = 5, 2


def random_network(seed):
    """Mass action that respects two caps, which overlap in some draws."""
    random = np.random.default_rng(seed)
    weights = random.integers(0, 3, (CAPS, SIZE)).astype(float)
    if random.random() < 0.6:
        weights *= np.arange(CAPS)[:, None] == random.integers(CAPS, size=SIZE)
    weights[0, weights.sum(axis=0) == 0] = 1
    b, A, H = np.zeros(SIZE), np.zeros((SIZE,) * 2), np.zeros((SIZE,) * 3)
    for _ in range(20):
        # Drawn with replacement, so some are self-reactions.
        left, right = (
            random.integers(SIZE, size=random.integers(n, 3)) for n in (1, 0)
        )
        change = np.bincount(right, minlength=SIZE) - np.bincount(left, minlength=SIZE)
        if np.all(weights @ change <= 0):
            change = change * 10 ** random.uniform(-2, 1)
            if len(left) == 1:
                A[:, left[0]] += change
            else:
                H[:, left[0], left[1]] += change
                H[:, left[1], left[0]] += change
    bounds = random.uniform(0.5, 5, CAPS)
    if random.random() < 0.5:
        death = 10 ** random.uniform(-2, 0)
        A -= death * np.eye(SIZE)
        b = random.uniform(0, 1, SIZE)
        # The tightest cap sits exactly at births / death rate.
        b *= death / np.max(weights @ b / bounds)
    return b, A - 1e-3 * np.eye(SIZE), H, weights, bounds


@jax.jit
def our_bounds(b, A, H, weights, bounds):
    domain = nsfd.Domain(zip(weights, bounds, strict=True))
    term = nsfd.MassActionTerm.from_matrices(H / 2, A, b, domain)
    return [nsfd.max_step_size(term, b, None, m) for m in ("tangent", "dominance")]


@settings(max_examples=300)
@given(seed=st.integers(0, 2**32))
def test_random_networks(seed):
    b, A, H, weights, bounds = network = random_network(seed)
    tangent, dominance = map(float, our_bounds(*network))
    listed_tangent, listed_dominance = listed_bounds(*network)
    assert 0 < tangent <= listed_tangent * (1 + 1e-9)
    assert 0 < dominance <= listed_dominance * (1 + 1e-9)

    # Step from vertices, from edges and faces, and from the interior.
    random = np.random.default_rng(seed)
    V, n, c = vertices(weights, bounds)
    mixes = random.dirichlet(np.ones(len(V)), 60)
    mixes *= random.random(mixes.shape) < np.linspace(0.1, 1, 60)[:, None]
    mixes[:, 0] += mixes.sum(axis=1) == 0
    x = np.vstack([V, mixes @ V / mixes.sum(axis=1, keepdims=True)])
    J = A + np.einsum("ijk,pk->pij", H, x)
    f = b + np.einsum("pij,pj->pi", (A + J) / 2, x)
    for h in tangent * np.array([0.3, 0.999]):
        x1 = x + np.linalg.solve(np.eye(SIZE) - h / 2 * J, h * f[..., None])[..., 0]
        assert np.all(x1 @ n.T <= c + 1e-9)


@settings(max_examples=100)
@given(seed=st.integers(0, 2**32))
def test_fields_that_are_not_mass_action_get_no_false_certificate(seed):
    b, A, H, weights, bounds = random_network(seed)
    random = np.random.default_rng(seed)
    sparse = lambda shape: random.normal(size=shape) * (random.random(shape) < 0.04)
    A, H = A + 0.1 * sparse(A.shape), H + 0.1 * sparse(H.shape)
    network = b, A, (H + H.swapaxes(1, 2)) / 2, weights, bounds
    assert np.all(
        np.array(our_bounds(*network)) <= np.array(listed_bounds(*network)) * (1 + 1e-9)
    )


def test_twenty_age_groups():
    model = nsfd.models.age_structured_seir()
    # The worst case for a susceptible is that everyone else is infectious.
    contacts = np.asarray(model.args["contacts"])
    expected = 2 / (model.args["beta"] * contacts.sum(axis=1).max())
    assert_allclose(nsfd.max_step_size(model.term, model.y0, model.args), expected)


def test_an_uncapped_counter_does_not_matter():
    def counted(t, y, k):
        return jnp.append(sir(t, y, k), k[0] * y[0] * y[1])

    term = nsfd.MassActionTerm(counted, nsfd.Domain([([1, 1, 1, 0], None)]))
    assert_allclose(
        nsfd.max_step_size(term, np.array([3.0, 1, 0, 9]), [2.0, 0.5]), 1 / 4
    )


def test_caps_follow_args_and_y0():
    y0, k = np.array([3.0, 1, 0]), [2.0, 0.5, 10.0]
    for bound, total in [
        (None, 4),
        (lambda k: k[2], 10),
        (nsfd.AtLeast(2.0), 4),
        (nsfd.AtLeast(lambda k: k[2]), 10),
    ]:
        term = nsfd.MassActionTerm(sir, nsfd.Domain([(np.ones(3), bound)]))
        assert_allclose(nsfd.max_step_size(term, y0, k), 2 / (2 * total))


def test_growth_is_bounded_short_of_its_pole():
    term = nsfd.MassActionTerm(lambda t, y, args: 4 * y)
    assert_allclose(nsfd.max_step_size(term, 1.0), 0.5)


def test_logistic_growth_at_its_capacity():
    term = nsfd.MassActionTerm(
        lambda t, y, r: r * y * (1 - y / 7), nsfd.Domain([(1, 7)])
    )
    for method in ("tangent", "dominance"):
        assert_allclose(nsfd.max_step_size(term, 1.0, 4.0, method), 0.5)


TIMED = nsfd.MassActionTerm(lambda t, y, k: (1 + t) * sir(t, y, k), SIR.domain)


@pytest.mark.parametrize(
    "term, args",
    [
        (nsfd.MassActionTerm(sir), [2.0, 0.5]),
        (SIR, [2.0, -0.5]),
        (SIR, [np.nan, 0.5]),
        (SATURATING, {"V": 1.0, "K": 0.3, "drain": 0.5}),
        (nsfd.NonlocalTerm(lambda t, y, z, k: -y, SIR.domain), None),
        (TIMED, [2.0, 0.5]),
    ],
    ids=["unbounded", "not invariant", "NaN", "saturating", "own split", "timed"],
)
def test_no_certificate_is_zero(term, args):
    assert nsfd.max_step_size(term, np.array([0.9, 0.1, 0]), args) == 0


def test_frozen_time_and_no_domain():
    y0, k = np.array([0.9, 0.1, 0]), [2.0, 0.5]
    assert_allclose(nsfd.max_step_size(TIMED, y0, k, t=3.0), 1 / 4)
    assert nsfd.max_step_size(nsfd.MassActionTerm(sir, None), y0, k) == np.inf
