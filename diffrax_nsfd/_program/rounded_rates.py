"""What rounding does to a field's rates: how large it can be, and what it loses.

Rounding is relative to the *gross* rates, in which no terms cancel. Most of it comes
and goes, and step size control sees it. But a small term that is *absorbed* in a large
sum is a steady error, so a slow loss from two states that swap quickly may vanish.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.rounding import scattered
from .interpreter import Interpreter, bind
from .operations import CALLS, name_of
from .primitives import MOVES
from .rewriting import Rewriter, Source, Tagged, arrays, is_float, tag_inputs
from .tracing import Traced

# A term that is more than this share of the largest keeps enough of its digits.
_SMALL = 2.0**-10
# A term is only rounding if it goes when the states move by this many last places.
_BALANCED = 16


class _Restorer(Rewriter):
    """Adds back what each sum rounds away, times a `share` that is zero in value.

    It notes the terms of each sum, and may be given those of a point `nearby`.
    """

    def __init__(self, share: Array, nearby: Iterator[Array] | None = None):
        self.share, self.nearby, self.terms = share, nearby, []

    def _sum(self, eqn: Any, inputs: list[Tagged]) -> list[Tagged]:
        [out] = self.default(eqn, inputs)
        if Source.STATE not in out.source or not is_float(eqn.outvars[0].aval):
            return [out]
        if (found := _terms(eqn, lax.stop_gradient(arrays(inputs)))) is None:
            return [out]
        terms, axes = found
        largest = abs(terms).max(axes, keepdims=True)
        last_place = jnp.spacing(largest)
        lost = terms - jnp.round(terms / last_place) * last_place
        small = (abs(terms) < _SMALL * largest) & jnp.isfinite(lost)
        self.terms.append(terms)
        if self.nearby is not None:
            # What is left of two flows that balance is itself rounding, and not a rate.
            small &= abs(terms) > abs(terms - next(self.nearby))
        absorbed = jnp.where(small, lost, 0).sum(axes)
        restored = out.array + (self.share * absorbed).astype(out.array.dtype)
        return [Tagged(restored, out.source)]

    def _apart(self, eqn: Any, inputs: list[Tagged]) -> Sequence[Tagged]:
        """The terms within a loop or a branch cannot be taken out of it."""
        return Rewriter.rules[name_of(eqn)](_Restorer(self.share), eqn, inputs)

    rules = (
        dict(Rewriter.rules)
        | dict.fromkeys(["add", "add_any", "sub", "reduce_sum", "dot_general"], _sum)
        | dict.fromkeys(["cond", "scan"], _apart)
    )


def _terms(eqn: Any, operands: list[Any]) -> tuple[Array, Any] | None:
    """An array, and the axes over which the operation sums it."""
    name, (a, *_, b) = name_of(eqn), operands * 2
    if name == "reduce_sum":
        return (a, eqn.params["axes"]) if a.size else None
    if name != "dot_general":
        return jnp.stack(jnp.broadcast_arrays(a, -b if name == "sub" else b)), 0
    matrix_by_vector = eqn.params["dimension_numbers"] == (((1,), (0,)), ((), ()))
    return (a * b, 1) if matrix_by_vector and (a.ndim, b.ndim) == (2, 1) else None


@jax.jit
def absorbed_rates(
    f: Traced, t: Float[Array, ""], y: Float[Array, " states"]
) -> Float[Array, " states"]:
    at = lambda y: tag_inputs([*f.constants, t, y], len(f.constants))
    nearby = _Restorer(zero := jnp.zeros((), y.dtype))
    nearby.run(f.jaxpr, at(scattered(y, _BALANCED * float(jnp.finfo(y.dtype).eps))))
    rates = lambda x: _Restorer(x, iter(nearby.terms)).run(f.jaxpr, at(y))[0].array
    return jnp.nan_to_num(jax.jvp(rates, (zero,), (zero + 1,))[1], posinf=0, neginf=0)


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
