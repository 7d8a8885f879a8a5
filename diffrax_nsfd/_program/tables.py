"""Runs a long program as a loop over a table of scalar operations, on a CPU.

XLA compiles a program anew at each place that calls it, and a solve has a dozen such
places. The loop compiles at once, however many kinds of rate law there are. Each
derivative of a table is another table, and a batch shares each row.

A table also serves for the Jacobian. One species in a hundred reactions would cost a
hundred directional derivatives, but the table works out only what is not zero.
"""

import contextlib
import dataclasses
import functools as ft
import math
from collections import Counter
from collections.abc import Sequence
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .._core.in_turn import on_cpu
from .._core.loops import at, for_each_row
from .._core.private import standard_promotion
from .._core.trees import zeros_like
from .operations import equations
from .recording import OPERANDS, Instruction, Operator, Recorder, Unrecordable
from .sparsity import Sparsity, take
from .tracing import CACHED_PROGRAMS, Traced, trace

_Out = TypeVar("_Out")

# A program of fewer equations than this compiles as soon as the loop does.
_LONG = 150
# In the stages of a step, compiled code is several times faster than the loop. So there
# a program and its derivatives are compiled up to these lengths.
_LONG_IN_STAGES, _LONG_IN_SWEEP = 2500, 600
# One that has more rows than this for each equation runs too slowly in the loop.
_ROWS_PER_EQUATION, _ROWS_IN_STAGES = 100, 10
# A row of the Jacobian this wide makes directional derivatives slower than the loop.
_WIDE = 16
# The loop takes as long for one operation as an array does for this many entries.
_SLOWNESS = 4
# Recording this many entries takes a few seconds.
_MAX_ENTRIES = 2_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class _Table:
    """It fills a vector that has the inputs, the constants, and then each result."""

    dtype: Any
    read: list[int]  # Which of the program's inputs it reads.
    constants: np.ndarray
    operators: list[Operator]
    # Rows of a target, the operands, and an operator's number. Number 0 is `a * b + c`.
    mixed: np.ndarray
    # These follow, and are all of that kind, which runs twice as fast with no choice.
    products: np.ndarray
    outputs: list[np.ndarray]

    @property
    def rows(self) -> int:
        return len(self.mixed) + len(self.products)


def _multiply_add(a: Array, b: Array, c: Array) -> Array:
    return a * b + c


def _carry_out(operator: Operator, *operands: Array) -> Array:
    typed = map(lax.convert_element_type, operands, operator.dtypes)
    out = operator.primitive.bind(*typed, **dict(operator.params))
    return lax.convert_element_type(out, operands[0].dtype)


@ft.partial(jax.jit, static_argnums=0)
def _play(table: _Table, inputs: Sequence[Array]) -> list[Array]:
    def mixed(_: Array, row: tuple[Array, ...], v: Array) -> Array:
        branches = [
            _multiply_add,
            *(ft.partial(_carry_out, x) for x in table.operators),
        ]
        return lax.switch(row[-1], branches, *(at(v, i) for i in row[1:-1]))

    product = lambda _, row, v: _multiply_add(*(at(v, i) for i in row[1:]))
    read = (jnp.ravel(inputs[i]).astype(table.dtype) for i in table.read)
    v = jnp.concatenate([*read, np.pad(table.constants, (0, table.rows))])
    for update, rows in (mixed, table.mixed), (product, table.products):
        if len(rows):
            v = for_each_row(update)(jnp.asarray(rows), v)
    return [take(v, places) for places in table.outputs]


def _needed(steps: dict[int, Instruction], results: Sequence[int]) -> set[int]:
    needed = set(results)
    for label, step in reversed(steps.items()):
        if label in needed:
            needed.update(step.operands)
    return needed


def _instructions(recorder: Recorder, results: list[int]) -> dict[int, Instruction]:
    """A product that only one sum reads is worked out in that sum's row."""
    steps = {i: x for i, x in enumerate(recorder.entries) if isinstance(x, Instruction)}
    needed = _needed(steps, results)
    steps = {i: x for i, x in steps.items() if i in needed}
    reads = Counter([*results, *(j for x in steps.values() for j in x.operands)])
    for i, (operator, (term, *rest)) in list(steps.items()):
        if operator is None and rest[0] == recorder.one:
            for a, b in (term, rest[1]), (rest[1], term):
                if reads[a] == 1 and (factors := recorder.factors(steps.get(a))):
                    steps[i] = Instruction(None, (*factors, b))
                    del steps[a]
                    break
    return steps


def _arrange(
    recorder: Recorder, inputs: list[np.ndarray], outputs: list[np.ndarray]
) -> _Table:
    results = [i for labels in outputs for i in labels.ravel().tolist()]
    entries, steps = recorder.entries, _instructions(recorder, results)
    needed = _needed(steps, results)
    read = [
        i for i, x in enumerate(inputs) if not needed.isdisjoint(x.ravel().tolist())
    ]
    constants = sorted(i for i in needed if isinstance(entries[i], float))
    early = _needed(steps, [i for i, x in steps.items() if x.operator])
    operators: Any = [*dict.fromkeys([None, *(x.operator for x in steps.values())])]
    numbers = {i: operators.index(x.operator) for i, x in steps.items()}
    # The processor runs fastest through like operations that do not wait on each other.
    depths: dict[int, int] = {}
    for i, step in steps.items():
        depths[i] = 1 + max(depths.get(j, 0) for j in step.operands)
    ordered = sorted(steps, key=lambda i: (depths[i], numbers[i]))
    mixed, products = ([i for i in ordered if (i in early) == x] for x in (True, False))

    order = [*(j for i in read for j in inputs[i].ravel()), *constants]
    places = np.zeros(len(entries), np.uint32)
    places[order + mixed + products] = np.arange(len(order) + len(steps))
    row = lambda i: (i, *(steps[i].operands * OPERANDS)[:OPERANDS])
    rows = lambda labels: places[np.array([*map(row, labels)], int)].reshape(-1, 4)
    return _Table(
        dtype=recorder.dtype,
        read=read,
        constants=np.array([entries[i] for i in constants], recorder.dtype),
        operators=operators[1:],
        mixed=np.column_stack(
            [rows(mixed), np.array([numbers[i] for i in mixed], np.uint32)]
        ),
        products=rows(products),
        outputs=[places[labels] for labels in outputs],
    )


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _extent(jaxpr: Any) -> tuple[int, int]:
    """How many equations there are, and how many entries they work out."""

    def entries(eqn: Any) -> int:
        size = getattr(eqn.outvars[0].aval, "size", 0)
        if eqn.primitive.name != "dot_general":
            return size
        shape, [axes, _], _ = eqn.invars[0].aval.shape, *eqn.params["dimension_numbers"]
        return size * math.prod(shape[axis] for axis in axes)

    sizes = [entries(eqn) for eqn in equations(jaxpr) if eqn.outvars]
    return len(sizes), sum(sizes)


def _is_long(jaxpr: Any, least: int = _LONG) -> bool:
    length, entries = _extent(jaxpr)
    return length >= least and entries <= _ROWS_PER_EQUATION * length and on_cpu()


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _record(jaxpr: Any, slopes: bool, most: int) -> tuple[Recorder, list, list] | None:
    """The labels of the inputs, and of the results or of their rows of the Jacobian."""
    avals, program = [v.aval for v in jaxpr.invars], jaxpr
    everything = (v.aval for eqn in equations(jaxpr) for v in eqn.outvars)
    dtypes = {getattr(aval, "dtype", None) for aval in (*avals, *everything)}
    wide = np.dtype(np.float64) in dtypes
    recorder = Recorder(np.dtype(np.float64 if wide else np.float32), most)

    def slope(*inputs: Array) -> Array:
        *constants, t, y, direction = inputs
        f = ft.partial(Traced(jaxpr, tuple(constants)), t)
        return jax.jvp(f, (y,), (direction,))[1]

    def fresh(aval: Any) -> np.ndarray:
        labels = [recorder.add(None) for _ in range(aval.size)]
        return np.array(labels, np.int32).reshape(aval.shape)

    with contextlib.suppress(Unrecordable):
        inputs, seeds = list(map(fresh, avals)), []
        if slopes:
            program = jax.make_jaxpr(slope)(*avals, avals[-1])
            rows = [recorder.add({j: recorder.one}) for j in range(avals[-1].size)]
            seeds = [np.array(rows, np.int32)]
        with jax.ensure_compile_time_eval():
            outputs = recorder.run(program, inputs + seeds)
            return recorder, inputs, list(map(recorder.labels, outputs, jaxpr.outvars))


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _table_of(jaxpr: Any) -> _Table | None:
    recorded = None if jaxpr.effects else _record(jaxpr, False, _MAX_ENTRIES)
    return recorded and _arrange(*recorded)


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _table_of_slopes(jaxpr: Any, places: bytes, most: int) -> _Table | None:
    if (recorded := _record(jaxpr, True, most)) is None:
        return None
    recorder, inputs, [rows] = recorded
    rows = [x if isinstance(x := recorder.entries[i], dict) else {} for i in rows]
    pairs = np.frombuffer(places, np.int64).reshape(-1, 2).tolist()
    labels = np.array([rows[i].get(j, recorder.zero) for i, j in pairs], int)
    return _arrange(recorder, inputs, [labels])


# It runs its `jaxpr`, once for each member of any `batches`, whose axes come first.
# If it is `compiled`, then only its derivatives are tables.
_table_p = Primitive("table")
_table_p.multiple_results = True


@standard_promotion()
def _run(*operands: Array, jaxpr: Any, batches: tuple, compiled: bool) -> list[Array]:
    def once(*operands: Array) -> list[Array]:
        if compiled or (table := _table_of(jaxpr)) is None:
            return jax.core.eval_jaxpr(jaxpr, (), *operands)
        pairs = zip(_play(table, operands), jaxpr.outvars, strict=True)
        return [x.astype(v.aval.dtype) for x, v in pairs]

    return ft.reduce(lambda f, _: jax.vmap(f), batches, once)(*operands)


def _shapes(*_: Any, jaxpr: Any, batches: tuple, compiled: bool) -> list[Any]:
    return [v.aval.update(shape=(*batches, *v.aval.shape)) for v in jaxpr.outvars]


def _has_tangent(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
@standard_promotion()
def _derived(jaxpr: Any, moved: tuple[bool, ...], transposed: bool = False) -> Traced:
    """The derivative for the inputs that are `moved`, or else its transpose.

    The derivative takes all the inputs and then the tangents. A program is `transposed`
    only if it is linear in those inputs, and then takes the rest and the cotangents.
    """
    avals = [v.aval for v in jaxpr.invars]
    outputs = [v.aval for v in jaxpr.outvars if _has_tangent(v.aval)]

    def floats(fixed: list[Array], point: list[Array]) -> list[Array]:
        sources = iter(fixed), iter(point)
        out = jax.core.eval_jaxpr(jaxpr, (), *(next(sources[x]) for x in moved))
        return list(filter(_has_tangent, out))

    def part(inputs: list, which: bool) -> list:
        return [x for x, flag in zip(inputs, moved, strict=True) if flag == which]

    def push(inputs: list[Array], tangents: list[Array]) -> list[Array]:
        function = ft.partial(floats, part(inputs, False))
        return jax.jvp(function, (part(inputs, True),), (tangents,))[1]

    def pull(fixed: list[Array], cotangents: list[Array]) -> list[Array]:
        transpose = jax.vjp(ft.partial(floats, fixed), zeros_like(part(avals, True)))[1]
        return transpose(cotangents)[0]

    if transposed:
        return trace(pull, part(avals, False), outputs)
    return trace(push, avals, part(avals, True))


def _bind(
    f: Traced, inputs: Sequence, batches: tuple = (), compiled: bool = False
) -> list[Array]:
    spread = lambda x: jnp.broadcast_to(x, (*batches, *jnp.shape(x))) if batches else x
    operands = *map(spread, f.constants), *inputs
    return _table_p.bind(*operands, jaxpr=f.jaxpr, batches=batches, compiled=compiled)


def _jvp(primals: Sequence, tangents: Sequence, **params: Any) -> tuple[list, list]:
    moved = tuple(not isinstance(x, ad.Zero) for x in tangents)
    out, derived = _table_p.bind(*primals, **params), _derived(params["jaxpr"], moved)
    operands = *primals, *compress(tangents, moved)
    slopes = iter(_bind(derived, operands, params["batches"]))
    none = lambda x: ad.Zero(jax.typeof(x).to_tangent_aval())
    return out, [next(slopes) if _has_tangent(x) else none(x) for x in out]


def _transpose(cotangents: Sequence, *operands: Any, **params: Any) -> list:
    linear = tuple(map(ad.is_undefined_primal, operands))
    fixed = [x for x in operands if not ad.is_undefined_primal(x)]
    inputs = *fixed, *map(ad.instantiate_zeros, cotangents)
    derived = _derived(params["jaxpr"], linear, transposed=True)
    pulled = iter(_bind(derived, inputs, params["batches"]))
    return [next(pulled) if x else None for x in linear]


def _batch(
    operands: Sequence, axes: Sequence, *, batches: tuple, **params: Any
) -> tuple:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    operands = [batching.bdim_at_front(x, axis, size) for x, axis in pairs]
    out = _table_p.bind(*operands, batches=(size, *batches), **params)
    return out, [0] * len(out)


_table_p.def_impl(_run)
_table_p.def_abstract_eval(_shapes)
ad.primitive_jvps[_table_p] = _jvp
ad.primitive_transposes[_table_p] = _transpose
batching.primitive_batchers[_table_p] = _batch
mlir.register_lowering(_table_p, mlir.lower_fun(_run, multiple_results=True))


def evaluate_all(f: Traced, *inputs: Array, busy: bool = False) -> list[Array]:
    """`f(*inputs)`, from a table if that pays. It is `busy` if each step calls it."""
    length, least = _extent(f.jaxpr)[0], _LONG_IN_SWEEP if busy else _LONG
    table = _table_of(f.jaxpr) if _is_long(f.jaxpr, least) else None
    if table is None or (busy and table.rows > _ROWS_IN_STAGES * length):
        return f.all_results(*inputs)
    return _bind(f, inputs, compiled=busy and length < _LONG_IN_STAGES)


def evaluate(f: Traced, *inputs: Array, busy: bool = False) -> Array:
    return evaluate_all(f, *inputs, busy=busy)[0]


def sample(f: Traced, t: Array, y: Array) -> Array:
    """`f(t, y)`, with no derivative."""
    return evaluate(*lax.stop_gradient((f, t, y)))


def jacobian_entries(
    f: Traced,
    sparsity: Sparsity,
    t: Array,
    y: Array,
    rows: np.ndarray,
    columns: np.ndarray,
) -> Array | None:
    """With no derivative, or `None` if directional derivatives would do better."""
    most = _MAX_ENTRIES
    if not _is_long(f.jaxpr):
        if sparsity.width < _WIDE:
            return None
        most = min(most, sparsity.width * _extent(f.jaxpr)[1] // _SLOWNESS)
    places = np.column_stack([rows, columns]).astype(np.int64).tobytes()
    if (table := _table_of_slopes(f.jaxpr, places, most)) is None:
        return None
    return _play(table, lax.stop_gradient((*f.constants, t, y)))[0].astype(y.dtype)
