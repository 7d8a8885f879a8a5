"""What a field's rates lack, because a small term loses its digits in a large sum.

Most rounding errors come and go, and step size control sees them. This one can be
steady, so a slow loss from two states that swap quickly may vanish without a trace.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .operations import name_of
from .rewriting import Rewriter, Source, Tagged, arrays, is_float, tag_inputs
from .tracing import Traced

# A term that is more than this share of the largest keeps enough of its digits.
_SMALL = 2.0**-10


class _Restorer(Rewriter):
    """Adds back what each sum rounds away, times a `share` that is zero in value."""

    def __init__(self, share: Array):
        self.share = share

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
        absorbed = jnp.where(small, lost, 0).sum(axes)
        restored = out.array + (self.share * absorbed).astype(out.array.dtype)
        return [Tagged(restored, out.source)]

    rules = dict(Rewriter.rules) | dict.fromkeys(
        ["add", "add_any", "sub", "reduce_sum", "dot_general"], _sum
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
    inputs = tag_inputs([*f.constants, t, y], len(f.constants))
    rates = lambda share: _Restorer(share).run(f.jaxpr, inputs)[0].array
    zero = jnp.zeros((), y.dtype)
    return jnp.nan_to_num(jax.jvp(rates, (zero,), (zero + 1,))[1], posinf=0, neginf=0)
