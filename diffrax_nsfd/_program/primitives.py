"""What each entry of an array depends on, and how each primitive passes that on."""

import dataclasses
import functools as ft
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from .interpreter import bind_on_host
from .operations import filling_with_nan, name_of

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


# A value that is known while tracing, computed only if a rule asks for it.
_Known: TypeAlias = Callable[[], np.ndarray]
# `None` is a value that is not known yet, but depends on neither `t` nor `y`.
Value: TypeAlias = Dependence | _Known | None

# To see where an operation moves each entry, it is run on their numbers. Those are held
# in float32, which counts exactly only this far.
_MAX_LABELS = 2**24

SUMS = set(
    "add add_any sub neg copy name pvary pcast reshard sharding_constraint".split()
)
POINTWISE = set(
    """abs acos acosh acospi and asin asinh asinpi atan atan2 atanh atanpi cbrt ceil
    clamp convert_element_type cos cosh cospi digamma div eq erf erf_inv erfc exp exp2
    exp2m1 expm1 floor ge gt integer_pow is_finite le lgamma log log1p log2 log2p1
    logistic lt max min mul ne not one_minus_square or polynomial pow rem round rsqrt
    select_n sign sin sinh sinpi sqrt square stop_gradient tan tanh tanpi xor""".split()
)
# These only move entries. The number is how many leading operands are data.
MOVES: dict[str, int | None] = dict.fromkeys(
    """broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile
    transpose unstack""".split()
) | {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}
_SCATTERS = {"scatter", "scatter-add", "scatter-sub"}
_REDUCTIONS = {"reduce_sum", "reduce_prod", "reduce_max", "reduce_min"}
_LINEAR = {"cumsum", "reduce_window_sum", "fft", "real", "imag", "conj"}
_BILINEAR = {"conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}


# No jump and no fractional power, so these alone cannot empty a state in finite time.
SMOOTH = (SUMS | _SCATTERS | _LINEAR | _BILINEAR | set(MOVES)) | set(
    """atan convert_element_type cos cosh div dot_general erf exp expm1 integer_pow
    log1p logistic mul reduce_prod reduce_sum select_n sin sinh square tanh""".split()
)


def known(value: Any) -> _Known | None:
    unknown = value is None or isinstance(value, jax.core.Tracer)
    return None if unknown else lambda: np.asarray(value)


def varying(values: Sequence[Value]) -> list[Dependence]:
    return [value for value in values if isinstance(value, Dependence)]


def degree_of(value: Value) -> int:
    return int(value.degree.max(initial=0)) if isinstance(value, Dependence) else 0


def mark_variable_coefficients(
    eqn: Any, inputs: Sequence[Value], output: Value
) -> Value:
    """Notes where an operation multiplies a state by anything but a constant."""
    name = name_of(eqn)
    if not isinstance(output, Dependence) or name in SUMS:
        return output
    data = MOVES.get(name) or len(inputs)
    rearranges = name in MOVES and not varying(inputs[data:])
    scatters = name in _SCATTERS and not varying(inputs[1:2])
    if rearranges or scatters:
        return output
    variable = output.degree > 1
    if len(varying(inputs)) > 1 or name in ("cond", "scan"):
        variable |= output.timed & (output.degree > 0)
    return output.with_variable_coefficients(variable) if variable.any() else output


def propagate(eqn: Any, inputs: Sequence[Value]) -> Sequence[Value]:
    """The outputs of an equation that has some varying input."""
    name = name_of(eqn)
    if name in SUMS or name in POINTWISE:
        return [_pointwise(eqn, inputs)]
    if name in MOVES:
        return _move(eqn, inputs)
    if name in _SCATTERS:
        return _scatter(eqn, inputs)
    if name in _REDUCTIONS:
        return [_reduce(eqn, varying(inputs)[0])]
    if name == "dot_general":
        return [_dot(eqn, inputs)]
    if name in _LINEAR or name in _BILINEAR:
        return pool(eqn, inputs, sum(map(degree_of, inputs)))
    return pool(eqn, inputs, HIGHER * max(map(degree_of, inputs)))


def fold(eqn: Any, inputs: Sequence[Value]) -> list[Value]:
    """Index arithmetic on known values stays known."""
    name = name_of(eqn)
    values = [value for value in inputs if callable(value)]
    pure = name in SUMS or name in POINTWISE or name in MOVES or name == "iota"
    if not pure or len(values) < len(inputs) or name in ("pvary", "pcast"):
        return [None] * len(eqn.outvars)
    typed = lambda value, var: np.asarray(value(), var.aval.dtype)
    outputs = ft.cache(lambda: bind_on_host(eqn, list(map(typed, values, eqn.invars))))
    return [lambda i=i: outputs()[i] for i in range(len(eqn.outvars))]


def pool(eqn: Any, inputs: Sequence[Value], degree: int) -> list[Value]:
    everything = stack(varying(inputs))
    sizes = [getattr(var.aval, "size", 0) for var in eqn.outvars]
    return [everything.pooled(n).with_degree(np.full(n, degree)) for n in sizes]


def _pointwise(eqn: Any, inputs: Sequence[Value]) -> Dependence:
    name, out = name_of(eqn), eqn.outvars[0].aval
    parts = [
        value.broadcast(var.aval.shape, out.shape)
        for value, var in zip(inputs, eqn.invars, strict=True)
        if isinstance(value, Dependence)
    ]
    joined, last = add(parts), inputs[-1]
    if name == "mul":
        product = multiply(parts)
        for mask in inputs:
            if callable(mask) and out.size > 1:
                product = product.take(np.where(mask(), positions(out.shape), -1))
        return product
    if name in ("square", "integer_pow") or (name == "pow" and callable(last)):
        power = last() if callable(last) else eqn.params.get("y", 2)
        power = np.broadcast_to(power, out.shape).ravel()
        power = np.where(np.isin(power, (0, 1, 2)), power, HIGHER)
        return joined.with_degree(joined.degree * power)
    linear = (
        name in SUMS
        or (name == "div" and degree_of(last) == 0)
        or (name == "select_n" and degree_of(inputs[0]) == 0)
        or (name == "convert_element_type" and jnp.issubdtype(out.dtype, jnp.inexact))
    )
    return joined if linear else joined.nonpolynomial()


def _unknown_indices(
    eqn: Any, inputs: Sequence[Value], indices: Sequence[Value]
) -> list[Value]:
    fixed = max(map(degree_of, indices), default=0) == 0
    return pool(eqn, inputs, max(map(degree_of, inputs)) if fixed else HIGHER)


def _move(eqn: Any, inputs: Sequence[Value]) -> Sequence[Value]:
    """Runs the operation on labels, to see where each entry goes."""
    if name_of(eqn) == "squeeze" or (
        name_of(eqn) == "reshape" and eqn.params["dimensions"] is None
    ):
        return inputs[:1]
    count = MOVES[name_of(eqn)] or len(inputs)
    data, indices = inputs[:count], inputs[count:]
    values = [index() for index in indices if callable(index)]
    if len(values) < len(indices) or sum(x.size for x in varying(data)) >= _MAX_LABELS:
        return _unknown_indices(eqn, inputs, indices)
    labels, used = [], 0
    for value, var in zip(data, eqn.invars, strict=False):
        if isinstance(value, Dependence):
            labels.append(np.float32(positions(var.aval.shape) + used))
            used += value.size
        else:
            labels.append(np.full(var.aval.shape, -1, np.float32))
    sources = stack(varying(data))
    return [
        sources.take(np.where(moved < used, moved, -1).astype(int))
        for moved in bind_on_host(filling_with_nan(eqn), labels + values)
    ]


def scatter_targets(eqn: Any, indices: np.ndarray) -> np.ndarray:
    """The flat position that each update goes to, or -1 if it is dropped."""
    shape = eqn.outvars[0].aval.shape
    # Transposing a scatter gathers, for each update, the label of its target.
    spread = lambda values: jax.lax.scatter_add(
        jnp.zeros(shape, np.float32),
        indices,
        values,
        eqn.params["dimension_numbers"],
        mode=eqn.params["mode"],
    )
    _, gather = jax.vjp(spread, jnp.zeros(eqn.invars[2].aval.shape, np.float32))
    [labels] = gather(jnp.asarray(positions(shape) + 1, np.float32))
    return np.asarray(labels, int).ravel() - 1


def _scatter(eqn: Any, inputs: Sequence[Value]) -> Sequence[Value]:
    operand, indices, updates = inputs
    out = eqn.outvars[0].aval
    if not callable(indices) or out.size >= _MAX_LABELS:
        return _unknown_indices(eqn, inputs, [indices])
    parts = varying([operand])
    if isinstance(updates, Dependence):
        target = scatter_targets(eqn, indices())
        source = np.flatnonzero(target >= 0)
        parts.append(updates.route(source, target[source], out.size))
    return [add(parts)]


def _reduce(eqn: Any, value: Dependence) -> Dependence:
    shape, axes = eqn.invars[0].aval.shape, tuple(eqn.params["axes"])
    out = eqn.outvars[0].aval
    target = np.broadcast_to(np.expand_dims(positions(out.shape), axes), shape)
    total = value.route(positions(shape), target, out.size)
    if name_of(eqn) == "reduce_prod":
        return total.with_degree(value.degree.reshape(shape).sum(axes).ravel())
    return total if name_of(eqn) == "reduce_sum" else total.nonpolynomial()


def _dot(eqn: Any, inputs: Sequence[Value]) -> Dependence:
    summed, batched = eqn.params["dimension_numbers"]

    def arrange(array: np.ndarray, side: int) -> np.ndarray:
        """Reshapes an operand to (batch, free, summed)."""
        bound = (*batched[side], *summed[side])
        free = [axis for axis in range(array.ndim) if axis not in bound]
        groups = (batched[side], free, summed[side])
        sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return array.transpose([axis for g in groups for axis in g]).reshape(sizes)

    size = eqn.outvars[0].aval.size
    parts = []
    for side, (value, other) in enumerate([inputs, inputs[::-1]]):
        if not isinstance(value, Dependence):
            continue
        mine = arrange(positions(eqn.invars[side].aval.shape), side)
        batch, free, _ = mine.shape
        # The output's positions, as (batch, our free axes, the other's).
        if side == 0:
            out = np.arange(size).reshape(batch, free, -1)
        else:
            out = np.arange(size).reshape(batch, -1, free).swapaxes(1, 2)
        if callable(other):
            b, row, k = np.nonzero(arrange(other(), 1 - side))
            parts.append(value.route(mine[b, :, k], out[b, :, row], size))
        else:
            rows = positions((batch, free, 1))
            sums = value.route(mine, np.broadcast_to(rows, mine.shape), rows.size)
            parts.append(sums.route(np.broadcast_to(rows, out.shape), out, size))
    return multiply(parts)
