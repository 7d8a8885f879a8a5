"""Shared problems, and answers that do not come from the package."""

import dataclasses

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.integrate import solve_ivp

import diffrax_nsfd as nsfd

VECTOR_HOST = nsfd.models.vector_host()
RATES = {name: np.asarray(value) for name, value in VECTOR_HOST.args.items()}
Y0 = np.asarray(VECTOR_HOST.y0)
vector_host = VECTOR_HOST.term.vector_field


def vector_host_split(t, y, z, k):
    """The paper's split, with the linear part counted once."""
    vectors, hosts = k["p"] * y[3] * z[0], k["q"] * y[1] * z[2]
    Sv, Iv, S, I, R = (y + z) / 2
    return jnp.stack(
        [
            k["Lambda_v"] - vectors - k["mu_v"] * Sv,
            vectors - k["mu_v"] * Iv,
            k["Lambda"] - hosts - k["mu"] * S + k["gamma"] * R,
            hosts - (k["mu"] + k["alpha"]) * I,
            k["alpha"] * I - (k["mu"] + k["gamma"]) * R,
        ]
    )


def saturating(t, y, k):
    """Michaelis-Menten uptake into a pool that drains. The total is conserved."""
    uptake = k["V"] * y[0] / (k["K"] + y[0])
    return jnp.stack([-uptake, uptake - k["drain"] * y[1], k["drain"] * y[1]])


CLOSED_3 = nsfd.Domain([(np.ones(3), None)])
SATURATING = nsfd.NonlocalTerm.from_vector_field(saturating, CLOSED_3)


def sir(t, y, k):
    infections, recoveries = k[0] * y[0] * y[1], k[1] * y[1]
    return jnp.stack([-infections, infections - recoveries, recoveries])


SIR = nsfd.MassActionTerm(sir, CLOSED_3)
START, K = np.array([0.9, 0.1, 0.0]), np.array([2.0, 0.5])
CONSTANT, CLAMPED = dfx.ConstantStepSize(), nsfd.ClampedStepSize()
SOLVERS = {
    "reversible": nsfd.ReversibleNSFD(),
    "rodas5p": nsfd.Rodas5P(),
    "order 6": nsfd.ReversibleNSFD(6),
    "guarded": nsfd.Guarded(dfx.Tsit5()),
    "damped 4": nsfd.DampedNSFD(4),
}
# The quick tests take the first alone.
each_solver = pytest.mark.parametrize(
    "solver",
    [
        pytest.param(solver, id=name, marks=pytest.mark.slow if index else ())
        for index, (name, solver) in enumerate(SOLVERS.items())
    ],
)
# No test saves more times than this.
SAVED_TIMES = 512


@jax.custom_vjp
def same(x):
    """The identity, with no forward mode."""
    return x


same.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))


def positive(f):
    return nsfd.NonlocalTerm.from_vector_field(f, nsfd.Domain())


def solve(term, t0, t1, dt0, y0, args=None, solver=None, ts=None, **options):
    """`diffeqsolve`, called so that solves of one model share a compilation.

    Numbers are passed as arrays, defaults are spelt out, and `ts` is padded.
    """
    t0, t1, dt0 = (x if x is None else _floats(x) for x in (t0, t1, dt0))
    solver = nsfd.ReversibleNSFD() if solver is None else solver
    options = dict(stepsize_controller=CONSTANT, throw=True) | options
    if ts is None:
        return dfx.diffeqsolve(term, solver, t0, t1, dt0, y0, args, **options)
    # An adjoint works through every saved time, repeated or not.
    padding = 0 if "adjoint" in options else SAVED_TIMES - len(ts)
    saveat = dfx.SaveAt(ts=np.pad(_floats(ts), (0, padding), "edge"))
    sol = dfx.diffeqsolve(term, solver, t0, t1, dt0, y0, args, saveat=saveat, **options)
    trim = lambda saved: jax.tree.map(lambda x: x[: len(ts)], saved)
    return dataclasses.replace(sol, ts=trim(sol.ts), ys=trim(sol.ys))


def _floats(x):
    dtype = jnp.result_type(float)
    return x.astype(dtype) if isinstance(x, jax.Array) else np.asarray(x, dtype)


@eqx.filter_jit
def _step(solver, term, h, y, args):
    t = jnp.zeros_like(h)
    state = solver.init(term, t, h, y, args)
    y1, error, _, _, result = solver.step(term, t, h, y, args, state, False)
    return y1, error, result


def step(term, h, y, args=None, solver=None):
    """One step by hand: the state, the error estimate and the result."""
    solver = nsfd.ReversibleNSFD() if solver is None else solver
    return _step(solver, term, jnp.asarray(h, float), y, args)


def pid(rtol, atol, **options):
    return dfx.PIDController(jnp.asarray(rtol), jnp.asarray(atol), **options)


def flatten(ys):
    """Saved PyTree states as rows."""
    return np.asarray(jax.vmap(lambda y: ravel_pytree(y)[0])(ys))


def reference(f, ts, y0, args=None, t0=0.0, atol=1e-14):
    """SciPy's solution at tight tolerance, as flat rows."""
    x0, unravel = ravel_pytree(y0)
    flat = jax.jit(lambda t, x: ravel_pytree(f(t, unravel(x), args))[0])
    jacobian = jax.jit(jax.jacfwd(flat, argnums=1))
    solution = solve_ivp(
        lambda t, x: np.asarray(flat(float(t), x)),
        (t0, ts[-1]),
        np.asarray(x0),
        "LSODA",
        ts,
        rtol=1e-12,
        atol=atol,
        jac=lambda t, x: np.asarray(jacobian(float(t), x)),
    )
    assert solution.success
    return solution.y.T


def finite_differences(function, x, relative_step=1e-6):
    """Central differences of `function`, with the derivative's axis first."""
    x = np.asarray(x, float)
    steps = np.diag(relative_step * np.abs(x))
    return np.array(
        [(function(x + dx) - function(x - dx)) / (2 * dx.sum()) for dx in steps]
    )


def observed_orders(errors):
    """From the errors at steps that halve."""
    return np.log2(np.divide(errors[:-1], errors[1:]))


def succeeded(sol):
    return np.asarray(sol.result == dfx.RESULTS.successful)
