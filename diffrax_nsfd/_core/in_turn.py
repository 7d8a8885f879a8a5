"""Takes the members of a batch one after another, on a CPU.

`vmap` makes each member wait for the slowest, and takes every branch that any member
needs. It also enlarges every array, so that XLA no longer compiles the solve into a
single function. A loop over the members is several times quicker.
"""

import functools as ft
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import PyTree

from .private import standard_promotion
from .trees import stop_gradient_of_arrays, through_arrays


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _looped(function: Callable) -> Callable:
    @custom_vmap
    def call(member: PyTree, directions: PyTree) -> PyTree:
        return function(member, directions)

    @call.def_vmap
    @standard_promotion()
    def _(size: int, batched: list, *inputs: PyTree) -> tuple[PyTree, PyTree]:
        if any(jtu.tree_leaves(batched[0])):
            varied, shared = eqx.partition(inputs, tuple(batched))
            out = lax.map(lambda x: call(*eqx.combine(x, shared)), varied)
        else:
            axes = jtu.tree_map(lambda x: 0 if x else None, tuple(batched))
            out = _looped(jax.vmap(function, axes))(*inputs)
        return out, jtu.tree_map(lambda _: True, out)

    return call


@custom_vmap
def _batched_with(out: PyTree, inputs: list) -> PyTree:
    return out


@_batched_with.def_vmap
def _(size: int, batched: list, out: PyTree, inputs: list) -> tuple[PyTree, PyTree]:
    spread = lambda x, done: x if done else jnp.broadcast_to(x, (size, *x.shape))
    out = _batched_with(jtu.tree_map(spread, out, batched[0]), inputs)
    return out, jtu.tree_map(lambda _: True, out)


def batched_with(out: PyTree, inputs: PyTree) -> PyTree:
    """`out`, which under `vmap` has a batch axis if any of the `inputs` has.

    A custom derivative fails if a tangent has such an axis and its value has none. See
    `test_each_member_has_its_own_schedule_and_gradient`.
    """
    return _batched_with(out, jtu.tree_leaves(eqx.filter(inputs, eqx.is_array)))


def in_turn(function: Callable, member: PyTree, directions: PyTree = None) -> Any:
    """`function(member, directions)`, which under `vmap` loops over the members.

    The `directions` are tangents. If only they are batched, as in a Jacobian, they
    share one solve, and so stay a batch. `function` must not close over a traced array.
    This has derivatives in forward mode only.
    """
    if not on_cpu():
        return function(member, directions)

    @eqx.filter_custom_jvp
    def call(member: PyTree, directions: PyTree) -> Any:
        looped = lambda function: _looped(jax.jit(function))
        return through_arrays(looped, function, member, directions)

    @call.def_jvp
    @standard_promotion()
    def _(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        def slope(member: PyTree, rest: tuple) -> PyTree:
            return eqx.filter_jvp(function, (member, rest[0]), rest[1])[1]

        return call(*primals), in_turn(slope, primals[0], (primals[1], tangents))

    return call(member, directions)


def without_derivative(function: Callable, *inputs: Any) -> Any:
    """`function(*inputs)`, with no derivative even for the arrays that they close over.

    On a CPU, the members of a batch are taken one after another.
    """
    # Equinox would not trace a plain function, and so miss what its inputs close over.
    call = eqx.filter_closure_convert(ft.partial(function), *inputs), inputs
    return in_turn(lambda call, _: call[0](*call[1]), stop_gradient_of_arrays(call))
