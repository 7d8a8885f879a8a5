"""Seeded random networks with switches, kinks and onsets, and their gradients.

The reference is a finite difference of Diffrax's own `Dopri8`, at a tight tolerance and
with every switch in time declared. Our solvers are told of none. Where a state slides,
it is of SciPy's stiff solvers, with each threshold made a very steep sigmoid.
`python -m tests.random_switches 100` prints the counts in the manual.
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
from scipy.integrate import ODEintWarning, odeint, solve_ivp

import diffrax_nsfd as nsfd

STATES, REACTIONS, END = 4, 6, 10.0
TS = np.linspace(0, END, 6)
# An error is relative to the entry, plus this fraction of the gradient's largest.
ACCURATE, WRONG, FLOOR = 0.01, 0.1, 0.01
ADAPTIVE = dfx.PIDController(1e-7, 1e-10)
RECORDED = dict(adjoint=nsfd.RecordedAdjoint())
SOLVERS = {
    "simulate": None,
    "ReversibleNSFD, fixed": dict(
        RECORDED,
        solver=nsfd.ReversibleNSFD(),
        stepsize_controller=nsfd.ClampedStepSize(),
        dt0=0.005,
    ),
    "Guarded(Tsit5)": dict(solver=nsfd.Guarded(dfx.Tsit5())),
    "Tsit5": dict(solver=dfx.Tsit5()),
}
# The rows of the parameters. Each has a column for each reaction.
RATE, FACTOR, START, WIDTH, PERIOD, THRESHOLD, POWER = range(7)
SHORTEST_PERIOD, SIGMOID_WIDTH = 1.5, 1e-7
# The rows that each kind of reaction reads, beside its rate and its factor.
READS = [
    [START],
    [START, WIDTH],
    [START, WIDTH, PERIOD],
    [THRESHOLD],
    [START, THRESHOLD],
    [THRESHOLD],
    [START, WIDTH, POWER],
    [THRESHOLD, POWER],
]


class Network(NamedTuple):
    reactants: np.ndarray  # Rows that each pick a state, or the constant 1 after them.
    changes: np.ndarray
    kinds: np.ndarray  # For each reaction, which of the conditions scales its rate.
    watched: np.ndarray
    y0: np.ndarray
    weights: np.ndarray  # Of each saved value in the loss.


def field(t, y, args, smooth=False):
    network, p = args
    x = (network.reactants * jnp.append(y, 1)).sum(axis=-1)
    watched = (network.watched * y).sum(axis=-1)
    above, below = watched > p[THRESHOLD], watched < p[THRESHOLD]
    if smooth:
        above = jax.nn.sigmoid((watched - p[THRESHOLD]) / SIGMOID_WIDTH)
        below = 1 - above
    onsets = jnp.stack([(t - p[START]) / p[WIDTH], watched - p[THRESHOLD]])
    # The base of an onset that is not in use would only slow the solve down.
    onsets = jnp.where(network.kinds[-2:], onsets, -1)
    root = jnp.maximum(onsets, 0) ** p[POWER]
    if smooth:
        # A stiff solver takes the Jacobian, in which a root of zero would be NaN.
        root = jnp.where(onsets > 0, jnp.where(onsets > 0, onsets, 1) ** p[POWER], 0)
    shares = [
        t > p[START],
        jnp.abs(t - p[START]) < p[WIDTH],
        jnp.mod(t - p[START], p[PERIOD]) < p[WIDTH],
        above,
        below * (t > p[START]),
        jnp.minimum(watched / p[THRESHOLD], 1),
        *(root / (1 + root)),
    ]
    share = jnp.where(network.kinds, jnp.stack(shares), 0).sum(axis=0)
    rates = p[RATE] * (1 + share * (p[FACTOR] - 1)) * x[0] * x[1]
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
        uniform(0.3, 1.5),
    ]
    kinds = np.arange(len(READS))[:, None] == random.integers(
        len(READS), size=REACTIONS
    )
    y0 = random.uniform(0.1, 1.5, STATES) * (random.random(STATES) < 0.85)
    watched, weights = (
        random.integers(STATES, size=REACTIONS),
        random.normal(size=(6, STATES)),
    )
    if seed % 3 == 0:
        # The first reaction holds back a state that it uses up, which may then slide.
        kinds[:, 0], p[FACTOR][0] = np.arange(len(READS)) == 3, 10
        watched[0], p[RATE][0] = changes[0].argmin(), p[RATE][0] / 5
    picks = np.eye(STATES + 1)[reactants]
    return Network(picks, changes, kinds, eye[watched], y0, weights), np.array(p)


def _loss(p, network, term, options):
    if options is None:
        sol = nsfd.simulate(
            term, TS, network.y0, (network, p), max_steps=8192, throw=False
        )
    else:
        fixed = dict(
            t0=0, t1=END, saveat=dfx.SaveAt(ts=TS), max_steps=8192, throw=False
        )
        options = dict(fixed, dt0=None, stepsize_controller=ADAPTIVE) | options
        sol = dfx.diffeqsolve(term, y0=network.y0, args=(network, p), **options)
    solved = sol.result == dfx.RESULTS.successful
    return jnp.sum(jnp.where(solved, sol.ys, 0) * network.weights), solved


def _jumps(p, network):
    periods = np.arange(-6, 7)[:, None] * p[PERIOD] + p[START]
    repeated = np.where(
        network.kinds[2], np.vstack([periods, periods + p[WIDTH]]), np.inf
    )
    once = p[START] + np.array([[-1], [0], [1]]) * p[WIDTH]
    jumps = np.vstack([once, repeated]).ravel()
    # Rounding moves a switch off its declared time, so each is fenced in on both sides.
    return np.concatenate([jumps - 1e-12, jumps + 1e-12])


@jax.jit
def _sharp(p, network, jumps):
    # Long steps could pass over a peak that crosses a threshold.
    controller = dfx.PIDController(1e-13, 1e-14, dtmax=0.05, jump_ts=jumps)
    options = dict(solver=dfx.Dopri8(), stepsize_controller=controller, dt0=1e-3)
    loss, solved = _loss(p, network, dfx.ODETerm(field), options)
    return jnp.where(solved, loss, jnp.nan)


_smooth = jax.jit(ft.partial(field, smooth=True))
_smooth_slopes = jax.jit(jax.jacfwd(_smooth, 1))


def _across(span, y, args):
    options = dict(args=(args,), rtol=1e-11, atol=1e-12)
    try:
        with warnings.catch_warnings(action="error", category=ODEintWarning):
            more = dict(Dfun=_smooth_slopes, tcrit=span[1:], hmax=0.05, mxstep=5000)
            return odeint(_smooth, y, span, tfirst=True, **options, **more)[-1]
    except ODEintWarning:
        # LSODA is far faster, but it can miss that a slide is stiff.
        more = dict(jac=_smooth_slopes, max_step=0.05)
        sol = solve_ivp(_smooth, span, y, "BDF", **options, **more)
        assert sol.success
        return sol.y[:, -1]


def _smoothed(p, network, jumps):
    ts = np.union1d(TS, jumps[(jumps > 0) & (jumps < END)])
    ys, args = [network.y0], jax.device_put((network, p))
    for span in zip(ts, ts[1:], strict=False):
        is_fence = span[1] - span[0] < 1e-11
        ys.append(ys[-1] if is_fence else _across(span, ys[-1], args))
    return np.sum(np.array(ys)[np.isin(ts, TS)] * network.weights)


def _tight(p, network, smooth):
    return (_smoothed if smooth else _sharp)(p, network, _jumps(p, network))


def error(gradient, exact):
    return np.max(
        np.abs(gradient - exact) / (np.abs(exact) + FLOOR * np.abs(exact).max())
    )


@ft.cache
def reference(seed):
    """Whether a state slides, and differences, or `None` if two spacings disagree."""
    network, p = draw(seed)
    slides = bool(np.isnan(_tight(p, network, False)))
    if np.isnan(_tight(p, network, slides)):
        return slides, None
    at = lambda change: _tight(p + change, network, slides)
    slope = lambda d, h: (at(h * d) - at(-h * d)) / (2 * h)
    read = np.array([np.isin(range(len(p)), [RATE, FACTOR, *x]) for x in READS])
    used, h = read.T @ network.kinds, 1e-4 if slides else 1e-5
    directions = np.eye(p.size).reshape(-1, *p.shape)
    exact = [slope(d, h) if np.any(d * used) else 0 for d in directions]
    exact = np.reshape(exact, p.shape)
    mixed = np.random.default_rng(seed).normal(size=p.shape)
    mismatch = abs(slope(mixed, h / 3) - np.sum(mixed * exact))
    return slides, exact if mismatch < FLOOR * ACCURATE * np.abs(exact).max() else None


@ft.partial(jax.jit, static_argnums=0)
def gradient(name, network, p):
    term = nsfd.NonlocalTerm.from_vector_field(field, nsfd.Domain())
    return jax.grad(_loss, has_aux=True)(p, network, term, SOLVERS[name])


def verdict(name, seed):
    (slopes, solved), (slides, exact) = gradient(name, *draw(seed)), reference(seed)
    outcome = "failed" if not solved else "NaN" if np.isnan(slopes).any() else None
    if exact is None:
        return f"no reference, {outcome or 'finite'}"
    if outcome is None and error(slopes, exact) < ACCURATE:
        return "accurate, sliding" if slides else "accurate"
    return outcome or ("rough" if error(slopes, exact) < WRONG else "wrong")


def count(name, seeds):
    return collections.Counter(verdict(name, seed) for seed in seeds)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in SOLVERS:
        counts = count(name, range(int(sys.argv[1])))
        print(f"{name}: {dict(counts.most_common())}", flush=True)
