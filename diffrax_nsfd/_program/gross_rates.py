"""What a field's rates would be if none of their terms cancelled.

Rounding is relative to these. Each array is carried with its gross size, which is its
own size unless a rule says more.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .interpreter import Interpreter, bind
from .operations import CALLS, name_of
from .primitives import MOVES
from .tracing import Traced

# These operations only add, multiply or move their operands. So applying them to gross
# sizes gives a gross size.
_INCREASING = set(MOVES) | set(
    """add add_any copy cumsum dot_general mul optimization_barrier reduce_sum scatter
    scatter-add select_n""".split()
)


class _Sized(NamedTuple):
    array: Any
    gross: Any


class _Sizer(Interpreter[_Sized]):
    def constant(self, array: Any) -> _Sized:
        real = jnp.issubdtype(jnp.result_type(array), jnp.floating)
        return _Sized(array, jnp.abs(array) if real else array)

    def default(self, eqn: Any, inputs: list[_Sized]) -> list[_Sized]:
        outputs = bind(eqn, [x.array for x in inputs])
        name, gross = name_of(eqn), [x.gross for x in inputs]
        if not all(jnp.issubdtype(x.dtype, jnp.floating) for x in outputs):
            return list(map(self.constant, outputs))
        if name in _INCREASING:
            return list(map(_Sized, outputs, bind(eqn, gross)))
        if name in ("sub", "neg"):
            return [_Sized(outputs[0], sum(gross))]
        if name == "div":
            return [_Sized(outputs[0], gross[0] / jnp.abs(inputs[1].array))]
        return list(map(self.constant, outputs))

    rules = dict.fromkeys([*CALLS, "custom_jvp_call"], Interpreter.enter)


def gross_rates(f: Traced, t: Array, y: Array) -> Array:
    """For each entry of `f(t, y)`, or zero where that is not finite."""
    sizer = _Sizer()
    [out] = sizer.run(f.jaxpr, list(map(sizer.constant, (*f.constants, t, y))))
    return jnp.where(jnp.isfinite(out.gross), out.gross, 0)
