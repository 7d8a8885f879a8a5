"""Gaussian elimination in plain JAX, on the non-zeros alone.

The order of pivots and the fill-in are worked out once, while tracing. What remains is
a list of updates `v[a] -= v[b] * (v[c] / v[d])` to one vector. A short list is written
out, so that it fuses. A long one runs as a loop, which XLA compiles at once into a
single function.
"""

import dataclasses
import functools as ft
import heapq
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from .._core.reductions import SHORT
from .._core.rounding import ULPS
from .._structure.sparsity import Sparsity, take

# Up to this many updates in the factorisation, all the lists are written out. Beyond
# it, compiling them takes longer than fusing them saves.
_MAX_WRITTEN_OUT = 64
# Only a pattern with rows longer than this is too large even to list.
_NARROW = 64

Update = tuple[int, int, int, int]
Vector = Array | list[Array]


@dataclasses.dataclass(frozen=True, eq=False)
class Schedule:
    """The updates for one pattern.

    The vector holds the diagonal, the other non-zeros, the fill-in, and then, in a
    solve, the right-hand side.
    """

    sparsity: Sparsity
    rows: np.ndarray
    columns: np.ndarray
    fill: int
    factor: list[Update]
    solve: list[Update]
    solve_transposed: list[Update]

    @property
    def written_out(self) -> bool:
        return len(self.factor) <= _MAX_WRITTEN_OUT and self.sparsity.size <= SHORT


@ft.lru_cache(maxsize=16)
def plan(sparsity: Sparsity, budget: int) -> Schedule | None:
    """Orders the pivots by Markowitz's rule. `None` if that takes over `budget`."""
    size = sparsity.size
    if sparsity.width > _NARROW and sparsity.pattern.nnz > budget:
        return None
    slot = {(i, i): i for i in range(size)}
    below: list[set[int]] = [set() for _ in range(size)]
    right: list[set[int]] = [set() for _ in range(size)]

    def entry(i: int, j: int) -> int:
        if (i, j) not in slot:
            slot[i, j] = len(slot)
            right[i].add(j)
            below[j].add(i)
        return slot[i, j]

    for i, j in zip(*sparsity.pattern.nonzero(), strict=True):
        entry(int(i), int(j))
    rows, columns = np.array(list(slot)).T

    cost = lambda k: len(below[k]) * len(right[k])
    queue = sorted((cost(k), k) for k in range(size))
    order: dict[int, None] = {}
    factor: list[Update] = []
    while queue:
        queued_cost, k = heapq.heappop(queue)
        if k in order or queued_cost != cost(k):
            continue
        if len(factor) + queued_cost > budget:
            return None
        order[k] = None
        for j in sorted(right[k]):
            factor += [
                (entry(i, j), slot[i, k], slot[k, j], k) for i in sorted(below[k])
            ]
            below[j].remove(k)
        for i in below[k]:
            right[i].remove(k)
        for neighbour in below[k] | right[k]:
            heapq.heappush(queue, (cost(neighbour), neighbour))

    rank = {k: position for position, k in enumerate(order)}

    def substitution(entries: dict[tuple[int, int], int]) -> list[Update]:
        by_column = sorted(entries, key=lambda ij: rank[ij[1]])
        lower = [(i, j) for i, j in by_column if rank[i] > rank[j]]
        upper = [(i, j) for i, j in reversed(by_column) if rank[i] < rank[j]]
        x = len(slot)
        return [(x + i, entries[i, j], x + j, j) for i, j in lower + upper]

    transposed = {(j, i): index for (i, j), index in slot.items()}
    fill = len(slot) - len(rows)
    return Schedule(
        sparsity, rows, columns, fill, factor, *map(substitution, (slot, transposed))
    )


def _run(updates: Sequence[Update], v: Vector) -> Vector:
    if isinstance(v, list):
        v = list(v)
        # XLA never duplicates a division. Multiplying by reciprocals instead lets it
        # recompute the whole chain for every entry.
        for a, b, c, d in updates:
            v[a] = lax.sub(v[a], lax.mul(v[b], lax.div(v[c], v[d])))
        return v
    # Unsigned indices need no check for wrapping round.
    return _loop(v, jnp.asarray(np.array(updates, np.uint32))) if updates else v


@custom_vmap
def _loop(v: Array, table: Array) -> Array:
    def update(step: Array, v: Array) -> Array:
        slots = lax.dynamic_index_in_dim(table, step, keepdims=False)
        a, b, c, d = (lax.dynamic_index_in_dim(v, slots[k]) for k in range(4))
        return lax.dynamic_update_index_in_dim(v, a - b * (c / d), slots[0], 0)

    return lax.fori_loop(np.uint32(0), np.uint32(len(table)), update, v)


@_loop.def_vmap
def _loop_batch(
    size: int, batched: list[bool], v: Array, table: Array
) -> tuple[Array, bool]:
    # With the batch last, each update runs along contiguous memory.
    return jnp.moveaxis(_loop(jnp.moveaxis(v, 0, -1), table), -1, 0), True


def _join(schedule: Schedule, *parts: Vector) -> Vector:
    if schedule.written_out:
        return [
            x for p in parts for x in (p if isinstance(p, list) else jnp.unstack(p))
        ]
    return jnp.concatenate([jnp.asarray(part) for part in parts if len(part)])


def _array(v: Vector) -> Array:
    return jnp.stack(v) if isinstance(v, list) else v


def _each(function: Callable, v: Vector) -> Vector:
    return list(map(function, v)) if isinstance(v, list) else function(v)


def gather(schedule: Schedule, factor: Array, J: Callable[[Array], Array]) -> Vector:
    """The non-zeros of `factor * J`."""
    sparsity = schedule.sparsity
    colours = sparsity.colours[schedule.columns]
    if schedule.written_out:
        seeds = np.arange(colours.max() + 1)[:, None] == sparsity.colours
        images = [jnp.unstack(J(seed)) for seed in seeds.astype(factor.dtype)]
        pairs = zip(colours, schedule.rows, strict=True)
        return [lax.mul(factor, images[colour][row]) for colour, row in pairs]
    compressed = sparsity.compress(J, factor.dtype).ravel()
    return factor * take(compressed, colours * sparsity.size + schedule.rows)


def dense(schedule: Schedule, entries: Vector) -> Array:
    slots = np.full((schedule.sparsity.size,) * 2, len(entries))
    slots[schedule.rows, schedule.columns] = np.arange(len(entries))
    return take(jnp.append(_array(entries), 0), slots)


def factorise(
    schedule: Schedule, entries: Vector, max_growth: float
) -> tuple[Vector, Array]:
    """The factors of `I - K`, and whether no pivot grew by over `max_growth`."""
    size = schedule.sparsity.size
    diagonal = _each(lambda x: 1 - x, entries[:size])
    others = _each(jnp.negative, entries[size:])
    fill = jnp.zeros(schedule.fill, jnp.result_type(entries[0]))
    factors = _run(schedule.factor, _join(schedule, diagonal, others, fill))

    # Unlike a bound on the multipliers, this does not depend on the states' units.
    def modest(pivot: Array, entry: Array) -> Array:
        return (abs(pivot) <= max_growth * (1 + abs(entry))) & (pivot != 0)

    if isinstance(factors, list):
        return factors, ft.reduce(lax.bitwise_and, map(modest, factors[:size], entries))
    return factors, jnp.all(modest(factors[:size], _array(entries[:size])))


def lost_pivot(
    schedule: Schedule, entries: Vector, factors: Vector, eps: float
) -> Array:
    """Whether a pivot is all rounding error. This does not depend on units."""
    size = schedule.sparsity.size
    lost = lambda pivot, entry: abs(pivot) <= 4 * ULPS * eps * (1 + abs(entry))
    if isinstance(factors, list):
        return ft.reduce(lax.bitwise_or, map(lost, factors[:size], entries))
    return jnp.any(lost(factors[:size], _array(entries[:size])))


def solve(schedule: Schedule, factors: Vector, b: Array, transposed: bool) -> Array:
    updates = schedule.solve_transposed if transposed else schedule.solve
    v = _run(updates, _join(schedule, factors, b))
    if isinstance(v, list):
        return jnp.stack(list(map(lax.div, v[len(factors) :], factors)))
    return v[len(factors) :] / v[: b.size]


def absolute_product(schedule: Schedule, entries: Vector, x: Array) -> Array:
    """`|K| @ x`."""
    size = schedule.sparsity.size
    start = len(entries)
    pairs = enumerate(
        zip(schedule.rows.tolist(), schedule.columns.tolist(), strict=True)
    )
    updates = [
        (start + size + i, e, start + j, start + 2 * size) for e, (i, j) in pairs
    ]
    tail = _join(schedule, x, jnp.zeros_like(x), -jnp.ones(1, x.dtype))
    v = _run(updates, _join(schedule, _each(jnp.abs, entries), tail))
    return _array(v[start + size : -1])


def solve_with_pivoting(matrix: Array, b: Array) -> Array:
    """Dense elimination with partial pivoting, for when the fixed order is unstable."""
    index = jnp.arange(b.size)

    def eliminate(k: Array, rows: Array) -> Array:
        best = jnp.argmax(jnp.where(index >= k, jnp.abs(rows[:, k]), -1))
        pivot = rows[best] / rows[best, k]
        rows = jnp.where((index == best)[:, None], rows[k], rows)
        return jnp.where((index == k)[:, None], pivot, rows - rows[:, k, None] * pivot)

    return lax.fori_loop(0, b.size, eliminate, jnp.column_stack([matrix, b]))[:, -1]
