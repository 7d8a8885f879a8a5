"""A long field gives the same values and derivatives from its table of operations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import diffrax_nsfd as nsfd
from diffrax_nsfd._problem.problem import flatten_problem
from diffrax_nsfd._program import tables
from diffrax_nsfd._program.sparsity import sparse_product

from ..helpers import positive
from ..precision import precision

SIZE = 24
EVERY_ENTRY = np.indices((SIZE, SIZE)).reshape(2, -1)
MIXING = np.float32(np.eye(SIZE) - np.eye(SIZE, k=3) / 2)


def many_laws(t, y, k, xp=jnp):
    laws = [
        lambda a, b: k[0] * a * b - a,
        lambda a, b: a**2.5 / (k[1] + b**2),
        lambda a, b: xp.exp(-t * a) - xp.sin(b),
        lambda a, b: xp.where(a.real > 1, -a * b, k[0] / b),
    ]
    rates = xp.stack([laws[i % 4](y[i], y[(5 * i + 1) % SIZE]) for i in range(SIZE)])
    return MIXING @ rates[::-1] - xp.sum(y[:5] ** 2) * y


def field_of(f, y, k=(0.7, 1.3)):
    return flatten_problem(positive(f), 0.4, y, jnp.array(k)).field


def states(count):
    return np.random.default_rng(0).uniform(0.2, 2, (count, SIZE))


@pytest.mark.parametrize(
    "wide, dtype, tolerance",
    [(True, "float64", 1e-13), (True, "float32", 2e-5), (False, "float32", 2e-5)],
)
@pytest.mark.slow
@pytest.mark.every_case
def test_values_and_slopes_for_a_batch(wide, dtype, tolerance):
    def both(y, k):
        field, t = field_of(many_laws, y, k), jnp.asarray(0.4, float)
        assert tables._table_of(field.written.jaxpr) is not None
        return field.sample(t, y), field.jacobian_entries(t, y)(*EVERY_ENTRY)

    ys, k = states(3).astype(dtype), np.array([0.7, 1.3], dtype)
    with precision(wide):
        values, slopes = jax.jit(jax.vmap(both, (0, None)))(ys, k)
    assert values.dtype == slopes.dtype == dtype
    for y, value, slope in zip(ys.astype(float), values, slopes, strict=True):
        exact = lambda y: many_laws(0.4, y, k.astype(float), np)
        by_complex_step = [exact(y + 1e-30j * e).imag / 1e-30 for e in np.eye(SIZE)]
        assert_allclose(value, exact(y), tolerance, tolerance)
        assert_allclose(slope, np.ravel(by_complex_step, "F"), tolerance, tolerance)


def test_a_table_takes_integers_only_where_they_become_floats():
    def field_with(f):
        counts = jnp.array([2, 3, 2**24 + 1] * (SIZE // 3))
        return flatten_problem(positive(f), 0.4, y, counts).field, np.array(counts)

    [y], t = jnp.asarray(states(1)), jnp.asarray(0.4, float)
    field, n = field_with(lambda t, y, n: many_laws(t, y, [1, 1]) * n)
    assert tables._table_of(field.written.jaxpr) is not None
    exact = lambda y: many_laws(0.4, np.array(y), [1, 1], np) * n
    assert_allclose(field.sample(t, y), exact(y), 1e-12)
    slopes = [exact(y + 1e-30j * e).imag / 1e-30 for e in np.eye(SIZE)]
    found = field.jacobian_entries(t, y)(*EVERY_ENTRY)
    assert_allclose(found, np.ravel(slopes, "F"), 1e-12)
    field, _ = field_with(lambda t, y, n: many_laws(t, y, [1, 1]) * (n % 2))
    assert tables._table_of(field.written.jaxpr) is None


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_first_and_second_derivatives_of_a_table(outer):
    [y], t = jnp.asarray(states(1)), jnp.asarray(0.4, float)
    tabled = lambda p: tables.evaluate(
        field_of(many_laws, y, p[:2]).written, t, p[2] * y
    )
    written = lambda p: many_laws(t, p[2] * y, p)

    def slopes(f, p):
        gradient = jax.grad(lambda p: jnp.sum(jnp.sin(f(p))))
        return jnp.vstack([gradient(p), outer(gradient)(p)])

    p = jnp.array([0.7, 1.3, 0.9])
    assert "table[" in str(jax.make_jaxpr(tabled)(p))
    assert_allclose(
        jax.jit(slopes, static_argnums=0)(tabled, p), slopes(written, p), 1e-11
    )


@pytest.mark.slow
def test_a_simulation_that_runs_on_tables_throughout(monkeypatch):
    monkeypatch.setattr(tables, "_LONG_IN_STAGES", 0)
    monkeypatch.setattr(tables, "_LONG_IN_SWEEP", 0)
    [y0], k = states(1) / 4, np.array([0.7, 1.3])
    field = lambda t, y, k, xp=jnp: y * many_laws(t, y, k, xp) / 10
    term = positive(field)
    ours = lambda k: nsfd.simulate(term, [1.0], y0, k, rtol=1e-9).ys.sum()

    def exact(k):
        options = dict(method="DOP853", rtol=1e-13, atol=1e-13, args=(k, np))
        sol = solve_ivp(field, (0, 1), y0, **options)
        assert sol.success
        return sol.y[:, -1].sum()

    value, slope = jax.jit(jax.value_and_grad(ours))(k)
    differences = [(exact(k + x) - exact(k - x)) / 2e-5 for x in 1e-5 * np.eye(2)]
    assert_allclose([value, *slope], [exact(k), *differences], 1e-5)


@pytest.mark.parametrize(
    "extra",
    [
        lambda y: jnp.sort(y),
        lambda y: y[jnp.argmax(y)],
        lambda y: y.at[np.array([SIZE])].get(mode="fill", fill_value=3.0),
    ],
)
def test_a_field_that_cannot_be_recorded_is_evaluated_as_written(extra):
    f, [y] = lambda t, y, k: many_laws(t, y, k) + extra(y), jnp.asarray(states(1))
    field, t = field_of(f, y), jnp.asarray(0.4, float)
    assert field.jacobian_entries(t, y)(*EVERY_ENTRY) is None
    assert_allclose(field.sample(t, y), many_laws(t, y, (0.7, 1.3), np) + extra(y))


def test_an_infinite_slope_at_an_empty_state_spoils_no_other_entry():
    lines = (f"S{i:02} + E -> 0; E * sqrt(S{i:02})" for i in range(SIZE - 1))
    network = nsfd.ReactionNetwork("\n".join(lines))
    field, _, t, y = flatten_problem(network.term, 0, network.state(E=3, S01=4), None)
    exact = np.zeros((SIZE, SIZE))
    exact[np.ix_([0, 2], [0, 2])] = -2, -3 / 4
    assert_allclose(field.jacobian_entries(t, y)(*EVERY_ENTRY), exact.ravel())


def test_a_sparse_product_with_rows_of_very_different_lengths():
    random = np.random.default_rng(0)
    density = np.append(np.full(90, 0.02), [0, 0.2, 0.2, 0.3, 0.9])[:, None]
    matrix = random.permutation(random.normal(size=(95, 100)))
    matrix *= random.permutation(random.uniform(size=matrix.shape) < density)
    product = jax.jit(lambda x: sparse_product(sp.csr_array(matrix), x))
    x = random.normal(size=100)
    assert_allclose(product(x), matrix @ x, atol=1e-13)
    assert_allclose(jax.jacrev(product)(x), matrix)
