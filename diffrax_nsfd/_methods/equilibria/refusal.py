"""Refuses the derivatives of an equilibrium that the implicit one would get wrong.

A parameter may break a conserved total, as a death rate of exactly zero does. Or it may
switch on an input that depends on time, or seed a population that would invade. Then
only the derivative for that parameter is missing. Forward mode can see which parameters
are moving, but reverse mode must judge each of them, so the two have their own checks.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from ..._core.failures import MESSAGES, Reason
from ..._core.linear_map import linear_map
from ..._core.reductions import any_of
from ..._core.rounding import scattered

# How many terms the `leaks` in `sensitivity.py` gives, and which of them is the field
# at the equilibrium.
_TERMS, _AT_REST = 3, 1

_BAD_DIRECTION = (
    "`nsfd.steady_state` has no derivative for one of the values that are being "
    "differentiated. Moving it would break a conserved total, as a death rate of "
    "exactly zero does; or make a rate depend on time, as the size of a stimulus that "
    "is off does; or seed an absent population that can invade. Hold that value fixed. "
    "If several must move together to keep a total, as the entries of a rate matrix "
    "do, work them out within the vector field, or use `jax.jacfwd`."
)


class Conditions(NamedTuple):
    """What decides which derivatives an equilibrium has."""

    exists: Array  # Whether it has any.
    found: Array
    parameters: list[Array]
    # `project` keeps only the part of a vector that changes the totals. So a direction
    # breaks a total if it changes the projected sum of the `leaks`.
    leaks: Callable[[list[Array]], Array]
    solve: Callable[[Array], Array]
    project: Callable[[Array], Array]
    tolerance: Array
    timed: Sequence[ArrayLike]  # The parameters that would bring time into the field.
    invaders: Array  # The absent states, if a trace of any of them would grow.


def _refusing(tree: PyTree, refused: PyTree, exists: Array, throw: bool) -> PyTree:
    if throw:
        found = jnp.any(jnp.stack([jnp.any(x) for x in jtu.tree_leaves(refused)]))
        messages = [
            f"At this steady state {MESSAGES[Reason.PATH_DEPENDENT]}",
            _BAD_DIRECTION,
        ]
        tree = eqx.branched_error_if(tree, found, exists.astype(jnp.int32), messages)
    return jtu.tree_map(lambda x, bad: jnp.where(bad, jnp.nan, x), tree, refused)


def checked(
    dp: list[Array], dy0: list[Array], dy: Array, conditions: Conditions, throw: bool
) -> Array:
    """`dy`, unless it is refused. `dy0` holds the direction of `y0`, if that moves."""
    exists, found, parameters, leaks, solve, project, tolerance, timed, invaders = (
        conditions
    )

    def forward(operands: list[Array]) -> list[Array]:
        *directions, dy = operands
        of_parameters, of_y0 = directions[: len(dp)], directions[len(dp) :]
        terms = jax.jvp(leaks, (parameters,), (of_parameters,))[1]
        size = jnp.abs(solve(jnp.abs(terms).sum(0))) + jnp.abs(solve(terms.sum(0)))
        bad = any_of(jnp.abs(project(terms.sum(0))) > tolerance * size)
        watched = [*timed, invaders, *[invaders] * len(dy0)]
        moves = [*of_parameters, terms[_AT_REST], *of_y0]
        for move, marked in zip(moves, watched, strict=True):
            bad |= jnp.any((move != 0) & marked)
        asked = jnp.any(jnp.array([jnp.any(x != 0) for x in directions]))
        return [_refusing(dy, found & jnp.where(exists, bad, asked), exists, throw)]

    def backward(cotangents: list[Array]) -> list[Array]:
        [cotangent] = cotangents
        back = lambda f: jax.vjp(f, jnp.zeros_like(cotangent))[1](cotangent)[0]
        weights, asked = back(project), any_of(cotangent != 0)
        # With their signs mixed, the weights show the size of the terms that cancel.
        # Two mixtures are tried, each with a row for each of the terms of `leaks`.
        size = jnp.abs(weights) + jnp.abs(back(solve))
        shape = 2, _TERMS, size.size
        shares = scattered(jnp.ones_like(size, shape=math.prod(shape)), 1) - 1
        shares = shares.reshape(shape)
        # A last row finds the parameters that feed an invader.
        seeding = jnp.zeros_like(shares[:1]).at[0, _AT_REST].set(shares[0, 0])
        seeding = jnp.where(invaders, seeding, 0)
        rows = [jnp.tile(weights, (1, _TERMS, 1)), size * shares, seeding]
        [pulled] = lax.map(jax.vjp(leaks, parameters)[1], jnp.concatenate(rows))

        def is_bad(x: Array, marked: ArrayLike) -> Array:
            leak, mixtures, seeds = x[0], x[1:-1], x[-1]
            broken = jnp.abs(leak) > tolerance * jnp.abs(mixtures).sum(0)
            return broken | (asked & (marked | (any_of(invaders) & (seeds != 0))))

        bad = [*map(is_bad, pulled, timed), *[False] * len(dy0)]
        refused = [found & jnp.where(exists, x, asked) for x in bad]
        # This is never an error. The caller may be moving only the other states, and
        # reverse mode cannot tell.
        of_y0 = jnp.where(found & asked & invaders, jnp.nan, jnp.zeros_like(cotangent))
        nothing = [*(jnp.zeros(x.shape, x.dtype) for x in dp), *[of_y0] * len(dy0)]
        return [*_refusing(nothing, refused, exists, throw), cotangent]

    if not dp + dy0:
        return dy
    operands = [*dp, *dy0, dy]
    convert = eqx.filter_closure_convert
    both = convert(forward, operands), convert(backward, [dy])
    push, pull = (lambda both, x: both[0](x)), (lambda both, x: both[1](x))
    return linear_map(push, pull, both, operands, [dy])[0]
