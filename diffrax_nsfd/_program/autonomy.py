"""Whether a field that reads the time depends on it, with the parameters that it has.

A stimulus or a season is often written into a model, and switched off by a zero. Each
entry of each array is marked with the most that it can depend on. An operation with no
rule passes the marks of all its inputs to all its outputs, so no dependence is missed.
"""

import functools as ft
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

from .interpreter import Interpreter, bind
from .operations import CALLS, filling_with_nan, name_of
from .primitives import MOVES, POINTWISE, SUMS
from .tracing import Traced


# Under `jit` this keeps its name in a program, where `autonomy.py` looks for it.
@jax.jit
def cut_off_unless_taken(taken: ArrayLike, x: Array) -> Array:
    """A branch that is not taken may be NaN, which would spoil the gradient for `x`."""
    return jnp.where(taken, x, 1)


_CONSTANT, _ON_STATE, _ON_TIME = range(3)


class _Marked(NamedTuple):
    array: Any
    marks: Array

    @classmethod
    def of(cls, array: Any, marks: Any) -> "_Marked":
        return cls(array, jnp.broadcast_to(jnp.int8(marks), jnp.shape(array)))

    @property
    def always_zero(self) -> Array:
        return (self.marks == _CONSTANT) & (self.array == 0)


def _highest(inputs: Sequence[_Marked]) -> Array:
    marks = (x.marks.max(initial=_CONSTANT) for x in inputs)
    return ft.reduce(jnp.maximum, marks, jnp.int8(_CONSTANT))


class _Marker(Interpreter[_Marked]):
    def constant(self, array: Any) -> _Marked:
        return _Marked.of(array, _CONSTANT)

    def default(self, eqn: Any, inputs: list[_Marked]) -> list[_Marked]:
        outputs = bind(eqn, [x.array for x in inputs])
        return [_Marked.of(x, _highest(inputs)) for x in outputs]

    def _pointwise(self, eqn: Any, inputs: list[_Marked]) -> list[_Marked]:
        [out] = bind(eqn, [x.array for x in inputs])
        return [_Marked.of(out, ft.reduce(jnp.maximum, (x.marks for x in inputs)))]

    def _product(self, eqn: Any, inputs: list[_Marked]) -> list[_Marked]:
        [out], (a, b) = self._pointwise(eqn, inputs), inputs
        zero = a.always_zero | (b.always_zero & (name_of(eqn) == "mul"))
        array = jnp.where(zero, jnp.zeros_like(out.array), out.array)
        return [_Marked.of(array, jnp.where(zero, _CONSTANT, out.marks))]

    def _choice(self, eqn: Any, inputs: list[_Marked]) -> list[_Marked]:
        [out], (which, *cases) = self._pointwise(eqn, inputs), inputs
        [chosen] = bind(eqn, [which.array, *(x.marks for x in cases)])
        alike = ((x.marks == _CONSTANT) & (x.array == out.array) for x in cases)
        settled = (which.marks == _CONSTANT) | ft.reduce(jnp.logical_and, alike)
        return [_Marked.of(out.array, jnp.where(settled, chosen, out.marks))]

    def _move(self, eqn: Any, inputs: list[_Marked]) -> list[_Marked]:
        count = MOVES[name_of(eqn)] or len(inputs)
        data, places = inputs[:count], inputs[count:]
        # As floats, so that an entry whose index is out of range can come back as NaN.
        marks = [x.marks.astype(jnp.result_type(x.array)) for x in data]
        if not all(jnp.issubdtype(x.dtype, jnp.floating) for x in marks):
            return self.default(eqn, inputs)
        moved = bind(filling_with_nan(eqn), marks + [x.array for x in places])
        known = lambda x: (_highest(places) == _CONSTANT) & ~jnp.isnan(x)
        return [
            _Marked.of(out, jnp.where(known(x), x, _highest(inputs)))
            for out, x in zip(bind(eqn, [x.array for x in inputs]), moved, strict=True)
        ]

    def _call(self, eqn: Any, inputs: list[_Marked]) -> list[_Marked]:
        if eqn.params.get("name") == "cut_off_unless_taken":
            # Its result is used only where the branch is taken, so take it everywhere.
            is_flag = lambda x: jnp.result_type(x.array) == jnp.bool_
            taken = lambda x: self.constant(jnp.ones_like(x.array))
            inputs = [taken(x) if is_flag(x) else x for x in inputs]
        return self.enter(eqn, inputs)

    rules = (
        dict.fromkeys(POINTWISE | SUMS, _pointwise)
        | dict.fromkeys(MOVES, _move)
        | dict.fromkeys([*CALLS, "custom_jvp_call"], _call)
        | {"mul": _product, "div": _product, "select_n": _choice}
        | {"optimization_barrier": lambda self, eqn, inputs: inputs}
    )


def _timed(f: Traced, t: Array, y: Array, marks_of_constants: Sequence[Any]) -> Array:
    constants = map(_Marked.of, f.constants, marks_of_constants)
    inputs = _Marked.of(t, _ON_TIME), _Marked.of(y, _ON_STATE)
    [out] = _Marker().run(f.jaxpr, [*constants, *inputs])
    return out.marks == _ON_TIME


def depends_on_time(f: Traced, t: Array, y: Array) -> Array:
    """For each entry of `f(t, y)`. False is a proof, for all times and states."""
    return _timed(f, t, y, [_CONSTANT] * len(f.constants))


def bring_time_in(f: Traced, t: Array, y: Array, varied: Sequence[int]) -> list[Array]:
    """Marks each entry of the `varied` constants that could make `f` depend on time.

    The size of a stimulus that is switched off is such an entry.
    """
    flags, split = ravel_pytree([jnp.zeros_like(f.constants[i], bool) for i in varied])

    def moving(entry: Array) -> Array:
        chosen = dict(zip(varied, split(jnp.arange(flags.size) == entry), strict=True))
        # Like a state, it may then have any value.
        mark = lambda i: jnp.where(chosen.get(i, False), _ON_STATE, _CONSTANT)
        return _timed(f, t, y, list(map(mark, range(len(f.constants))))).any()

    return split(lax.map(moving, jnp.arange(flags.size)) if flags.size else flags)
