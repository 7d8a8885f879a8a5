"""What each entry of a traced array depends on, and the algebra of that knowledge."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

# The degree that stands for "three or more, or not a polynomial".
HIGHER = 3
# Two columns come before those of the states. Each state then has two: the first if it
# enters linearly with a constant coefficient, and the second if in any other way.
TIME, EVERY_STATE, FIRST_STATE = 0, 1, 2
# Beyond this many links, sparsity is not worth its memory.
_MAX_LINKS = 30_000_000


@dataclasses.dataclass(frozen=True)
class Dependence:
    """For each entry of an array, in C order: its inputs, and its degree in `y`."""

    links: sp.csr_array
    degree: np.ndarray

    @property
    def size(self) -> int:
        return self.degree.size

    def with_degree(self, degree: np.ndarray) -> "Dependence":
        return Dependence(self.links, np.minimum(degree, HIGHER).astype(np.int8))

    def nonpolynomial(self) -> "Dependence":
        return self.with_degree(HIGHER * (self.degree > 0))

    def with_variable_coefficients(self, entries: np.ndarray) -> "Dependence":
        """Moves the links of these entries to their states' second columns."""
        links = self.links.copy()
        moved = np.repeat(entries, np.diff(links.indptr)) & (
            links.indices >= FIRST_STATE
        )
        links.indices[moved] |= 1
        links = sp.csr_array((links.data, links.indices, links.indptr), links.shape)
        links.sum_duplicates()
        return Dependence(links, self.degree)

    @property
    def timed(self) -> np.ndarray:
        return self.links[:, [TIME]].toarray().ravel()

    def route(self, source: np.ndarray, target: np.ndarray, size: int) -> "Dependence":
        """The array of `size` entries whose `target[i]` sums our `source[i]`."""
        source, target = source.ravel(), target.ravel()
        degree = np.zeros(size, np.int8)
        np.maximum.at(degree, target, self.degree[source])
        links = self.links
        if np.diff(links.indptr)[source].sum() > _MAX_LINKS:
            links = self._blurred().links
        routes = sp.csr_array(
            (np.ones(source.size, bool), (target, source)), shape=(size, self.size)
        )
        return Dependence(sp.csr_array(routes @ links), degree)

    def take(self, source: np.ndarray) -> "Dependence":
        """The array whose entries are our `source`, or constant where that is -1."""
        source = source.ravel()
        target = np.flatnonzero(source >= 0)
        return self.route(source[target], target, source.size)

    def broadcast(self, shape: Sequence[int], to: Sequence[int]) -> "Dependence":
        if tuple(shape) == tuple(to):
            return self
        return self.take(np.broadcast_to(positions(shape), to))

    def pooled(self, size: int) -> "Dependence":
        """An array whose every entry depends on all of ours."""
        total = self.route(np.arange(self.size), np.zeros(self.size, int), 1)
        return total.take(np.zeros(size, int))

    def _blurred(self) -> "Dependence":
        head = sp.coo_array(np.column_stack([self.timed, self.degree > 0]))
        links = sp.csr_array((head.data, head.coords), shape=self.links.shape)
        return Dependence(links, self.degree)


def positions(shape: Sequence[int]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def add(parts: Sequence[Dependence]) -> Dependence:
    links = sum((part.links for part in parts[1:]), parts[0].links)
    return Dependence(links, np.maximum.reduce([part.degree for part in parts]))


def multiply(parts: Sequence[Dependence]) -> Dependence:
    return add(parts).with_degree(np.add.reduce([part.degree for part in parts]))


def stack(parts: Sequence[Dependence]) -> Dependence:
    links = sp.csr_array(sp.vstack([part.links for part in parts], format="csr"))
    return Dependence(links, np.concatenate([part.degree for part in parts]))
