"""Seeded random models on extreme scales, under `simulate` with no options.

Rates run from 1e-6 to 1e9, and spans from 1e-3 to 1e7. Each model is solved as drawn,
in other units, over a longer span and with more saved times, and each answer is
compared with SciPy's. `python -m tests.random_scales 40` prints the manual's counts.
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

from .precision import precision

STATES, REACTIONS, DRAWS = 4, 5, 8
# The last two states are a population that grows through another, as a virus does.
CELLS, VIRUS, SIZE = STATES, STATES + 1, STATES + 2
SAVED = np.unique(np.r_[np.geomspace(1e-4, 1, 5), np.linspace(0.2, 1, 5)].round(9))
MORE = np.union1d(SAVED, np.linspace(0, 1, 61).round(9))
# An error is relative to its state's largest saved value, plus a share of its peak.
ACCURATE, WRONG, OF_PEAK = 0.01, 0.1, 1e-6
VARIANTS = "as drawn", "other units", "longer span", "more saved times"


class Structure(NamedTuple):
    reactions: tuple  # Pairs of the reactants, and the changes by state.
    has_population: bool
    has_source: bool  # Whether the first state seeds it, and it starts empty.
    has_pulse: bool
    has_domain: bool


class Numbers(NamedTuple):
    rates: np.ndarray
    y0: np.ndarray
    span: np.ndarray
    # The population's rates of loss and growth, the end of its therapy, its fast rate.
    population: np.ndarray
    pulse: np.ndarray  # Its centre, width and area.
    units: np.ndarray  # Those of each state, and then of time.


@ft.cache
def draw_structure(seed):
    random, reactions = np.random.default_rng(seed), []
    for _ in range(REACTIONS):
        a, b, c = random.permutation(STATES)[:3].tolist()
        # Decay, conversion, production, infection, binding and a source.
        kinds = [
            ((a,), {a: -1}),
            ((a,), {a: -1, b: 1}),
            ((min(a, b),), {max(a, b): 1}),
            ((a, b), {a: -1, b: 1}),
            ((a, b), {a: -1, b: -1, c: 1}),
            ((), {a: 1}),
        ]
        reactants, changes = kinds[random.choice(6, p=[0.25, 0.35, 0.1, 0.1, 0.1, 0.1])]
        reactions.append((reactants, tuple(changes.items())))
    return Structure(
        tuple(reactions), *(random.random(4) < [0.6, 0.4, 0.4, 0.7]).tolist()
    )


def draw_numbers(seed, number):
    random = np.random.default_rng([seed, number])
    power = lambda low, high, *shape: 10 ** random.uniform(low, high, shape)
    span, y0 = power(-3, 7), power(-3, 3, SIZE) * (random.random(SIZE) < 0.6)
    y0[0], y0[VIRUS] = (
        power(-3, 3),
        power(-3, 3) * (not draw_structure(seed).has_source),
    )
    y0[CELLS] = y0[VIRUS] * power(-1, 1)
    # The trough is up to 1e-130 deep, and the population is back by about the end.
    depth, stop = power(0.5, 2.5), random.uniform(0.2, 0.6) * span
    growth = random.uniform(0.9, 1.5) * depth / (span - stop)
    population = [depth / stop, growth, stop, depth / stop * power(1, 5)]
    pulse = [random.uniform(0.1, 0.9) * span, power(-3, -1) * span, power(-3, 3)]
    numbers = power(-6, 9, REACTIONS), y0, span, population, pulse, np.ones(SIZE + 1)
    # Both precisions then solve the same problem.
    return Numbers(*(np.float32(x).astype(float) for x in numbers))


def rates_of_change(structure, t, y, numbers, xp):
    y, t = y / numbers.units[:-1], t / numbers.units[-1]
    f = [0 * t] * SIZE
    for i, (reactants, changes) in enumerate(structure.reactions):
        flow = ft.reduce(lambda x, state: x * y[state], reactants, numbers.rates[i])
        for state, change in changes:
            f[state] = f[state] + change * flow
    if structure.has_pulse:
        centre, width, area = numbers.pulse
        f[1] = f[1] + area / width * xp.exp(-(((t - centre) / width) ** 2))
    if structure.has_population:
        loss, growth, stop, fast = numbers.population
        infections = xp.where(t < stop, 0, loss + growth) * y[VIRUS] / (1 + y[VIRUS])
        if structure.has_source:
            f[0] = f[0] - loss * y[0]
            infections += xp.where(t < stop, 0, growth) * y[0]
        f[CELLS] = infections - loss * y[CELLS]
        f[VIRUS] = fast * (y[CELLS] - y[VIRUS])
    return xp.stack(f) * (numbers.units[:-1] / numbers.units[-1])


def _lsoda(structure, numbers, rtol):
    """At the times `MORE`, and then each state's peak."""
    (centre, width, _), stop, span = numbers.pulse, numbers.population[2], numbers.span
    around = centre + width * np.arange(-6, 7, 2)
    edges = np.unique(np.clip([0, stop, *around, span], 0, span))
    ts = np.union1d(MORE * span, np.r_[edges, np.geomspace(1e-13, span, 200)[:-1]])
    ys = [numbers.y0]
    for start, end in zip(edges, edges[1:], strict=False):
        within = ts[(ts >= start) & (ts <= end)]
        inside = lambda t, start=start, end=end: min(start + t, np.nextafter(end, 0))
        f = lambda y, t, at=inside: rates_of_change(structure, at(t), y, numbers, np)
        options = dict(rtol=rtol, atol=1e-170, mxstep=50_000, h0=1e-30)
        ys.extend(odeint(f, ys[-1], within - start, **options)[1:])
    return np.array(ys)[np.isin(ts, MORE * span)], np.max(ys, axis=0)


def error(ys, exact, peaks):
    # What is this far below the largest state is not resolved. See the manual.
    scale = np.abs(exact).max(axis=0) + OF_PEAK * peaks + 1e-24 * peaks.max()
    return np.max(np.abs(ys - exact) / scale)


@ft.cache
def reference(seed, number):
    """LSODA in relative terms, or `None` unless two tolerances agree."""
    inputs = draw_structure(seed), draw_numbers(seed, number)
    with warnings.catch_warnings(action="error"):
        try:
            (rough, _), (exact, peaks) = (_lsoda(*inputs, x) for x in (1e-7, 1e-9))
        except (ODEintWarning, RuntimeWarning):
            return None
    return (exact, peaks) if error(rough, exact, peaks) < ACCURATE / 20 else None


@ft.cache
def term_of(structure):
    field = lambda t, y, numbers: rates_of_change(structure, t, y, numbers, jnp)
    if structure.has_domain:
        return nsfd.NonlocalTerm.from_vector_field(field, nsfd.Domain())
    return dfx.ODETerm(field)


def solve(seed, number, variant):
    """The simulation, its values in the drawn units, and their rows in `MORE`."""
    numbers = draw_numbers(seed, number)
    if variant == "other units":
        # Powers of two change no digit of the problem, and these stay within float32.
        powers = np.random.default_rng([seed, number, 1]).integers(-20, 21, SIZE + 1)
        numbers = numbers._replace(units=2.0**powers)
    saved = MORE if variant == "more saved times" else SAVED
    # Repeating the last time lets every variant share one compiled solve.
    ts = np.pad(saved, (0, len(MORE) + 1 - len(saved)), "edge") * numbers.span
    ts[-1] *= 100 if variant == "longer span" else 1
    (*units, unit_of_time), term = numbers.units, term_of(draw_structure(seed))
    sol = nsfd.simulate(
        term, ts * unit_of_time, numbers.y0 * units, numbers, throw=False
    )
    return sol, np.asarray(sol.ys)[: len(saved)] / units, np.isin(MORE, saved)


def verdict(seed, number, variant):
    if (found := reference(seed, number)) is None:
        return "no reference"
    (exact, peaks), (sol, ys, rows) = found, solve(seed, number, variant)
    if sol.result != dfx.RESULTS.successful:
        return "underflows" if "smallest number" in sol.explain() else "failed"
    worst = error(ys, exact[rows], peaks)
    return "accurate" if worst < ACCURATE else "rough" if worst < WRONG else "wrong"


def count(seeds, x64, draws=DRAWS):
    counts = {variant: collections.Counter() for variant in VARIANTS}
    with precision(x64):
        for seed in seeds:
            for number, variant in np.broadcast(*np.ix_(range(draws), VARIANTS)):
                counts[variant][verdict(seed, int(number), variant)] += 1
    return counts


if __name__ == "__main__":
    for x64 in True, False:
        totals = {variant: collections.Counter() for variant in VARIANTS}
        for seed in range(int(sys.argv[1])):
            for variant, counts in count([seed], x64).items():
                totals[variant] += counts
            jax.clear_caches()
        for variant, counts in totals.items():
            name = "float64" if x64 else "float32"
            print(f"{name}, {variant}: {dict(counts.most_common())}", flush=True)
