"""Kinks in the state are located, so that second derivatives see them move."""

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd
from diffrax_nsfd._program.switches import find_switches
from diffrax_nsfd._program.tracing import trace

from ..helpers import positive
from .routes import GUARDED, ROUTES, each_route, simulated

slow = pytest.mark.slow
# Each is the lesser of a state and a limit.
FORMS = {
    "minimum": jnp.minimum,
    "maximum": lambda y, p: -jnp.maximum(-p, -y),
    "abs": lambda y, p: (y + p - abs(y - p)) / 2,
    "clip": lambda y, p: jnp.clip(y, 0, p),
    "relu": lambda y, p: y - jax.nn.relu(y - p),
    "leaky_relu": lambda y, p: y - jax.nn.leaky_relu(y - p, 0),
    "min": lambda y, p: jnp.min(jnp.stack([9 * p, y, p])),
    "interp": lambda y, p: (
        p * jnp.interp(y / p, np.array([0, 1, 9.0]), np.array([0, 1, 1.0]))
    ),
}


def grown(p):
    """From 1, growing at the lesser of itself and `p`, by the time 4."""
    return p * (5 - jnp.log(p))


@slow
def test_both_derivatives_through_each_form():
    field = lambda t, y, p: jnp.stack(
        [f(y[i], p[i]) for i, f in enumerate(FORMS.values())]
    )
    end = lambda p: simulated(GUARDED)(positive(field), [4.0], jnp.ones(len(p)), p)[0]
    along = lambda f: lambda p: jax.jvp(f, (p,), (jnp.ones_like(p),))
    p = jnp.linspace(2, 5, len(FORMS))
    found, exact = (jax.jit(along(along(f)))(p) for f in (end, grown))
    assert_allclose(found, exact, rtol=1e-5)


@slow
@each_route
def test_the_gradient_by_each_route(solve):
    term = positive(lambda t, y, p: jnp.minimum(y, p))
    found = jax.value_and_grad(lambda p: solve(term, [4.0], 1.0, p)[0])(3.0)
    assert_allclose(found, jax.value_and_grad(grown)(3.0), rtol=1e-5)


@slow
def test_the_second_derivative_of_an_epidemic_with_limited_treatment():
    """The reference is from differences of DOP853, cut at the kinks."""
    text = "S + I -> 2 I, beta \n I -> R, 0.1 \n I -> R; 0.2 * min(I, 0.0761)"
    network, y0 = nsfd.ReactionNetwork(text), dict(S=0.999, I=0.001)
    left = lambda beta: nsfd.simulate(network, [80.0], y0, dict(beta=beta))["S"][0]
    assert_allclose(jax.jacfwd(jax.grad(left))(0.60872), 6.29, rtol=2e-3)


@pytest.mark.parametrize(
    "field, located",
    [
        (lambda y: jax.nn.softmax(y) + jax.nn.logsumexp(y) + jax.nn.elu(y - 1), 0),
        (lambda y: jnp.maximum(y, 0) + abs(y) + jax.nn.relu(y), 0),
        (lambda y: jnp.where(abs(y - 1) < 0.5, y, 0), 3),
        (lambda y: jnp.minimum(y, 1) + jax.nn.relu(jnp.tile(y, 30) - 1).sum(), 3),
    ],
    ids=["smooth", "never negative", "only compared", "beside very many"],
)
def test_only_kinks_that_matter_are_located(field, located):
    switches = find_switches(trace(lambda t, y: field(y), 0.0, jnp.ones(3)), False)
    assert (switches.size if switches else 0) == located


@slow
def test_a_relu_network_has_a_gradient_and_no_second_derivative():
    network = eqx.nn.MLP(2, 2, 64, 2, key=jax.random.key(0))
    term = dfx.ODETerm(lambda t, y, k: k * network(5 * y) - y)
    for name in "simulate", "recorded, Rodas5P":
        end = lambda k, name=name: ROUTES[name](term, [3.0], jnp.ones(2), k).sum()
        with pytest.raises(RuntimeError, match="kink in the state.*softplus"):
            jax.jit(jax.hessian(end)).lower(1.0)
    end = lambda k: simulated(GUARDED)(term, [3.0], jnp.ones(2), k).sum()
    both = jax.jit(jax.value_and_grad(end))
    difference = (both(1.01)[0] - both(0.99)[0]) / 0.02
    # Across kinks that are not located, the error is about the root of `rtol`.
    assert_allclose(both(1.0)[1], difference, atol=3 * 1e-7**0.5)
