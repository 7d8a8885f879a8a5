"""Seeded random networks with switches, whose gradients are checked one by one.

The reference is a finite difference of Diffrax's own `Dopri8`, at a tight tolerance and
with every switch in time declared. Our solvers are told of none.
`python -m tests.random_switches 300` prints the counts in the manual.
"""

import collections
import functools as ft
import sys
from typing import NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np

import diffrax_nsfd as nsfd

STATES, REACTIONS, END = 4, 6, 10.0
TS = np.linspace(0, END, 6)
# An error is relative to the entry, plus this fraction of the gradient's largest.
ACCURATE, WRONG, FLOOR = 0.01, 0.1, 0.01
ADAPTIVE = dfx.PIDController(1e-7, 1e-10)
SOLVERS = {
    "ReversibleNSFD": (nsfd.ReversibleNSFD(), ADAPTIVE, None),
    "ReversibleNSFD, fixed": (nsfd.ReversibleNSFD(), nsfd.ClampedStepSize(), 0.005),
    "ReversibleNSFD(6)": (nsfd.ReversibleNSFD(6), ADAPTIVE, None),
    "Guarded(Tsit5)": (nsfd.Guarded(dfx.Tsit5()), ADAPTIVE, None),
    "Rodas5P": (nsfd.Rodas5P(), ADAPTIVE, None),
    "DampedNSFD(4)": (nsfd.DampedNSFD(4), ADAPTIVE, None),
    "Tsit5": (dfx.Tsit5(), ADAPTIVE, None),
}
# The rows of the parameters. Each has a column for each reaction.
RATE, FACTOR, START, WIDTH, PERIOD, THRESHOLD = range(6)
SHORTEST_PERIOD = 1.5


class Network(NamedTuple):
    reactants: np.ndarray  # The index `STATES` stands for the constant 1.
    changes: np.ndarray
    kinds: np.ndarray  # For each reaction, which of the conditions scales its rate.
    watched: np.ndarray
    y0: np.ndarray
    weights: np.ndarray  # Of each saved value in the loss.


def field(t, y, args):
    network, p = args
    x, watched = jnp.append(y, 1)[network.reactants], y[network.watched]
    conditions = [
        t > p[START],
        jnp.abs(t - p[START]) < p[WIDTH],
        jnp.mod(t - p[START], p[PERIOD]) < p[WIDTH],
        watched > p[THRESHOLD],
        (watched < p[THRESHOLD]) & (t > p[START]),
    ]
    holds = (jnp.stack(conditions) & network.kinds).any(axis=0)
    rates = p[RATE] * jnp.where(holds, p[FACTOR], 1) * x[0] * x[1]
    return (network.changes.T * rates).sum(axis=1)


def draw(seed):
    random, eye = np.random.default_rng(seed), np.eye(STATES + 1)[:, :STATES]
    reactants, changes = np.zeros((2, REACTIONS), int), np.zeros((REACTIONS, STATES))
    for r in range(REACTIONS):
        a, b, c, none = *random.permutation(STATES)[:3], STATES
        # Source, decay, conversion, infection and catalysis.
        *reactants[:, r], changes[r] = [
            (none, none, 0.3 * eye[a]),
            (a, none, -eye[a]),
            (a, none, eye[b] - eye[a]),
            (a, b, eye[b] - eye[a]),
            (a, b, eye[c] - eye[a]),
        ][random.integers(5)]
    uniform = lambda low, high: random.uniform(low, high, REACTIONS)
    # A factor of 1 hides a switch from error control, but not from the gradient.
    factors = random.choice([0, 0.3, 1, 3, 10], REACTIONS)
    widths, periods = 10 ** uniform(-2, 0), uniform(SHORTEST_PERIOD, 4)
    p = [
        10 ** uniform(-1, 0),
        factors,
        uniform(1, 9),
        widths,
        periods,
        uniform(0.1, 1.2),
    ]
    kinds = np.arange(5)[:, None] == random.integers(5, size=REACTIONS)
    y0 = random.uniform(0.1, 1.5, STATES) * (random.random(STATES) < 0.85)
    watched, weights = (
        random.integers(STATES, size=REACTIONS),
        random.normal(size=(6, STATES)),
    )
    return Network(reactants, changes, kinds, watched, y0, weights), np.array(p)


def _loss(p, network, term, solver, controller, dt0):
    sol = dfx.diffeqsolve(
        term,
        solver,
        0,
        END,
        dt0,
        network.y0,
        (network, p),
        saveat=dfx.SaveAt(ts=TS),
        stepsize_controller=controller,
        max_steps=8192,
        throw=False,
    )
    solved = sol.result == dfx.RESULTS.successful
    return jnp.sum(jnp.where(solved, sol.ys, 0) * network.weights), solved


@jax.jit
def _tight(p, network):
    periods = np.arange(-6, 7)[:, None] * p[PERIOD] + p[START]
    repeated = jnp.where(
        network.kinds[2], jnp.vstack([periods, periods + p[WIDTH]]), jnp.inf
    )
    once = p[START] + np.array([[-1], [0], [1]]) * p[WIDTH]
    jumps = jnp.vstack([once, repeated]).ravel()
    # Rounding moves a switch off its declared time, so each is fenced in on both sides.
    jumps = jnp.concatenate([jumps - 1e-12, jumps + 1e-12])
    # Long steps could pass over a peak that crosses a threshold.
    controller = dfx.PIDController(1e-13, 1e-14, dtmax=0.05, jump_ts=jumps)
    loss, solved = _loss(p, network, dfx.ODETerm(field), dfx.Dopri8(), controller, 1e-3)
    return jnp.where(solved, loss, jnp.nan)


def error(gradient, exact):
    return np.max(
        np.abs(gradient - exact) / (np.abs(exact) + FLOOR * np.abs(exact).max())
    )


@ft.cache
def reference(seed):
    """Central differences, or `None` if two spacings disagree, as in a slide."""
    network, p = draw(seed)
    if np.isnan(_tight(p, network)):
        return None
    slope = lambda d, h: (
        (_tight(p + h * d, network) - _tight(p - h * d, network)) / (2 * h)
    )
    # The others are not read by their reaction's condition.
    read = np.array(
        [
            [1, 1, 1, 0, 0, 0],
            [1, 1, 1, 1, 0, 0],
            [1, 1, 1, 1, 1, 0],
            [1, 1, 0, 0, 0, 1],
            [1, 1, 1, 0, 0, 1],
        ]
    )
    used = read.T @ network.kinds
    directions = np.eye(p.size).reshape(-1, *p.shape)
    exact = [slope(d, 1e-5) if np.any(d * used) else 0 for d in directions]
    exact = np.reshape(exact, p.shape)
    mixed = np.random.default_rng(seed).normal(size=p.shape)
    mismatch = abs(slope(mixed, 3e-5) - np.sum(mixed * exact))
    return exact if mismatch < FLOOR * ACCURATE * np.abs(exact).max() else None


@ft.partial(jax.jit, static_argnums=0)
def gradient(name, network, p):
    term = nsfd.NonlocalTerm.from_vector_field(field, nsfd.Domain())
    return jax.grad(_loss, has_aux=True)(p, network, term, *SOLVERS[name])


def verdict(name, seed):
    slopes, solved = gradient(name, *draw(seed))
    outcome = "failed" if not solved else "NaN" if np.isnan(slopes).any() else None
    if (exact := reference(seed)) is None:
        return f"no reference, {outcome or 'finite'}"
    if outcome or error(slopes, exact) < ACCURATE:
        return outcome or "accurate"
    return "rough" if error(slopes, exact) < WRONG else "wrong"


def count(name, seeds):
    return collections.Counter(verdict(name, seed) for seed in seeds)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in SOLVERS:
        counts = count(name, range(int(sys.argv[1])))
        print(f"{name}: {dict(counts.most_common())}", flush=True)
