"""The order of pivots and the fill-in of an elimination, worked out while tracing."""

import dataclasses
import functools as ft
import heapq
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._program.sparsity import Sparsity

# Only a pattern with rows longer than this can be too large even to list.
_NARROW = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Schedule:
    """Updates to a vector `v` of the diagonal, the other non-zeros, and the fill-in."""

    sparsity: Sparsity
    # Where the diagonal and the other non-zeros lie.
    rows: np.ndarray
    columns: np.ndarray
    fill: int
    # Rows `(a, b, c, d)`, each for `v[a] -= v[b] * (v[c] / v[d])`.
    factor: np.ndarray
    # Rows `(i, j, a)`, each for `x[i] -= v[a] / v[j] * x[j]`.
    solve: np.ndarray
    solve_transposed: np.ndarray


@ft.lru_cache(maxsize=16)
def complete(sparsity: Sparsity, budget: int) -> Schedule | None:
    """LU with Markowitz's order of pivots. `None` if it takes over `budget` updates."""
    if sparsity.width > _NARROW and sparsity.nonzeros > budget:
        return None
    size = sparsity.size
    right, below = _neighbours(sparsity.pattern), _neighbours(sparsity.pattern.T)
    cost = lambda k: len(below[k]) * len(right[k])
    queue = sorted((cost(k), k) for k in range(size))
    order: dict[int, None] = {}
    while queue:
        queued_cost, k = heapq.heappop(queue)
        if k in order or queued_cost != cost(k):
            continue
        if (budget := budget - queued_cost) < 0:
            return None
        order[k] = None
        for lines, crossing in ((right, below), (below, right)):
            for i in crossing[k]:
                lines[i] |= lines[k]
                lines[i] -= {i, k}
        for neighbour in below[k] | right[k]:
            heapq.heappush(queue, (cost(neighbour), neighbour))
    entries = [k * size + j for k in order for j in right[k]]
    entries += [i * size + k for k in order for i in below[k]]
    return _list_updates(sparsity, np.array(list(order)), np.array(entries, np.int64))


@ft.lru_cache(maxsize=16)
def incomplete(sparsity: Sparsity, budget: int) -> Schedule | None:
    """LU that keeps only the fill-in between two of the matrix's own entries: ILU(1).

    The order is one of small bandwidth, whatever order the user's states are in.
    """
    if sparsity.nonzeros > budget:
        return None
    order = reverse_cuthill_mckee(sparsity.pattern).astype(np.int64)
    ordered: Any = sparsity.pattern[order][:, order]
    if _count_products(ordered) > budget:
        return None
    ordered = ordered + sp.tril(ordered, -1, "csr") @ sp.triu(ordered, 1, "csr")
    if _count_products(ordered) > budget:
        return None
    rows, columns = ordered.nonzero()
    return _list_updates(sparsity, order, order[rows] * sparsity.size + order[columns])


def _count_products(pattern: Any) -> int:
    """The pairs of an entry below a pivot and one to its right."""
    lower, upper = sp.tril(pattern, -1, "csr"), sp.triu(pattern, 1, "csr")
    return int(lower.sum(axis=0) @ upper.sum(axis=1))


def _neighbours(pattern: Any) -> list[set[int]]:
    pattern = sp.csr_array(pattern)
    indices, starts = pattern.indices.tolist(), pattern.indptr.tolist()
    return [
        set(indices[starts[i] : starts[i + 1]]) - {i} for i in range(len(starts) - 1)
    ]


def _list_updates(sparsity: Sparsity, order: np.ndarray, kept: np.ndarray) -> Schedule:
    """`kept` holds `row * size + column` for each entry of the factors."""
    size, rank = sparsity.size, np.argsort(order)
    rows, columns = (x.astype(np.int64) for x in sparsity.pattern.nonzero())
    off_diagonal = (rows * size + columns)[rows != columns]
    own = np.concatenate([np.arange(size) * (size + 1), off_diagonal])
    keys = np.concatenate([own, np.setdiff1d(kept, own)])
    i, j = np.divmod(keys, size)

    def below_diagonal(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        entries = np.flatnonzero(rank[i] > rank[j])
        return entries[np.lexsort((i[entries], rank[j[entries]]))]

    # Each entry right of a pivot meets each entry below it.
    lower, upper = below_diagonal(i, j), below_diagonal(j, i)
    starts = np.searchsorted(rank[j[lower]], np.arange(size + 1))
    counts = np.diff(starts)[rank[i[upper]]]
    first = starts[rank[i[upper]]] - (np.cumsum(counts) - counts)
    c = np.repeat(upper, counts)
    b = lower[np.repeat(first, counts) + np.arange(len(c))]
    targets, by_key = i[b] * size + j[c], np.argsort(keys)
    a = by_key[np.searchsorted(keys[by_key], targets)]
    factor = np.column_stack([x.astype(np.uint32) for x in (a, b, c, i[c])])

    def substitution(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        by_column = np.argsort(rank[j], kind="stable")
        side = np.sign(rank[i] - rank[j])[by_column]
        entries = np.concatenate([by_column[side > 0], by_column[side < 0][::-1]])
        return np.column_stack([i[entries], j[entries], entries]).astype(np.uint32)

    return Schedule(
        sparsity,
        *np.divmod(own, size),
        fill=len(keys) - len(own),
        factor=factor[keys[a] == targets],
        solve=substitution(i, j),
        solve_transposed=substitution(j, i),
    )
