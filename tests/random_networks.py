"""Seeded random networks, each solved by us and by SciPy.

`python -m tests.random_networks 500` prints the counts in the manual.
"""

import collections
import functools as ft
import sys
import warnings
from typing import NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import ODEintWarning, odeint

import diffrax_nsfd as nsfd

STATES, REACTIONS = 6, 9
TS = np.linspace(0, 20, 11)
# The error of a state is relative to its own peak, or to `SMALLEST` if that is larger.
ACCURATE, WRONG, SMALLEST = 0.02, 0.2, 1e-3
TOLERANCES = {"float64": (1e-6, 1e-9), "float32": (1e-5, 1e-7)}
SOLVERS = {
    "ReversibleNSFD": nsfd.ReversibleNSFD(),
    "ReversibleNSFD(4)": nsfd.ReversibleNSFD(4),
    "ReversibleNSFD(6)": nsfd.ReversibleNSFD(6),
    "Guarded(Tsit5)": nsfd.Guarded(dfx.Tsit5()),
    "Rodas5P": nsfd.Rodas5P(),
    "DampedNSFD(2)": nsfd.DampedNSFD(2),
    "DampedNSFD(4)": nsfd.DampedNSFD(4),
    "ReversibleNSFD, dt0=None": nsfd.ReversibleNSFD(),
    "Tsit5": dfx.Tsit5(),
}


class Network(NamedTuple):
    """Each reaction has two factors `x**power / (1 + (x / half)**power)`."""

    factors: np.ndarray  # The index after the last state stands for the constant 1.
    powers: np.ndarray
    inverse_halves: np.ndarray
    changes: np.ndarray
    before: np.ndarray
    after: np.ndarray
    switches: np.ndarray  # When each rate jumps. The solver is not told.
    y0: np.ndarray


def field(t, y, network, xp=jnp):
    x = xp.append(y, 1)[network.factors] ** network.powers
    saturated = x / (1 + x * network.inverse_halves**network.powers)
    rates = xp.where(t < network.switches, network.before, network.after)
    return (network.changes.T * (rates * saturated[0] * saturated[1])).sum(axis=1)


def draw(seed, states=STATES, reactions=REACTIONS):
    random, eye = np.random.default_rng(seed), np.eye(states + 1)[:, :states]
    factors, changes = np.zeros((2, reactions), int), np.zeros((reactions, states))
    for r in range(reactions):
        a, b, c, none = *random.permutation(states)[:3], states
        # Source, decay, conversion, infection, catalysis and binding.
        *factors[:, r], changes[r] = [
            (none, none, 0.1 * eye[a]),
            (a, none, -eye[a]),
            (a, none, eye[b] - eye[a]),
            (a, b, eye[b] - eye[a]),
            (a, b, eye[c] - eye[a]),
            (a, b, eye[c] - eye[a] - eye[b]),
        ][random.choice(6, p=[0.05, 0.15, 0.2, 0.35, 0.15, 0.1])]
    shape = factors.shape
    powers = random.choice(
        [1, 2, 2.5, 0.8, 0.5], shape, p=[0.8, 0.06, 0.06, 0.05, 0.03]
    )
    halves = 10 ** random.uniform(-2, 0, shape)
    saturates = (random.random(shape) < 0.3) & (factors < states)
    # A saturating factor is scaled to reach 1.
    before = 10 ** random.uniform(-1, 1, reactions)
    before /= np.where(saturates, halves**powers, 1).prod(axis=0)
    before *= np.where(random.random(reactions) < 0.03, 1e3, 1)
    jumps = random.choice([1, 0, 0.1, 10], (2, reactions), p=[0.85, 0.09, 0.03, 0.03])
    sizes = [random.uniform(0.1, 2, states), 0, 10 ** random.uniform(-15, -3, states)]
    y0 = np.choose(random.choice(3, states, p=[0.4, 0.25, 0.35]), sizes)
    switches = random.uniform(0, TS[-1], reactions)
    numbers = (powers, saturates / halves, changes, *(before * jumps), switches, y0)
    # Both precisions then solve the same problem.
    return Network(factors, *(np.float32(x).astype(float) for x in numbers))


def _lsoda(network, rtol):
    f = lambda y, t, middle: field(middle, np.maximum(y, 0), network, np)
    edges = np.unique([0, *network.switches[network.before != network.after], TS[-1]])
    y, saved = network.y0, [network.y0]
    for start, end in zip(edges, edges[1:], strict=False):
        ts = [start, *TS[(TS > start) & (TS <= end)], end]
        ys = odeint(
            f, y, ts, ((start + end) / 2,), rtol=rtol, atol=1e-80, mxstep=20_000
        )
        y, saved = ys[-1], [*saved, *ys[1:-1]]
    return np.array(saved)


def error(ys, exact):
    return np.max(np.abs(ys - exact) / (exact.max(axis=0) + SMALLEST))


@ft.cache
def reference(seed):
    """LSODA between the switches, or `None` unless two tolerances agree."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", ODEintWarning)
        try:
            rough, exact = (_lsoda(draw(seed), rtol) for rtol in (1e-7, 1e-9))
        except ODEintWarning:
            return None
    return exact if error(rough, exact) < ACCURATE / 100 else None


@ft.partial(jax.jit, static_argnums=0)
def solve(name, network):
    controller = dfx.PIDController(*TOLERANCES[network.y0.dtype.name])
    return dfx.diffeqsolve(
        nsfd.NonlocalTerm.from_vector_field(field, nsfd.Domain()),
        SOLVERS[name],
        0,
        TS[-1],
        None,
        network.y0,
        network,
        saveat=dfx.SaveAt(ts=TS.tolist()),
        stepsize_controller=nsfd.ClampedStepSize() if "dt0" in name else controller,
        throw=False,
    )


def verdict(name, seed):
    if (exact := reference(seed)) is None:
        return "no reference"
    sol = solve(name, draw(seed))
    if sol.result != dfx.RESULTS.successful:
        return "failed"
    ys = np.asarray(sol.ys)
    if not error(ys, exact) < ACCURATE:
        return "rough" if error(ys, exact) < WRONG else "wrong"
    return "negative" if ys.min() < 0 else "accurate"


def count(name, seeds):
    return collections.Counter(verdict(name, seed) for seed in seeds)


if __name__ == "__main__":
    for name in SOLVERS:
        for precision in TOLERANCES:
            with jax.enable_x64(precision == "float64"):
                counts = count(name, range(int(sys.argv[1])))
            print(f"{name}, {precision}: {dict(counts.most_common())}", flush=True)
