"""Finds conserved and bounded totals of the states, by linear programming."""

import functools as ft
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

# A total with an inflow is bounded only if each of its members decays. These are the
# fractions of a member's own outflow that must leave the total. The first that can be
# met gives the tightest cap.
_DECAY_FRACTIONS = (1, 1 / 2, 1e-2, 1e-5)
# A weight below this is within the linear program's tolerance of zero.
_ZERO_WEIGHT = 1e-9
# Stoichiometric coefficients are at most this, so their ratios are simple fractions.
_MAX_DENOMINATOR = 1000
# A total is first sought among this many states, and then among this many times more.
_NEARBY, _WIDENING = 64, 8


class Flows(NamedTuple):
    """A field as a sum of columns, each with a non-negative factor."""

    inflows: sp.csr_array  # The factor is constant.
    others: sp.csr_array  # The factor depends on the state.
    # Column `j` is the sum of those whose factor is state `j` alone, suitably scaled.
    decays: sp.csr_array
    # The relative error of the entries.
    noise: float


def _minimise(cost: np.ndarray, rows: Any, bounds: Any) -> np.ndarray | None:
    return linprog(cost, rows, np.zeros(rows.shape[0]), bounds=bounds).x


def _line(pattern: Any, index: int) -> list[int]:
    return pattern.indices[pattern.indptr[index] : pattern.indptr[index + 1]].tolist()


class _Constraints:
    """`rows @ w <= 0`.

    With `merge_large`, a total that is not small may be the sum of all that feeds it.
    """

    def __init__(self, noise: float, *columns: Any, merge_large: bool = True):
        self._merge_large = merge_large
        rows: Any = sp.csr_array(sp.hstack(columns).T)
        largest = (
            abs(rows).max(axis=1).toarray().ravel() if rows.shape[0] else np.ones(0)
        )
        scale = sp.diags_array(1 / np.where(largest > 0, largest, 1))
        self.rows: Any = sp.csc_array(scale @ rows)
        self._noise = noise * abs(self.rows)
        self._raised = sp.csc_array(self.rows > 0)
        self._lowering = sp.csr_array(self.rows < 0)

    def hold(self, w: np.ndarray) -> bool:
        return bool(np.all(self.rows @ w <= self._noise @ w))

    @ft.cached_property
    def reachable(self) -> np.ndarray:
        """Which states are in any total. Solutions add up, so one program finds all."""
        size = self.rows.shape[1]
        # `w` is split into a part that counts, up to one, and the rest.
        parts = _minimise(
            np.repeat([-1, 0], size),
            sp.hstack([self.rows, self.rows]),
            [(0, 1)] * size + [(0, None)] * size,
        )
        return np.zeros(size, bool) if parts is None else parts[:size] > 0.5

    def _upstream(self, state: int, count: int) -> np.ndarray:
        """The nearest states whose loss can make up for a gain in `state`."""
        found, seen = [state], {state}
        for member in found:
            for row in _line(self._raised, member):
                for other in _line(self._lowering, row):
                    if other not in seen and self.reachable[other]:
                        seen.add(other)
                        found.append(other)
                if len(found) >= count:
                    return np.sort(found)
        return np.sort(found)

    def _smallest_nearby(self, state: int) -> np.ndarray | None:
        """Most totals are small, and a program over all states for each is slow."""
        size, count = self.rows.shape[1], _NEARBY
        while True:
            states = np.arange(size) if count >= size else self._upstream(state, count)
            rows = sp.csr_array(self.rows[:, states])
            rows = rows[np.flatnonzero(np.diff(rows.indptr))]
            bounds = [(int(i == state), None) for i in states.tolist()]
            if (part := _minimise(np.ones(len(states)), rows, bounds)) is not None:
                return np.bincount(states, part, size)
            if count >= size or len(states) < count:
                return None
            if self._merge_large:
                plain = np.bincount(self._upstream(state, size), minlength=size)
                if self.hold(plain):
                    return plain.astype(float)
            count *= _WIDENING

    def smallest_with(self, state: int, loosest: "_Constraints") -> np.ndarray | None:
        if (w := self._smallest_nearby(state)) is None:
            return None
        # The solver's tolerance is far above rounding, so look for exact weights.
        w = np.where(w > _ZERO_WEIGHT, w, 0)
        ratios = w.copy()
        simple = lambda x: float(Fraction(x).limit_denominator(_MAX_DENOMINATOR))
        ratios[w > 0] = list(map(simple, w[w > 0]))
        # A plain sum is preferred, even if it decays more slowly.
        for candidate in (np.sign(w), ratios, w):
            if candidate[state] > 0 and loosest.hold(candidate):
                return candidate / candidate[candidate > 0].min()
        return None


def _cover(
    constraints: _Constraints,
    found: list[np.ndarray],
    order: np.ndarray,
    loosest: _Constraints | None = None,
) -> None:
    """Adds totals until they hold every state that they can."""
    covered = sum(found, np.zeros(len(order))) > 0
    if covered.all():
        return
    for state in order:
        if constraints.reachable[state] and not covered[state]:
            w = constraints.smallest_with(state, loosest or constraints)
            if w is not None:
                found.append(w)
                covered |= w > 0


def conserved_totals(flows: Flows, order: np.ndarray) -> list[np.ndarray]:
    """Non-negative weights of totals that never change."""
    columns = sp.hstack([flows.inflows, flows.others])
    found: list[np.ndarray] = []
    unchanged = _Constraints(flows.noise, columns, -columns, merge_large=False)
    _cover(unchanged, found, order)
    return found


def bounded_totals(flows: Flows, order: np.ndarray) -> list[np.ndarray]:
    """Weights of totals that are conserved, never rise, or decay against their inflow.

    `order` lists the states from upstream to downstream, as far as that is known.
    """
    conserved = conserved_totals(flows, order)
    found = list(conserved)
    # A total for a state downstream includes those upstream, so start there.
    _cover(_Constraints(flows.noise, flows.inflows, flows.others), found, order[::-1])
    identity = sp.eye_array(len(order))
    leaking = [
        _Constraints(flows.noise, flows.others, flows.decays + fraction * identity)
        for fraction in _DECAY_FRACTIONS
    ]
    for constraints in leaking:
        _cover(constraints, found, order[::-1], loosest=leaking[-1])

    # A total within a larger one adds little, and would loosen the step bound.
    members = [frozenset(np.flatnonzero(w).tolist()) for w in found]
    kept = conserved + [
        w
        for w, own in list(zip(found, members, strict=True))[len(conserved) :]
        if not any(own < other for other in members)
    ]
    return sorted(kept, key=lambda w: int(np.argmax(w[order] > 0)))
