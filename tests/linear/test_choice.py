"""The default linear solver on problems that each need a different one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd
from diffrax_nsfd._linear.choice import choose_route
from diffrax_nsfd._linear.schedule import Schedule
from diffrax_nsfd._program.sparsity import sparsity_of

from ..helpers import pid, positive, solve, step


def torus(*shape):
    ring = lambda n: sum(sp.eye_array(n, k=k) for k in (1 - n, -1, 1, n - 1))
    links = sp.csr_array(np.ones((2, 2)))
    for n in shape:
        links = sp.kronsum(ring(n), links)
    return sparsity_of(sp.csr_array(links != 0), links.shape[0])


@pytest.mark.parametrize(
    "sparsity, if_stiff, otherwise",
    [
        (sparsity_of(None, 10), "sparse", "sparse"),
        (sparsity_of(None, 64), "dense", "refined"),
        (sparsity_of(None, 50_000), "iterative", "iterative"),
        (torus(5000), "sparse", "sparse"),
        (torus(64, 64), "preconditioned", "iterative"),
    ],
)
def test_the_choice_follows_the_cost_of_elimination(sparsity, if_stiff, otherwise):
    name = lambda x: "sparse" if isinstance(x, Schedule) else x
    assert name(choose_route("auto", sparsity, stiff=True)) == if_stiff
    assert name(choose_route("auto", sparsity, stiff=False)) == otherwise


@pytest.mark.parametrize("name", ["sparse", "preconditioned"])
def test_too_much_fill_is_named(name):
    with pytest.raises(ValueError, match=f"fills in too much for .*{name}"):
        choose_route(name, sparsity_of(None, 50_000), stiff=True)


def exchange(t, y, diffusion):
    """One species spreads, and trades places quickly with another that does not."""
    mobile, fixed = y
    axes = range(mobile.ndim)
    spread = sum(jnp.roll(mobile, s, a) - mobile for a in axes for s in (-1, 1))
    trapped = 1e5 * (mobile - fixed)
    return jnp.stack([diffusion * spread - trapped, trapped])


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(5000,), (64, 64)], ids=str)
def test_stiff_diffusion_from_a_point_with_default_options(shape):
    y0, diffusion = np.zeros((2, *shape)), 0.02 * shape[0] ** 2
    y0[(0,) * y0.ndim] = 1
    options = dict(stepsize_controller=pid(1e-5, 1e-9))
    sol = solve(
        positive(exchange), 0, 2, None, y0, diffusion, nsfd.Rodas5P(), **options
    )
    assert sol.ys.min() >= 0 and sol.stats["num_steps"] < 500
    assert_allclose(sol.ys.sum(), 1, rtol=1e-9)

    # Each Fourier mode is a system of two equations.
    waves = np.meshgrid(*(np.arange(n) * 2 * np.pi / n for n in shape))
    modes = np.broadcast_to(1e5 * np.array([[-1, 1], [1, -1]]), (*shape, 2, 2)).copy()
    modes[..., 0, 0] += diffusion * sum(2 * np.cos(w) - 2 for w in waves)
    rates, vectors = np.linalg.eigh(modes)
    mobile = np.sum(vectors[..., 0, :] ** 2 * np.exp(2 * rates), axis=-1)
    assert_allclose(sol.ys[0, 0], np.fft.ifftn(mobile).real, rtol=1e-4)


DENSE = nsfd.MassActionTerm(lambda t, y, A: A @ y, None)
SIZE = 40


@pytest.mark.slow
def test_iteration_resolves_small_states_as_elimination_does():
    random, eye = np.random.default_rng(0), np.eye(SIZE)
    scales = np.repeat([1, 1e-25, 1e-200, 0], SIZE // 4)
    # The largest block decays evenly, so it alone would converge in one iteration.
    A = random.uniform(0, 0.1, (SIZE, SIZE)) * (scales == scales[:, None])
    A[:10, :10] = -0.1 * np.eye(10)
    y = scales * random.uniform(1, 2, SIZE)
    expected = np.linalg.solve(eye - A, y + A @ y)
    assert_allclose(step(DENSE, 2.0, y, A)[0], expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.every_case
def test_elimination_takes_over_where_iteration_fails():
    random, eye = np.random.default_rng(0), np.eye(SIZE)
    # Eigenvalues all round the origin, over six orders of magnitude.
    rotations = np.linalg.qr(random.normal(size=(2, SIZE, SIZE))).Q
    A = eye - rotations[0] * np.geomspace(1, 1e6, SIZE) @ rotations[1]
    y = random.normal(size=SIZE)
    expected = np.linalg.solve(eye - A, y + A @ y)
    assert_allclose(step(DENSE, 2.0, y, A)[0], expected, rtol=1e-7)


@pytest.mark.slow
def test_gradient_through_an_iteration_in_place_of_elimination():
    random, eye = np.random.default_rng(0), np.eye(SIZE)
    A, y = random.normal(size=(SIZE, SIZE)) / 20, random.normal(size=SIZE)
    expected = jax.grad(lambda A: jnp.linalg.solve(eye - A, y + A @ y)[0])(A)
    got = jax.grad(lambda A: step(DENSE, 2.0, y, A)[0][0])(A)
    assert_allclose(got, expected, atol=1e-12)
