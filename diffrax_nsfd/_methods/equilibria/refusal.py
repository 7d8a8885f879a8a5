"""Refuses the derivatives of an equilibrium that the implicit one would get wrong.

A parameter may break a conserved total, as a death rate of exactly zero does. Or it may
switch on an input that depends on time, or seed a population that would invade. Then
only the derivative for that parameter is missing. Forward mode can see which parameters
are moving, but reverse mode must judge each of them, so the two have their own checks.

Totals are checked at the start and at one other state. A field that breaks one only on
some other side of a switch is caught only if the solution lost some of it there.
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

from ..._core.failures import MESSAGES, Failure, Reason
from ..._core.linear_map import linear_map
from ..._core.reductions import any_of
from ..._core.rounding import scattered

# How many terms the `leaks` in `sensitivity.py` gives, and which of them is the field
# at the equilibrium.
_TERMS, _AT_REST = 3, 1
# What is left of terms that cancel, with room for several operations on them.
_CANCELLED_ULPS = 64

_REASONS = Reason.BREAKS_TOTAL, Reason.BRINGS_TIME, Reason.SEEDS_INVADER
_BAD_DIRECTION = (
    "`nsfd.steady_state` has no derivative for one of the values that are being "
    "differentiated, for one of these reasons. With `throw=False`, `explain()` says "
    "which.\n" + "\n".join(f"- {MESSAGES[reason]}" for reason in _REASONS)
)


class Conditions(NamedTuple):
    """What decides which derivatives an equilibrium has."""

    exists: Array  # Whether it has any.
    found: Array
    parameters: list[Array]
    # A direction breaks a total if it changes the `leak` of the sum of the `leaks`. See
    # `Relaxation`.
    leaks: Callable[[list[Array]], Array]
    gross: Callable[[Array], Array]
    leak: Callable[[Array], Array]
    tolerance: Array
    timed: Sequence[ArrayLike]  # The parameters that would bring time into the field.
    invaders: Array  # The absent states, if a trace of any would change the outcome.


def _refusing(tree: PyTree, refused: PyTree, exists: Array, throw: bool) -> PyTree:
    if throw:
        found = jnp.any(jnp.stack([jnp.any(x) for x in jtu.tree_leaves(refused)]))
        messages = [
            f"At this steady state {MESSAGES[Reason.PATH_DEPENDENT]}",
            _BAD_DIRECTION,
        ]
        tree = eqx.branched_error_if(tree, found, exists.astype(jnp.int32), messages)
    return jtu.tree_map(lambda x, bad: jnp.where(bad, jnp.nan, x), tree, refused)


def _rounding(conditions: Conditions) -> Array:
    """A leak is none if it would be below this, were its parameter to double.

    A parameter can cancel out of the field, as a rate does while the state slides.
    """
    terms = jnp.abs(conditions.leaks(conditions.parameters))
    return _CANCELLED_ULPS * jnp.finfo(terms.dtype).eps * terms.sum(0)


def _faults(conditions: Conditions, cotangent: Array) -> list[list[Array]]:
    """For each parameter, which of its entries each of the `_REASONS` applies to."""
    _, _, parameters, leaks, gross, leak, tolerance, timed, invaders = conditions
    back = lambda f: jax.vjp(f, jnp.zeros_like(cotangent))[1](cotangent)[0]
    weights, asked = back(leak), any_of(cotangent != 0)
    # With their signs mixed, the weights show the size of the terms that cancel.
    # Two mixtures are tried, each with a row for each of the terms of `leaks`.
    size = jnp.abs(weights) + jnp.abs(back(gross))
    shape = 2, _TERMS, size.size
    shares = scattered(jnp.ones_like(size, shape=math.prod(shape)), 1) - 1
    shares = shares.reshape(shape)
    # A last row finds the parameters that feed an invader.
    seeding = jnp.zeros_like(shares[:1]).at[0, _AT_REST].set(shares[0, 0])
    seeding = jnp.where(invaders, seeding, 0)
    rows = [jnp.tile(weights, (1, _TERMS, 1)), size * shares, seeding]
    [pulled] = lax.map(jax.vjp(leaks, parameters)[1], jnp.concatenate(rows))

    rounding = jnp.sum(size * _rounding(conditions))

    def faults(x: Array, marked: ArrayLike, parameter: Array) -> list[Array]:
        change, mixtures, seeds = x[0], x[1:-1], x[-1]
        broken = jnp.abs(change) > tolerance * jnp.abs(mixtures).sum(0)
        broken &= (jnp.abs(change * parameter) > rounding) | (parameter == 0)
        return [broken, asked & marked, asked & any_of(invaders) & (seeds != 0)]

    return list(map(faults, pulled, timed, parameters))


def first_refusal(
    conditions: Conditions, t: Array, sizes: Array, start_moves: bool
) -> Failure:
    """What would be refused if each value moved by itself, and every state counted."""
    faults = _faults(conditions, scattered(1 / sizes, 1 / 2))
    found = [any_of(jnp.array([jnp.any(x[i]) for x in faults], bool)) for i in range(3)]
    found[2] |= start_moves & any_of(conditions.invaders)
    suspects = zip(
        (Reason.PATH_DEPENDENT, *_REASONS), (~conditions.exists, *found), strict=True
    )
    failure = Failure.of(Reason.NONE, t)
    for reason, applies in suspects:
        failure = failure.or_else(conditions.found & applies, Failure.of(reason, t))
    return failure


def checked(
    dp: list[Array], dy0: list[Array], dy: Array, conditions: Conditions, throw: bool
) -> Array:
    """`dy`, unless it is refused. `dy0` holds the direction of `y0`, if that moves."""
    exists, found, parameters, leaks, gross, leak, tolerance, timed, invaders = (
        conditions
    )

    def forward(operands: list[Array]) -> list[Array]:
        *directions, dy = operands
        of_parameters, of_y0 = directions[: len(dp)], directions[len(dp) :]
        terms = jax.jvp(leaks, (parameters,), (of_parameters,))[1]
        size = jnp.abs(gross(jnp.abs(terms).sum(0))) + jnp.abs(gross(terms.sum(0)))
        pairs = zip(of_parameters, parameters, strict=True)
        share = sum(jnp.sum(jnp.where(p == 0, 0, abs(dp / p))) for dp, p in pairs)
        allowed = tolerance * size + share * jnp.abs(gross(_rounding(conditions)))
        bad = any_of(jnp.abs(leak(terms.sum(0))) > allowed)
        watched = [*timed, invaders, *[invaders] * len(dy0)]
        moves = [*of_parameters, terms[_AT_REST], *of_y0]
        for move, marked in zip(moves, watched, strict=True):
            bad |= jnp.any((move != 0) & marked)
        asked = jnp.any(jnp.array([jnp.any(x != 0) for x in directions]))
        return [_refusing(dy, found & jnp.where(exists, bad, asked), exists, throw)]

    def backward(cotangents: list[Array]) -> list[Array]:
        [cotangent] = cotangents
        asked, faults = any_of(cotangent != 0), _faults(conditions, cotangent)
        bad = [*(a | b | c for a, b, c in faults), *[False] * len(dy0)]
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
