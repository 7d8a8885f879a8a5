"""Evaluates a field or its Jacobian as a loop over a table of scalar operations.

XLA compiles a field anew at each place that calls it, and a solve has a dozen such
places. The loop compiles at once, however many kinds of rate law there are. It is
slower to run, so it serves the places that are seldom reached.

It also serves for the Jacobian, where it is the quicker. One species in a hundred
reactions would cost a hundred directional derivatives, but the loop works out only
what is not zero.
"""

import contextlib
import dataclasses
import functools as ft
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.loops import at, for_each_row
from .operations import equations
from .recording import OPERANDS, Instruction, Operator, Recorder, Unrecordable
from .sparsity import Sparsity, take
from .tracing import CACHED_PROGRAMS, Traced

# A program of fewer equations than this compiles as soon as the loop does.
_LONG = 150
# One whose arrays have more entries than this on average runs too slowly in the loop.
_MAX_MEAN_ENTRIES = 100
# A row of the Jacobian this wide makes directional derivatives slower than the loop.
_WIDE = 16
# The loop takes as long for one operation as an array does for this many entries.
_SLOWNESS = 4
# Recording this many entries takes a few seconds.
_MAX_ENTRIES = 2_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class _Tape:
    """It fills a vector that has the inputs, the constants, and then each result."""

    dtype: Any
    read: list[int]  # Which of the program's inputs it reads.
    constants: np.ndarray
    operators: list[Operator]
    # Rows of a target, the operands, and an operator's number. Number 0 is `a * b + c`.
    mixed: np.ndarray
    # These follow, and are all of that kind, which runs twice as fast with no choice.
    products: np.ndarray
    outputs: np.ndarray


def _multiply_add(a: Array, b: Array, c: Array) -> Array:
    return a * b + c


def _carry_out(operator: Operator, *operands: Array) -> Array:
    typed = map(lax.convert_element_type, operands, operator.dtypes)
    out = operator.primitive.bind(*typed, **dict(operator.params))
    return lax.convert_element_type(out, operands[0].dtype)


@ft.partial(jax.jit, static_argnums=0)
def _play(tape: _Tape, inputs: Sequence[Array]) -> Array:
    def mixed(_: Array, row: tuple[Array, ...], v: Array) -> Array:
        branches = [_multiply_add, *(ft.partial(_carry_out, x) for x in tape.operators)]
        return lax.switch(row[-1], branches, *(at(v, i) for i in row[1:-1]))

    product = lambda _, row, v: _multiply_add(*(at(v, i) for i in row[1:]))
    room = np.zeros(len(tape.mixed) + len(tape.products), tape.dtype)
    read = (jnp.ravel(inputs[i]).astype(tape.dtype) for i in tape.read)
    v = jnp.concatenate([*read, np.concatenate([tape.constants, room])])
    for update, table in (mixed, tape.mixed), (product, tape.products):
        if len(table):
            v = for_each_row(update)(jnp.asarray(table), v)
    return take(v, tape.outputs)


def _needed(entries: list[Any], results: Sequence[int]) -> np.ndarray:
    needed = np.zeros(len(entries), bool)
    needed[list(results)] = True
    for label in reversed(range(len(entries))):
        if needed[label] and isinstance(entry := entries[label], Instruction):
            needed[list(entry.operands)] = True
    return needed


def _arrange(recorder: Recorder, inputs: list[np.ndarray], outputs: list[int]) -> _Tape:
    entries, needed = recorder.entries, _needed(recorder.entries, outputs)
    of_kind = lambda kind: [
        i for i in np.flatnonzero(needed).tolist() if isinstance(entries[i], kind)
    ]
    read = [i for i, labels in enumerate(inputs) if needed[labels].any()]
    constants, steps = of_kind(float), {i: entries[i] for i in of_kind(Instruction)}
    early = _needed(entries, [i for i, x in steps.items() if x.operator])
    mixed, products = ([i for i in steps if early[i] == x] for x in (True, False))
    operators: Any = [*dict.fromkeys([None, *(x.operator for x in steps.values())])]
    # The processor runs fastest through like operations that do not wait on each other.
    depths = np.zeros(len(entries), int)
    for i in mixed:
        depths[i] = 1 + max(depths[j] for j in steps[i].operands)
    mixed.sort(key=lambda i: (depths[i], operators.index(steps[i].operator)))
    order = [*(j for i in read for j in inputs[i].ravel()), *constants]
    places = np.zeros(len(entries), np.uint32)
    places[order + mixed + products] = np.arange(len(order) + len(steps))

    row = lambda i: (i, *(steps[i].operands * OPERANDS)[:OPERANDS])
    table = lambda labels: places[np.array([*map(row, labels)], int)].reshape(-1, 4)
    numbers = np.array([operators.index(steps[i].operator) for i in mixed], np.uint32)
    return _Tape(
        dtype=recorder.dtype,
        read=read,
        constants=np.array([entries[i] for i in constants], recorder.dtype),
        operators=operators[1:],
        mixed=np.column_stack([table(mixed), numbers]),
        products=table(products),
        outputs=places[outputs],
    )


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _extent(jaxpr: Any) -> tuple[int, int]:
    """How many equations there are, and how many entries they give."""
    outputs = [v.aval for eqn in equations(jaxpr) for v in eqn.outvars[:1]]
    return len(outputs), sum(getattr(aval, "size", 0) for aval in outputs)


def _is_long(jaxpr: Any) -> bool:
    length, entries = _extent(jaxpr)
    return length >= _LONG and entries <= _MAX_MEAN_ENTRIES * length


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _record(
    jaxpr: Any, slopes: bool, most: int
) -> tuple[Recorder, list, list[int]] | None:
    """The labels of the inputs, and of the result or of its rows of the Jacobian."""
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
            [out] = recorder.run(program, inputs + seeds)
            return recorder, inputs, recorder.labels(out, jaxpr.outvars[0]).tolist()


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _tape_of_values(jaxpr: Any) -> _Tape | None:
    recorded = _record(jaxpr, False, _MAX_ENTRIES) if _is_long(jaxpr) else None
    return recorded and _arrange(*recorded)


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _tape_of_slopes(jaxpr: Any, places: bytes, most: int) -> _Tape | None:
    if (recorded := _record(jaxpr, True, most)) is None:
        return None
    recorder, inputs, rows = recorded
    rows = [x if isinstance(x := recorder.entries[i], dict) else {} for i in rows]
    pairs = np.frombuffer(places, np.int64).reshape(-1, 2).tolist()
    return _arrange(recorder, inputs, [rows[i].get(j, recorder.zero) for i, j in pairs])


def _run(tape: _Tape, f: Traced, t: Array, y: Array) -> Array:
    return _play(tape, lax.stop_gradient((*f.constants, t, y))).astype(y.dtype)


def sample(f: Traced, t: Array, y: Array) -> Array:
    """`f(t, y)`, with no derivative."""
    if (tape := _tape_of_values(f.jaxpr)) is None:
        f, t, y = lax.stop_gradient((f, t, y))
        return f(t, y)
    return _run(tape, f, t, y)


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
    tape = _tape_of_slopes(f.jaxpr, places, most)
    return tape and _run(tape, f, t, y)
