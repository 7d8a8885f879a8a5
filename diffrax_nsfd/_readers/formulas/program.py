"""Evaluates many formulas, with one array operation for all that share a shape."""

import functools as ft
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from ..._core.trees import namespace
from ..._program.sparsity import sparse_product, take
from .arrangement import SUM, Arrangement, Node, Place
from .branches import inline_into_branches
from .expression import TIME, Definitions, Expression, Input, Varies
from .shapes import Shape, evaluate

# A stage with up to this many slots is written out, so that it fuses with the step.
# Constants are worked out ahead of the steps, where each scalar is a kernel to compile.
_MAX_WRITTEN_OUT = {Varies.NEVER: 8, Varies.WITH_TIME: 32, Varies.WITH_STATE: 300}

# A stage's values: a list of scalars if it is written out, and otherwise a vector.
_Values = list[Any] | Any


def stack(scalars: Sequence[Any], dtype: Any) -> Any:
    traced = [i for i, x in enumerate(scalars) if isinstance(x, jax.Array)]
    known = np.array([0 if isinstance(x, jax.Array) else x for x in scalars], dtype)
    if not traced:
        return known
    vector = jnp.stack([jnp.asarray(scalars[i], dtype) for i in traced])
    if len(traced) == len(scalars):
        return vector
    rows = np.arange(len(scalars))
    rows[traced] = len(scalars) + np.arange(len(traced))
    return take(jnp.concatenate([known, vector]), rows)


def _pick(vector: Any, rows: np.ndarray) -> Any:
    return take(vector, rows) if isinstance(vector, jax.Array) else vector[rows]


def _weighted_sum(weights: Sequence[float], values: Sequence[Any], dtype: Any) -> Any:
    total = None
    for weight, value in zip(weights, values, strict=True):
        term = value if abs(weight) == 1 else abs(weight) * value
        if total is None:
            total = term if weight > 0 else -term
        else:
            total = total + term if weight > 0 else total - term
    return np.zeros((), dtype) if total is None else total


class _Source(NamedTuple):
    """A whole earlier stage, or some blocks of the present one joined together."""

    stage: Varies
    blocks: tuple[int, ...] = ()


class _Group(NamedTuple):
    """Nodes of one level and shape. Their values make one block."""

    shape: Shape
    # For each slot, its source and its row there in each member.
    slots: list[tuple[_Source, np.ndarray]]
    sums: sp.csr_array | None = None  # For sums, the matrix that acts on the one slot.


def _read_slots(level: list[_Group], vector_of: Callable[[_Source], Any]) -> Iterator:
    """The values of each slot in turn. One gather serves all that share a source."""
    slots = [slot for group in level for slot in group.slots]
    parts = {}
    for source in dict(slots):
        rows = [rows for x, rows in slots if x == source]
        picked = _pick(vector_of(source), np.concatenate(rows))
        ends = np.cumsum(list(map(len, rows)))[:-1]
        parts[source] = iter(namespace(picked).split(picked, ends))
    return (next(parts[source]) for source, _ in slots)


class _Stage:
    """Its values are a block of inputs, then a block of nodes for each group."""

    def __init__(
        self, stage: Varies, values: list, earlier: list["_Stage"], reads: int
    ):
        """`reads` is how many of its values the program's result takes."""
        self.stage = stage
        nodes = {i: x for i, x in enumerate(values) if isinstance(x, Node)}
        order = [i for i in range(len(values)) if i not in nodes]
        self.inputs: list[Any] = [values[i] for i in order]
        slots = reads + sum(len(x.slots) for x in nodes.values())
        self.written_out = slots <= _MAX_WRITTEN_OUT[stage]
        levels: dict[int, dict[Shape, list[int]]] = {}
        for i, node in sorted(nodes.items(), key=lambda item: item[1].level):
            levels.setdefault(node.level, {}).setdefault(node.shape, []).append(i)
        for level in levels.values():
            order += [i for members in level.values() for i in members]
        self.rows = np.argsort(np.array(order, int))
        self._rows = [*(x.rows for x in earlier), self.rows]
        self._nodes = [nodes[i] for i in order[len(self.inputs) :]]
        groups = [members for level in levels.values() for members in level.values()]
        self._starts = np.cumsum([0, len(self.inputs), *map(len, groups)])
        self._levels = [
            [self._group([nodes[i] for i in members]) for members in level.values()]
            for level in ([] if self.written_out else levels.values())
        ]

    def _locate(self, places: Sequence[Place]) -> tuple[_Source, np.ndarray]:
        stage = places[0].stage
        rows = self._rows[stage][[x.row for x in places]]
        if stage != self.stage:
            return _Source(stage), rows
        # The solvers follow a switch back through whole arrays. If every block were
        # joined, each threshold would seem to depend on all of the field.
        blocks = np.unique(np.searchsorted(self._starts, rows, "right") - 1)
        joined = np.concatenate([np.arange(*self._starts[i : i + 2]) for i in blocks])
        return _Source(stage, tuple(blocks.tolist())), np.searchsorted(joined, rows)

    def _group(self, members: list[Node]) -> _Group:
        shape = members[0].shape
        if shape != SUM:
            slots = zip(*(x.slots for x in members), strict=True)
            return _Group(shape, list(map(self._locate, slots)))
        source, terms = self._locate([slot for x in members for slot in x.slots])
        terms, columns = np.unique(terms, return_inverse=True)
        rows = np.repeat(np.arange(len(members)), [len(x.slots) for x in members])
        weights = [weight for x in members for weight in x.weights]
        matrix = sp.csr_array((weights, (rows, columns)), (len(members), len(terms)))
        return _Group(shape, [(source, terms)], matrix)

    def run(self, inputs: _Values, earlier: list[_Values], dtype: Any) -> _Values:
        with np.errstate(all="ignore"):
            if self.written_out:
                return self._one_by_one(inputs, earlier, dtype)
            return self._together(inputs, earlier, dtype)

    def _one_by_one(self, inputs: _Values, earlier: list[_Values], dtype: Any) -> list:
        values = [_cast(x, dtype) for x in _as_scalars(inputs)]
        scalars = ft.cache(lambda at: _as_scalars(earlier[at]))
        source = lambda at: values if at == self.stage else scalars(at)
        for node in self._nodes:
            slots = [
                _cast(source(at)[self._rows[at][i]], dtype) for at, i in node.slots
            ]
            if node.shape == SUM:
                values.append(_weighted_sum(node.weights, slots, dtype))
            else:
                values.append(evaluate(node.shape, slots.__getitem__, dtype))
        return values

    def _together(self, inputs: _Values, earlier: list[_Values], dtype: Any) -> Any:
        blocks = [_as_vector(inputs, dtype)]

        @ft.cache
        def vector_of(source: _Source) -> Any:
            if source.stage != self.stage:
                return _as_vector(earlier[source.stage], dtype)
            return _join([blocks[i] for i in source.blocks])

        for level in self._levels:
            values = _read_slots(level, vector_of)
            for shape, slots, sums in level:
                operands = list(islice(values, len(slots)))
                if sums is None:
                    blocks.append(evaluate(shape, operands.__getitem__, dtype))
                else:
                    blocks.append(sparse_product(sums, *operands))
        return _join(blocks)


def _join(vectors: list[Any]) -> Any:
    return namespace(*vectors).concatenate(vectors)


def _cast(x: Any, dtype: Any) -> Any:
    return namespace(x).asarray(x, dtype)


def _as_scalars(values: _Values) -> list[Any]:
    return list(jnp.unstack(values) if isinstance(values, jax.Array) else values)


def _as_vector(values: _Values, dtype: Any) -> Any:
    return stack(values, dtype) if isinstance(values, list) else _cast(values, dtype)


class Program:
    """`weights @ formulas`, or with no `weights` the formulas themselves.

    `states` are the keys of the flat state. `timed` parameters are functions of time.
    """

    def __init__(
        self,
        definitions: Definitions,
        formulas: Sequence[Expression],
        states: Sequence[str] = (),
        timed: Collection[str] = (),
        weights: sp.csr_array | None = None,
    ):
        definitions, formulas = inline_into_branches(definitions, formulas)
        arrangement = Arrangement(definitions, formulas, states, timed)
        last = max(map(arrangement.varies, formulas), default=Varies.NEVER)
        last = last if weights is None else Varies.WITH_STATE
        rows = [arrangement.place_in(last, x).row for x in formulas]
        self._stages: list[_Stage] = []
        for stage in list(Varies)[: last + 1]:
            reads = len(rows) if weights is None else weights.nnz
            values, earlier = arrangement.stages[stage], list(self._stages)
            self._stages.append(_Stage(stage, values, earlier, reads * (stage == last)))
        self._rows, self._weights = self._stages[-1].rows[rows], None
        if weights is not None:
            entries: Any = weights.tocoo()
            places = entries.row, self._rows[entries.col]
            shape = entries.shape[0], len(arrangement.stages[last])
            self._weights = sp.csr_array((entries.data, places), shape)
            self._weights.eliminate_zeros()

    def bind(self, args: Mapping[str, Any], dtype: Any) -> Callable[[Any, Any], Any]:
        """A function of the time and the flat state, with the constants worked out.

        It gives a NumPy vector if nothing that it reads is JAX's.
        """
        # A switch must fall at the same time as it does for the controller.
        widest = lambda values: (
            jnp.result_type(float) if namespace(*values) is jnp else np.dtype(float)
        )
        first, *later = self._stages
        given = [args[x.key] if isinstance(x, Input) else x for x in first.inputs]
        constants = first.run(given, [], widest(given))

        def run(t: Any, y: Any) -> Any:
            values = [constants]
            if later:
                now = [t if x == TIME else args[x.key](t) for x in later[0].inputs]
                values.append(later[0].run(now, values, widest([*now, *given])))
            if later[1:]:
                values.append(later[1].run(y, values, dtype))
            return self._result(values[-1], dtype)

        return run

    @property
    def parameters(self) -> list[str]:
        """The keys of the numbers that it reads from `args`."""
        return [x.key for x in self._stages[0].inputs if isinstance(x, Input)]

    def constants(self, args: Mapping[str, Any]) -> Any:
        """The formulas' values, if none varies. In float64 unless it reads JAX's."""
        traced = namespace(*(args[key] for key in self.parameters)) is jnp
        return self.bind(args, jnp.result_type(float) if traced else float)(None, None)

    def _result(self, values: _Values, dtype: Any) -> Any:
        if (weights := self._weights) is None:
            if isinstance(values, list):
                return stack([values[row] for row in self._rows], dtype)
            return _cast(_pick(values, self._rows), dtype)
        if not isinstance(values, list):
            return sparse_product(weights, values)
        ends = weights.indptr[1:-1]
        rows = zip(
            *(np.split(x, ends) for x in (weights.data, weights.indices)), strict=True
        )
        sums = [
            _weighted_sum(w.tolist(), [values[i] for i in at], dtype) for w, at in rows
        ]
        return namespace(*sums).stack(sums)
