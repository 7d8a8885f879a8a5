"""Degree, sparsity and use of time, as read from a jaxpr."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from diffrax_nsfd._program.analysis import analyse
from diffrax_nsfd._program.tracing import trace

INDEX = np.array([3, 0, 0, 5, 2, 1])
BANDED = np.eye(6, k=1) - np.eye(6, k=-2)
ORDERS = (np.eye(6) + np.eye(6, k=2)).astype(int)

# The flag says whether the pattern should be exact, rather than only safe.
QUADRATIC = {
    "roll": (lambda t, y, a: y * jnp.roll(y, 2), True),
    "gather": (lambda t, y, a: y[INDEX] * y[::-1], True),
    "scatter": (lambda t, y, a: jnp.zeros(6).at[INDEX].add(y**2), True),
    "segments": (lambda t, y, a: jax.ops.segment_sum(y, INDEX, 6) * y, True),
    "set": (lambda t, y, a: y.at[2].set(y[0] * y[4]), True),
    "pad": (lambda t, y, a: jnp.pad(jnp.diff(y), (0, 1)) / a[0], True),
    "known matrix": (lambda t, y, a: (BANDED @ y) * (y @ BANDED), True),
    "batched dot": (
        lambda t, y, a: jnp.einsum(
            "bi,bj->bij", y.reshape(3, 2), y.reshape(3, 2)[:, :1]
        ).ravel(),
        True,
    ),
    "sum": (lambda t, y, a: (y.reshape(2, 3) * y.reshape(2, 3).sum(0)).T.ravel(), True),
    "orders": (lambda t, y, a: jnp.prod(y**ORDERS, axis=1), False),
    "float power": (lambda t, y, a: y**2.0 * jnp.exp(a), True),
    "mask": (lambda t, y, a: (INDEX > 1) * y[0], True),
    "inner jit": (lambda t, y, a: jax.jit(lambda t, y: y * y[1])(t, y), True),
    "traced matrix": (lambda t, y, a: jnp.outer(a, a) @ y * y, True),
    "traced index": (lambda t, y, a: y[a.argsort()] * y, False),
    "cumsum": (lambda t, y, a: jnp.cumsum(y) * y, False),
    "convolution": (lambda t, y, a: jnp.convolve(y, a[:3], "same") * y, False),
    "cond": (lambda t, y, a: lax.cond(a[0] > 0, lambda: y * y[0], lambda: -y), True),
    "constant": (lambda t, y, a: a, True),
}
HIGHER = {
    "cubic": lambda t, y, a: y * y[0] * y[1],
    "product": lambda t, y, a: y.prod() + y,
    "quotient": lambda t, y, a: a / y,
    "traced power": lambda t, y, a: y**a,
    "relu": lambda t, y, a: jax.nn.relu(y),
    "switch": lambda t, y, a: jnp.where(y[0] > 0, y, 0),
    "sort": lambda t, y, a: jnp.sort(y),
    "rounding": lambda t, y, a: y.astype(int) * 1.0,
    "hidden derivative": lambda t, y, a: y * lax.stop_gradient(y),
    "loop": lambda t, y, a: lax.fori_loop(0, 3, lambda i, x: x * y[::-1], y),
    "state as index": lambda t, y, a: a[y.argmax()] + y,
}
POINT = np.linspace(0.3, 1.9, 6)


def structure_of(f):
    found = []

    def read(a):
        found.append(analyse(trace(lambda t, y: f(t, y, a), 0.0, POINT), 6))

    jax.eval_shape(read, POINT)
    return found[0]


def check_pattern(f, sparsity):
    g = lambda y: f(0.5, y, jnp.asarray(POINT))
    jacobian = np.asarray(jax.jacfwd(g)(POINT))
    compressed = sparsity.compress(jax.linearize(g, POINT)[1], POINT.dtype)
    assert_allclose(sparsity.dense(compressed), jacobian, rtol=1e-14)
    return (jacobian != 0) | np.eye(6, dtype=bool)


@pytest.mark.parametrize("name", QUADRATIC)
def test_quadratic_fields(name):
    f, exact = QUADRATIC[name]
    structure = structure_of(f)
    assert structure.quadratic and not structure.timed
    nonzero = check_pattern(f, structure.sparsity)
    assert not exact or np.array_equal(structure.sparsity.pattern.toarray(), nonzero)


@pytest.mark.parametrize("name", HIGHER)
def test_other_fields(name):
    structure = structure_of(HIGHER[name])
    assert not structure.quadratic and structure.culprit
    check_pattern(HIGHER[name], structure.sparsity)


@pytest.mark.parametrize(
    "f",
    [
        lambda t, y, a: jnp.interp(t, POINT, a) * y,
        lambda t, y, a: a[t.astype(int)] * y * y,
        lambda t, y, a: lax.cond(t > 1, lambda: a, lambda: -a) + y,
    ],
)
def test_time_may_enter_in_any_way(f):
    structure = structure_of(lambda t, y, a: f(jnp.asarray(t), y, a))
    assert structure.quadratic and structure.timed


def test_a_loop_that_stays_quadratic():
    f = lambda t, y, a: lax.scan(lambda x, k: (x + k * y * y[0], None), y, a)[0]
    assert structure_of(f).quadratic
