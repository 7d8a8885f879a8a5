"""Refuses a derivative of a higher order than is known to be right."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .in_turn import batched_with
from .private import nondifferentiable


def up_to_order(
    order: int, message: str, carrier: PyTree, others: PyTree = None
) -> Any:
    """`carrier`. To differentiate it or the `others` more often is an error."""
    if order == 0:
        return nondifferentiable((carrier, others), msg=message)[0]
    call = eqx.filter_custom_jvp(batched_with)
    call.def_jvp(lambda x, dx: (up_to_order(order - 1, message, *x), dx[0]))
    return call(carrier, others)


@jax.custom_jvp
def with_nan_second_derivative_if(y: Array, condition: Array) -> Array:
    return batched_with(y, condition)


@with_nan_second_derivative_if.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return with_nan_second_derivative_if(*primals), _one(*primals) * tangents[0]


@jax.custom_jvp
def _one(y: Array, condition: Array) -> Array:
    return batched_with(jnp.ones_like(y), (y, condition))


_one.defjvps(
    lambda dy, _, y, bad: dy * jnp.where(bad, jnp.nan, 0).astype(y.dtype), None
)
