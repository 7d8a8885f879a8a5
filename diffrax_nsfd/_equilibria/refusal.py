"""Refuses the derivatives of an equilibrium that the implicit one would get wrong.

A parameter may break a conserved total, as a death rate of exactly zero does, or switch
on an input that depends on time. Then only the derivative for that parameter is
missing. Forward mode can see which parameters are moving, but reverse mode must judge
each of them, so the two have checks of their own.
"""

import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from .._core.reductions import any_of
from .._core.rounding import scattered
from .._derivatives.linear_map import linear_map

# How many terms the `leaks` in `sensitivity.py` gives.
_TERMS = 3
PATH_DEPENDENT = (
    "the equilibrium is not fixed by the field and its conserved totals, so "
    "`nsfd.steady_state` has no derivative to give. It depends on the path, as an "
    "epidemic's final size does, or it lies on a threshold. Differentiate "
    "`nsfd.simulate` at a late time instead. In float32, a stiff model may just need "
    "float64."
)
_BAD_PARAMETER = (
    "A parameter that is being differentiated would break a conserved total, as a "
    "death rate of exactly zero does, or make a rate depend on time, as the size of a "
    "stimulus that is off does. So `nsfd.steady_state` has no derivative to give for "
    "it. Hold that parameter fixed. If several must move together to keep a total, as "
    "the entries of a rate matrix do, work them out within the vector field, or use "
    "`jax.jacfwd`."
)


def _refusing(tree: PyTree, refused: PyTree, exists: Array, throw: bool) -> PyTree:
    if throw:
        found = jnp.any(jnp.stack([jnp.any(x) for x in jtu.tree_leaves(refused)]))
        messages = [f"At this steady state {PATH_DEPENDENT}", _BAD_PARAMETER]
        tree = eqx.branched_error_if(tree, found, exists.astype(jnp.int32), messages)
    return jtu.tree_map(lambda x, bad: jnp.where(bad, jnp.nan, x), tree, refused)


def checked(
    dp: list[Array],
    dy0: list[Array],
    dy: Array,
    exists: Array,
    found: Array,
    leaks: Callable[[list[Array]], Array],
    parameters: list[Array],
    solve: Callable[[Array], Array],
    project: Callable[[Array], Array],
    tolerance: Array,
    timed: Sequence[ArrayLike],
    throw: bool,
) -> Array:
    """`dy`, unless it is refused. `dy0` holds the direction of `y0`, if that moves.

    `project` keeps only the part of a vector that changes the totals. So a direction
    `dp` breaks a total if it changes the projected sum of the `leaks`. `timed` marks
    the entries of the `parameters` that would make the field depend on time.
    """

    def forward(operands: list[Array]) -> list[Array]:
        *directions, dy = operands
        terms = jax.jvp(leaks, (parameters,), (directions[: len(dp)],))[1]
        size = jnp.abs(solve(jnp.abs(terms).sum(0))) + jnp.abs(solve(terms.sum(0)))
        broken = any_of(jnp.abs(project(terms.sum(0))) > tolerance * size)
        for direction, marked in zip(directions[: len(dp)], timed, strict=True):
            broken |= jnp.any((direction != 0) & marked)
        asked = jnp.any(jnp.array([jnp.any(x != 0) for x in directions]))
        return [_refusing(dy, found & jnp.where(exists, broken, asked), exists, throw)]

    def backward(cotangents: list[Array]) -> list[Array]:
        [cotangent] = cotangents
        back = lambda f: jax.vjp(f, jnp.zeros_like(cotangent))[1](cotangent)[0]
        weights = back(project)
        # With their signs mixed, the weights show the size of the terms that cancel.
        # Two mixtures are tried, each with a row for each of the terms of `leaks`.
        size = jnp.abs(weights) + jnp.abs(back(solve))
        shape = 2, _TERMS, size.size
        shares = scattered(jnp.ones_like(size, shape=math.prod(shape)), 1) - 1
        rows = [jnp.tile(weights, (1, _TERMS, 1)), size * shares.reshape(shape)]
        [pulled] = lax.map(jax.vjp(leaks, parameters)[1], jnp.concatenate(rows))
        broken = [jnp.abs(x[0]) > tolerance * jnp.abs(x[1:]).sum(0) for x in pulled]
        asked = any_of(cotangent != 0)
        broken = [x | (asked & marked) for x, marked in zip(broken, timed, strict=True)]
        broken += [False] * len(dy0)
        refused = [found & jnp.where(exists, x, asked) for x in broken]
        nothing = [jnp.zeros(x.shape, x.dtype) for x in dp + dy0]
        return [*_refusing(nothing, refused, exists, throw), cotangent]

    if not dp + dy0:
        return dy
    operands = [*dp, *dy0, dy]
    convert = eqx.filter_closure_convert
    both = convert(forward, operands), convert(backward, [dy])
    push, pull = (lambda both, x: both[0](x)), (lambda both, x: both[1](x))
    return linear_map(push, pull, both, operands, [dy])[0]
