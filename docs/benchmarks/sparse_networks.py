"""The default linear solve against LAPACK, on random sparse reaction networks."""

import functools as ft

import diffrax as dfx
import jax
import numpy as np
from timing import best_times, compile_timed, duration, header, row

import diffrax_nsfd as nsfd


def random_network(species, reactions):
    """Half conversions and half exchanges, mostly between species of nearby index."""
    random, eye = np.random.default_rng(species), np.eye(species)
    left, right = np.zeros((2, reactions, species))
    for r in range(reactions):
        offsets = np.arange(1, 7 if random.random() < 0.85 else species)
        a, b, c, d = (
            r + np.append(0, random.choice(offsets, 3, replace=False))
        ) % species
        left[r], right[r] = eye[a] + r % 2 * eye[c], eye[b] + r % 2 * eye[d]
    names = [f"k{r}" for r in range(reactions)]
    network = nsfd.ReactionNetwork.from_stoichiometry(left, right, names)
    y0 = dict(zip(network.species, random.dirichlet(np.ones(species)), strict=True))
    return network, y0, random.uniform(0.1, 1, reactions)


def solve(network, y0, path, rates):
    args = dict(zip(network.rates, rates, strict=True))
    solver = nsfd.ReversibleNSFD(linear_solver=path)
    return dfx.diffeqsolve(network.term, solver, 0, 36.5, 0.1, y0, args).ys


def sparse_networks():
    header(
        "species", "one solve", "LAPACK / default", "batch of 256", "LAPACK / default"
    )
    for species in (8, 20, 50):
        network, y0, rates = random_network(species, int(1.3 * species))
        many = np.linspace(0.5, 1, 256)[:, None] * rates
        cells = []
        for transform, inputs in [(lambda f: f, rates), (jax.vmap, many)]:
            calls = {}
            for path in ("auto", "dense"):
                function = transform(ft.partial(solve, network, y0, path))
                calls[path] = ft.partial(compile_timed(function, inputs)[0], inputs)
            t = best_times(calls, rounds=2, warm_up=True)
            cells += [duration(t["auto"]), f"{t['dense'] / t['auto']:.1f}"]
        row(species, *cells)
