"""Every way of solving the step's linear system passes the same tests."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..helpers import (
    RATES,
    VECTOR_HOST,
    Y0,
    finite_differences,
    pid,
    positive,
    reference,
    solve,
    step,
)
from ..precision import precision

PATHS = [
    "sparse",
    "dense",
    "iterative",
    "preconditioned",
    lx.QR(),
    lx.GMRES(1e-13, 1e-13),
]


def ring(t, y, k):
    S, I, _ = y
    cases = k[0] * S * (I + 0.3 * (jnp.roll(I, 1) + jnp.roll(I, -1)))
    return jnp.stack([-cases, cases - k[1] * I, k[1] * I])


def ring_problem(patches):
    y0 = np.zeros((3, patches))
    y0[0], y0[:2, 0] = 1, [0.9, 0.1]
    return nsfd.MassActionTerm(ring), y0, np.array([1.0, 0.4])


@pytest.mark.slow
@pytest.mark.parametrize("path", PATHS, ids=str)
def test_accuracy_invariants_and_domain(path):
    term, y0, k = ring_problem(12)
    solver, ts = nsfd.ReversibleNSFD(linear_solver=path), np.linspace(0, 16, 41)
    fine, coarse = (solve(term, 0, 16, h, y0, k, solver, ts).ys for h in (0.01, 8))
    assert_allclose(fine.reshape(41, -1), reference(ring, ts, y0, k), atol=1e-4)
    for ys in (fine, coarse):
        assert ys.min() >= 0
        assert_allclose(ys.sum(axis=1), 1, rtol=1e-12)
    y0[1], y0[2] = 0, 0.1
    assert np.all(solve(term, 0, 16, 8, y0, k, solver, ts).ys[:, 1] == 0)


@pytest.mark.slow
@pytest.mark.parametrize("path", PATHS[:4])
def test_gradient(path):
    term, y0, k = ring_problem(6)
    solver = nsfd.ReversibleNSFD(linear_solver=path)
    loss = lambda k: solve(term, 0, 4, 0.5, y0, k, solver).ys[0, 2, 2]
    both = jax.jit(jax.value_and_grad(loss))
    assert_allclose(both(k)[1], finite_differences(lambda k: both(k)[0], k), rtol=1e-7)


def invasion(t, y, k):
    """An endemic disease, and a fitter strain `J`."""
    J, S, I, R = y
    cases, waning = k[0] * S * I, 0.05 * R
    recoveries = k[1] * I + 0.1 * J
    return jnp.stack(
        [(S - 0.1) * J, waning - S * J - cases, cases - k[1] * I, recoveries - waning]
    )


@pytest.mark.slow
@pytest.mark.parametrize("path", ["dense", lx.QR()], ids=["LU", "QR"])
def test_a_small_population_takes_on_no_rounding_from_the_others(path):
    # This step is long enough for the row of `S` to be the pivot of `J`.
    y0, k, h = np.array([1e-25, 0.9, 0.1, 0]), np.array([0.4, 0.2]), 1.5
    solver = nsfd.ReversibleNSFD(linear_solver=path)
    y1 = step(nsfd.MassActionTerm(invasion), h, y0, k, solver)[0]
    gain = h / 2 * ((y1[1] - 0.1) * y0[0] + (y0[1] - 0.1) * y1[0])
    assert_allclose(y1[0], y0[0] + gain, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [
        *(nsfd.Rodas5P(linear_solver=path) for path in ["dense", *PATHS[-2:]]),
        nsfd.DampedNSFD(linear_solver="dense"),
        nsfd.ReversibleNSFD(linear_solver="iterative"),
    ],
    ids=["LU", "QR", "GMRES", "damped", "iterative"],
)
def test_gradient_beside_an_absent_strain_that_would_grow(solver):
    # The adjoint of `J` passes 1e50. Nothing else may take on its rounding error.
    def infected(k):
        y0, control = np.array([0, 0.9, 0.1, 0]), pid(1e-5, 1e-8)
        sol = solve(
            positive(invasion), 0, 600, 0.1, y0, k, solver, stepsize_controller=control
        )
        return sol.ys[0, 2]

    # By then it has settled.
    endemic = lambda k: (1 - k[1] / k[0]) / (1 + k[1] / 0.05)
    k = np.array([0.4, 0.2])
    assert_allclose(jax.grad(infected)(k), jax.grad(endemic)(k), rtol=1e-4)


@pytest.mark.parametrize("size", [3, 9])
def test_matrices_that_need_pivoting(size):
    term = nsfd.MassActionTerm(lambda t, y, A: A @ y, None)
    random, eye = np.random.default_rng(size), np.eye(size)
    for diagonal in [0, 1e-15, 1e-9, 1e-4] * 5 + [None] * 20:
        matrix, y = random.normal(size=(size, size)), random.normal(size=size)
        if diagonal is not None:
            np.fill_diagonal(matrix, diagonal)
        A = eye - matrix
        expected = np.linalg.solve(eye - A, y + A @ y)
        error = np.abs(step(term, 2.0, y, A)[0] - expected).max()
        assert error < 2e-14 * np.linalg.cond(matrix) * np.abs(expected).max()


@pytest.mark.slow
def test_gradient_where_the_first_pivot_is_zero():
    term = nsfd.MassActionTerm(lambda t, y, A: A @ y, None)
    A, y = np.array([[1.0, 2], [3, 1]]), np.array([1.0, -2])
    expected = jax.grad(lambda A: jnp.linalg.solve(jnp.eye(2) - A, y + A @ y)[0])(A)
    assert_allclose(
        jax.grad(lambda A: step(term, 2.0, y, A)[0][0])(A), expected, rtol=1e-13
    )


@pytest.mark.parametrize(
    "term", [VECTOR_HOST.term, dfx.ODETerm(VECTOR_HOST.term.vector_field)]
)
def test_small_systems_call_no_lapack(term):
    def program(path):
        solver = nsfd.ReversibleNSFD(linear_solver=path)
        return (
            jax.jit(lambda k: solve(term, 0, 9, 1, Y0, k, solver))
            .lower(RATES)
            .as_text()
        )

    assert "lapack" not in program("auto") and "lapack" in program("dense")


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
def test_thirty_thousand_states_with_default_options(x64):
    with precision(x64):
        term, y0, k = ring_problem(10_000)
        [y] = np.asarray(solve(term, 0, 4, 0.125, y0, k).ys)
    assert y.min() >= 0
    assert_allclose(y.sum(axis=0), 1, rtol=64 * np.finfo(y.dtype).eps)
    # The outbreak has not gone far, so a short ring gives the same answer near it.
    [short] = reference(ring, [4.0], ring_problem(40)[1], k)
    assert_allclose(y[:, :10], short.reshape(3, 40)[:, :10], atol=5e-3)


@pytest.mark.slow
def test_reverse_mode_through_a_root_find_with_a_looped_elimination():
    term = dfx.ODETerm(lambda t, y, k: -k * y * jnp.sqrt(y.mean()))
    solver = nsfd.ReversibleNSFD(linear_solver="sparse")
    end = lambda k: solve(term, 0, 1, 0.01, np.ones(13), k, solver).ys[0, 0]
    assert_allclose(jax.grad(end)(1.0), -1 / 1.5**3, rtol=1e-4)
