"""Gives a solve both modes of differentiation, with no choice of adjoint.

Diffrax's fast loops each support one mode, and the loop that supports both is slow to
compile and to run. JAX gets reverse mode by transposing a forward derivative. So the
derivative here is one linear operation: it runs as the forward loop's derivative, and
its transpose is the reverse loop's.
"""

import functools as ft
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import jax.tree_util as jtu
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._core.in_turn import in_turn
from .._core.linear_map import linear_map
from .._core.promotion import standard_promotion
from .._core.trees import stop_gradient_of_arrays
from .retries import Retry, with_retries


def _is_none(x: Any) -> bool:
    return x is None


def _floats(tree: PyTree) -> list[Array]:
    return jtu.tree_leaves(eqx.filter(tree, eqx.is_inexact_array))


def _solved(forward: Callable, inputs: PyTree, settings: PyTree) -> PyTree:
    return with_retries(ft.partial(forward, inputs), settings)


def _forward(operands: tuple) -> PyTree:
    forward, _, inputs, settings = operands
    return in_turn(lambda x, _: _solved(*x), (forward, inputs, settings))


def _with_tangent(operands: tuple, directions: tuple) -> tuple[PyTree, PyTree]:
    perturbed = jtu.tree_map(lambda x: x is not None, directions, is_leaf=_is_none)
    split = lambda operands: eqx.partition(operands, perturbed, is_leaf=_is_none)
    structure = jtu.tree_structure(split(operands)[0])
    join = lambda varied, fixed: eqx.combine(structure.unflatten(varied), fixed)

    def recorded(member: tuple, _: None) -> tuple:
        varied, fixed = member

        def attempt(settings: PyTree) -> tuple[tuple, Retry]:
            def reverse(varied: list[Array]) -> tuple[list[Array], tuple]:
                _, solve, inputs, _ = join(varied, fixed)
                out, retry = solve(inputs, settings)
                return _floats(out), (out, retry)

            floats, pullback, (out, retry) = jax.vjp(reverse, varied, has_aux=True)
            return (floats, pullback, out), retry

        return with_retries(attempt, join(varied, fixed)[-1])

    # The reverse loop cannot be differentiated again. So it is hidden from any higher
    # derivative, and the forward loop stands in for it there.
    varied, fixed = split(stop_gradient_of_arrays(operands))
    floats, pullback, out = in_turn(recorded, (jtu.tree_leaves(varied), fixed))

    @eqx.filter_custom_jvp
    def value(operands: tuple, out: PyTree) -> PyTree:
        return out

    @value.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        return value(*primals), eqx.filter_jvp(_forward, primals[:1], tangents[:1])[1]

    def pull_by_jacobian(operands: tuple, cotangents: list[Array]) -> list[Array]:
        varied, fixed = split(operands)
        flat, unravel = ravel_pytree(jtu.tree_leaves(varied))
        solve = lambda x: _floats(_forward(join(unravel(x), fixed)))
        weighted = lambda x: sum(map(jnp.vdot, solve(x), cotangents))
        return unravel(jax.jacfwd(weighted)(flat))

    @eqx.filter_custom_jvp
    def gradient(operands: tuple, cotangents: list[Array], pullback: Any) -> list:
        return in_turn(lambda pullback, x: pullback(x)[0], pullback, cotangents)

    @gradient.def_jvp
    @standard_promotion()
    def _(primals: tuple, tangents: tuple) -> tuple[list, list]:
        _, second = eqx.filter_jvp(pull_by_jacobian, primals[:2], tangents[:2])
        return gradient(*primals), second

    def slopes(operands: tuple, directions: list[Array]) -> list[Array]:
        varied, fixed = split(operands)

        def solve(varied: list[Array]) -> list[Array]:
            forward, _, inputs, settings = join(varied, fixed)
            return _floats(_solved(forward, inputs, settings))

        return jax.jvp(solve, (jtu.tree_leaves(varied),), (directions,))[1]

    push = lambda known, directions: in_turn(slopes, known[0], directions)
    pull = lambda known, cotangents: gradient(known[0], cotangents, known[1])
    known = operands, pullback
    tangents = linear_map(push, pull, known, jtu.tree_leaves(directions), floats)
    shape = jtu.tree_structure(eqx.filter(out, eqx.is_inexact_array))
    return value(operands, out), shape.unflatten(tangents)


def in_both_modes(
    solve: Callable[..., tuple[PyTree, Retry]], inputs: PyTree, settings: PyTree
) -> PyTree:
    """`solve(inputs, settings, reverse_mode=...)`, once that needs no retry.

    It must give the same arrays in either mode.
    """
    forward = ft.partial(solve, reverse_mode=False)
    forward = eqx.filter_closure_convert(forward, inputs, settings)
    reverse = ft.partial(solve, reverse_mode=True)
    # The reverse loop is traced only if a derivative asks for it. But by then any
    # tracer that a user's function closes over would be stale.
    if any(isinstance(x, jax.core.Tracer) for x in jtu.tree_leaves(forward)):
        reverse = eqx.filter_closure_convert(reverse, inputs, settings)
    call = eqx.filter_custom_jvp(_forward)
    rule = lambda primals, tangents: _with_tangent(*primals, *tangents)
    call.def_jvp(standard_promotion()(rule))
    return call((forward, reverse, inputs, settings))
