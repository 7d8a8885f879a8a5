"""Gaussian elimination in plain JAX, on the non-zeros alone.

A schedule's updates run as a loop, which XLA compiles at once into a single function.
A short list can be written out instead, so that it fuses with the rest of a step.
"""

import abc
import functools as ft
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.loops import at, for_each_row
from .._core.reductions import any_of
from .._core.rounding import ULPS, Rounding
from .._program.sparsity import take
from .schedule import Schedule
from .systems import Scaled


class Factors(abc.ABC):
    """The non-zeros of `K = factor * J`, and the factors of `I - K`. No derivatives."""

    entries: Any

    def __init__(self, schedule: Schedule):
        self.schedule, self.size = schedule, schedule.sparsity.size

    @abc.abstractmethod
    def solve(self, b: Array, transposed: bool) -> Array: ...

    @abc.abstractmethod
    def absolute_product(self, x: Array) -> Array:
        """`|K| @ x`."""

    @abc.abstractmethod
    def _any_pivot(self, test: Callable[[Array, Array], Array]) -> Array:
        """Whether `test` holds for the sizes of a pivot and its entry of `K`."""

    def modest_growth(self, limit: float) -> Array:
        """Whether no pivot is zero, or has grown by more than the factor `limit`.

        Unlike a bound on the multipliers, this test does not depend on the states'
        units.
        """
        grown = lambda pivot, K: (pivot > limit * (1 + K)) | (pivot == 0)
        return ~self._any_pivot(grown)

    def lost_pivot(self, eps: float) -> Array:
        """Whether a pivot is all rounding error."""
        return self._any_pivot(lambda pivot, K: pivot < 4 * ULPS * eps * (1 + K))

    def diagonal(self) -> Array:
        return jnp.asarray(self.entries[: self.size])

    def rounding(self, size: Array) -> Rounding:
        return Rounding(self.absolute_product(lax.stop_gradient(size)), self.diagonal())

    def grows_slower(self, rates: Array, among: Array) -> Array:
        """As in `LinearSystem`. It is an M-matrix if its pivots are positive."""
        schedule, size = self.schedule, self.size
        K = jnp.where(take(among, schedule.rows), jnp.asarray(self.entries), 0)
        diagonal = jnp.where(among, rates, 1) - K[:size]
        return ~any_of(~(_factored(schedule, diagonal, -jnp.abs(K[size:]))[:size] > 0))

    def dense(self) -> Array:
        schedule = self.schedule
        slots = np.full((self.size, self.size), len(self.entries))
        slots[schedule.rows, schedule.columns] = np.arange(len(self.entries))
        return take(jnp.append(jnp.asarray(self.entries), 0), slots)


class WrittenOut(Factors):
    """Each number is a scalar of its own."""

    def __init__(self, schedule: Schedule, K: Scaled):
        super().__init__(schedule)
        colours, factor, J = schedule.sparsity.colours, K.factor, K.J
        seeds = np.arange(colours.max() + 1)[:, None] == colours
        images = [jnp.unstack(J(seed)) for seed in seeds.astype(factor.dtype)]
        pairs = zip(colours[schedule.columns], schedule.rows, strict=True)
        self.entries = lax.stop_gradient([factor * images[c][i] for c, i in pairs])
        v = [1 - x if k < self.size else -x for k, x in enumerate(self.entries)]
        v += [jnp.zeros_like(factor)] * schedule.fill
        # Division is slow, and each one holds up the next update. So each pivot is
        # inverted once, and then multiplied by.
        inverse = ft.cache(lambda pivot: 1 / v[pivot])
        for a, b, c, d in schedule.factor.tolist():
            v[a] = lax.sub(v[a], lax.mul(v[b], lax.mul(v[c], inverse(d))))
        self.values, self.inverses = v, list(map(inverse, range(self.size)))

    def solve(self, b: Array, transposed: bool) -> Array:
        table = self.schedule.solve_transposed if transposed else self.schedule.solve
        v, x = self.values, list(jnp.unstack(b))
        for i, j, a in table.tolist():
            x[i] = lax.sub(x[i], lax.mul(lax.mul(v[a], self.inverses[j]), x[j]))
        return jnp.stack(list(map(lax.mul, x, self.inverses)))

    def absolute_product(self, x: Array) -> Array:
        sizes, sums = jnp.unstack(x), [jnp.zeros((), x.dtype)] * self.size
        places = zip(self.schedule.rows, self.schedule.columns, strict=True)
        for (i, j), entry in zip(places, self.entries, strict=True):
            sums[i] = lax.add(sums[i], lax.mul(lax.abs(entry), sizes[j]))
        return jnp.stack(sums)

    def _any_pivot(self, test: Callable[[Array, Array], Array]) -> Array:
        tests = map(test, map(abs, self.values[: self.size]), map(abs, self.entries))
        return ft.reduce(lax.bitwise_or, tests)


class Looped(Factors):
    def __init__(self, schedule: Schedule, K: Scaled):
        super().__init__(schedule)
        sparsity, size = schedule.sparsity, self.size
        self.entries = K.at(sparsity, schedule.rows, schedule.columns)
        v = _factored(schedule, 1 - self.entries[:size], -self.entries[size:])
        self._pivots = v[:size]
        # With these worked out once, a substitution divides only at its end.
        self._substitutions = [
            (table, -take(v, table[:, 2]) / take(v, table[:, 1]))
            for table in (schedule.solve, schedule.solve_transposed)
        ]

    def solve(self, b: Array, transposed: bool) -> Array:
        table, multipliers = self._substitutions[transposed]
        if len(table):
            b = _accumulate(jnp.asarray(table[:, :2]), multipliers, b)
        return b / self._pivots

    def absolute_product(self, x: Array) -> Array:
        table = np.column_stack([self.schedule.rows, self.schedule.columns + x.size])
        start = jnp.concatenate([jnp.zeros_like(x), x])
        sums = _accumulate(jnp.asarray(table, np.uint32), jnp.abs(self.entries), start)
        return sums[: x.size]

    def _any_pivot(self, test: Callable[[Array, Array], Array]) -> Array:
        return any_of(test(abs(self._pivots), abs(self.diagonal())))


def _factored(schedule: Schedule, diagonal: Array, others: Array) -> Array:
    v = jnp.concatenate([diagonal, others, jnp.zeros(schedule.fill, diagonal.dtype)])
    return _eliminate(jnp.asarray(schedule.factor), v) if len(schedule.factor) else v


@for_each_row
def _eliminate(k: Array, row: tuple[Array, ...], v: Array) -> Array:
    a, b, c, d = (at(v, index) for index in row)
    return a - b * (c / d)


@for_each_row
def _accumulate(k: Array, row: tuple[Array, ...], weights: Array, x: Array) -> Array:
    return at(x, row[0]) + at(weights, k) * at(x, row[1])


def solve_with_pivoting(matrix: Array, b: Array) -> Array:
    """Dense elimination with partial pivoting, for when the fixed order is unstable."""
    index = jnp.arange(b.size)

    def eliminate(k: Array, rows: Array) -> Array:
        best = jnp.argmax(jnp.where(index >= k, jnp.abs(rows[:, k]), -1))
        pivot = rows[best] / rows[best, k]
        rows = jnp.where((index == best)[:, None], rows[k], rows)
        return jnp.where((index == k)[:, None], pivot, rows - rows[:, k, None] * pivot)

    return lax.fori_loop(0, b.size, eliminate, jnp.column_stack([matrix, b]))[:, -1]
