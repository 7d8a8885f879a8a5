"""The knots of data that a field interpolates in time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .interpreter import bind
from .rewriting import VARYING, Tagged, is_float


class Table(NamedTuple):
    """A call to an interpolation, as a function of the one input that varies."""

    values_at: Callable[[Array], Array]

    @classmethod
    def of(cls, eqn: Any, inputs: list[Tagged]) -> "Table | None":
        """`None` for a function that only has the name of an interpolation."""
        inner = (x.params.get("name") for x in eqn.params["jaxpr"].eqns)
        if "searchsorted" not in inner:
            return None

        def values_at(x: Array) -> Array:
            operands = [
                jnp.full(v.aval.shape, x, v.aval.dtype) if source & VARYING else array
                for (array, source), v in zip(inputs, eqn.invars, strict=True)
            ]
            outputs = [y.ravel() for y in bind(eqn, operands) if is_float(y)]
            return jnp.concatenate([jnp.zeros(0), *outputs])

        return cls(values_at)


def most_prominent(table: Table, knots: Array, count: int) -> Array:
    """The indices of `count` knots: in each run of them, the one that most stands out.

    A step that ends on a spike in the data sees it, however narrow it is.
    """
    values = jax.vmap(table.values_at)(knots)
    bends = jnp.abs(jnp.diff(values, 2, axis=0))
    # Each series of data counts on its own scale.
    bends = jnp.nan_to_num(bends / jnp.nanmax(bends, axis=0)).max(axis=1, initial=0)
    # Two knots at one time make a jump.
    bends = jnp.where(knots[1:-1] == knots[2:], jnp.inf, bends)
    bends = jnp.pad(lax.stop_gradient(bends), 1)
    run = -(-len(knots) // count)
    runs = jnp.pad(bends, (0, run * count - len(knots)), constant_values=-1)
    best = jnp.argmax(runs.reshape(count, run), axis=1) + run * jnp.arange(count)
    return jnp.minimum(best, len(knots) - 1).astype(jnp.int32)


def edges_around(edges: Array, cell: Array) -> tuple[Array, Array]:
    """The lower and upper edge of each cell. The outermost cells have one for both."""
    flat = cell.reshape(*edges.shape[:-1], -1)
    at = lambda i: jnp.take_along_axis(edges, i, -1, "clip").reshape(cell.shape)
    return at(jnp.maximum(flat - 1, 0)), at(flat)
