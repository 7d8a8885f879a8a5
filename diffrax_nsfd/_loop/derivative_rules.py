"""Custom derivative rules, for steps that fail and for loops that most steps skip."""

import functools as ft
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._core.private import unvmap_any, while_loop
from .._core.promotion import standard_promotion
from .._core.recomputation import recomputed
from .._core.status import OK
from .replay import is_set, isolated

# With up to this many inputs, a Jacobian is cheaper than a loop that can be reversed.
_MAX_JACOBIAN_INPUTS = 48
# To support reverse mode, Equinox makes a loop from nested scans. Each level of nesting
# is slow to compile, so one scan takes up to this many passes.
_MAX_SCAN = 64


def _restrict(
    function: Callable, inputs: PyTree, tangents: PyTree
) -> tuple[Callable, PyTree]:
    """`function` of just the inputs that have a tangent, and those inputs."""
    is_none = lambda x: x is None
    perturbed = jtu.tree_map(lambda x: x is not None, tangents, is_leaf=is_none)
    varied, fixed = eqx.partition(inputs, perturbed, is_leaf=is_none)
    return lambda varied: function(eqx.combine(varied, fixed)), varied


def _split_output(function: Callable) -> Callable:
    """Makes `function` return its inexact outputs, then all of them as an aside."""

    def split(inputs: PyTree) -> tuple[PyTree, PyTree]:
        out = function(inputs)
        return eqx.filter(out, eqx.is_inexact_array), out

    return split


def _masked(derivative: Callable, valid: Array, tangents: PyTree) -> PyTree:
    # The inner mask stops NaN in reverse mode, and the outer one in forward mode.
    mask = ft.partial(jtu.tree_map, lambda x: jnp.where(valid, x, 0))
    return mask(derivative(mask(tangents)))


def mask_failed_derivative(
    attempt: Callable, *inputs: PyTree, marker: Array | None = None
) -> Any:
    """`attempt(*inputs)`, whose derivative is zero unless its status is OK.

    A failed step often has a NaN derivative, which would spoil the gradient although
    the step is thrown away. With a `marker` from `replay.py`, the step also rounds in
    the same way whether or not it is being differentiated.
    """
    # The rule below asks for it again, and jitting it traces it once.
    function = standard_promotion()(lambda inputs: eqx.filter_jit(attempt)(*inputs))

    @eqx.filter_custom_jvp
    def call(inputs: PyTree, marker: Array | None) -> Any:
        if marker is None:
            return function(inputs)
        return isolated(function(isolated(inputs)))

    def linearise(inputs: PyTree, directions: PyTree) -> tuple[Callable, Any]:
        restricted, varied = _restrict(_split_output(function), inputs, directions)
        return jax.linearize(restricted, varied, has_aux=True)[1:]

    # Reverse mode repeats many steps only to reach a later one. As a checkpoint, this
    # work is done just for the step whose derivative is wanted.
    @recomputed
    @standard_promotion()
    def afresh(inputs: PyTree, valid: Array, directions: PyTree) -> PyTree:
        return _masked(linearise(inputs, directions)[0], valid, directions)

    @call.def_jvp
    @standard_promotion()
    def _(primals: PyTree, tangents: PyTree) -> tuple[Any, Any]:
        (inputs, marker), directions = primals, tangents[0]
        if marker is not None:
            out = call(inputs, marker)
            return out, afresh(inputs, (out.status == OK) & is_set(marker), directions)
        derivative, out = linearise(inputs, directions)
        return out, _masked(derivative, out.status == OK, directions)

    return call(inputs, marker)


def _if_any(needed: Array, function: Callable[[], Any]) -> Any:
    """`function()` if any member of the batch needs it, and otherwise zeros."""
    closed = eqx.filter_closure_convert(function)
    zeros = lambda: jtu.tree_map(jnp.zeros_like, closed.out_struct)  # pyright: ignore
    return lax.cond(unvmap_any(needed), lambda: closed(), zeros)


def _through_jacobian(function: Callable, inputs: PyTree, tangents: PyTree) -> PyTree:
    """A tangent that can be transposed, although `function` has only forward mode."""

    @standard_promotion()
    def jacobian(inputs: PyTree) -> PyTree:
        restricted, varied = _restrict(_split_output(function), inputs, structure)
        flat, unravel = ravel_pytree(varied)
        return jax.jacfwd(lambda x: restricted(unravel(x))[0])(flat)

    # Higher derivatives take the same route.
    @eqx.filter_custom_jvp
    def call(inputs: PyTree) -> PyTree:
        return jacobian(inputs)

    @call.def_jvp
    @standard_promotion()
    def _(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        return call(*primals), _through_jacobian(jacobian, *primals, *tangents)

    structure = jtu.tree_map(lambda _: True, tangents)
    direction = jnp.concatenate([jnp.ravel(x) for x in jtu.tree_leaves(tangents)])
    apply = lambda matrix: jnp.sum(matrix * direction.astype(matrix.dtype), axis=-1)
    return jtu.tree_map(apply, call(inputs))


def loop(
    running: Callable, advance: Callable, start: PyTree, most: int, reverse_mode: bool
) -> PyTree:
    """A `while_loop` of at most so many passes."""
    if not reverse_mode:
        return while_loop(running, advance, start, max_steps=most, kind="lax")
    depth = max(math.ceil(math.log(most, _MAX_SCAN)), 1)
    base = max(math.ceil(most ** (1 / depth)), 2)
    return while_loop(
        running, advance, start, max_steps=most, kind="bounded", base=base
    )


def conditional_loop(
    run: Callable[[PyTree, bool], Any],
    needed: Array,
    inputs: PyTree,
    forward_differentiable: bool,
) -> Any:
    """Runs `run(inputs, reverse_mode)` only if `needed`, and otherwise returns zeros.

    A loop that supports reverse mode is slow to compile, so it is asked for only when
    there are many inputs to differentiate, or no forward mode. Steps that skip the loop
    store nothing. There is no derivative unless the output's status is OK.
    """
    plain = lambda inputs: run(inputs, False)

    @eqx.filter_custom_jvp
    def call(inputs: PyTree, needed: Array) -> Any:
        return _if_any(needed, lambda: plain(inputs))

    @call.def_jvp
    @standard_promotion()
    def _(primals: PyTree, tangents: PyTree) -> tuple[Any, Any]:
        def push(inputs: PyTree, directions: PyTree) -> PyTree:
            count = sum(x.size for x in jtu.tree_leaves(directions))
            if forward_differentiable and count <= _MAX_JACOBIAN_INPUTS:
                return _through_jacobian(plain, inputs, directions)
            transposable = _split_output(lambda inputs: run(inputs, True))
            restricted, varied = _restrict(transposable, inputs, directions)
            return jax.jvp(restricted, (varied,), (directions,), has_aux=True)[1]

        @recomputed
        @standard_promotion()
        def tangent(inputs: PyTree, valid: Array, directions: PyTree) -> PyTree:
            derivative = ft.partial(push, inputs)
            return _if_any(valid, lambda: _masked(derivative, valid, directions))

        out = call(*primals)
        return out, tangent(primals[0], primals[1] & (out.status == OK), tangents[0])

    return call(inputs, needed)
