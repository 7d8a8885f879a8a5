"""A linear operation whose transpose is given, and not derived by JAX."""

import functools as ft
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import jax.tree_util as jtu
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .private import standard_promotion

# From the fixed arrays and a list of directions, to another such list.
_LinearMap = Callable[[Sequence[Array], Sequence[Array]], list[Array]]

# Its operands are `count` fixed arrays, and then those in which it is linear.
_linear_p = Primitive("linear_with_transpose")
_linear_p.multiple_results = True


def _apply(*operands: Array, push: _LinearMap, count: int, **_: Any) -> list[Array]:
    return push(operands[:count], operands[count:])


def _jvp(primals: Sequence, tangents: Sequence, **params: Any) -> tuple[list, list]:
    directions = tuple(None if isinstance(x, ad.Zero) else x for x in tangents)
    out, moved = eqx.filter_jvp(ft.partial(_apply, **params), (*primals,), directions)
    pairs = zip(out, moved, strict=True)
    return out, [jnp.zeros_like(x) if dx is None else dx for x, dx in pairs]


def _transpose(
    cotangents: Sequence, *operands: Any, pull: _LinearMap, count: int, **_: Any
) -> list[Any]:
    pulled = pull(operands[:count], list(map(ad.instantiate_zeros, cotangents)))
    pairs = zip(operands, [None] * count + pulled, strict=True)
    return [x if ad.is_undefined_primal(operand) else None for operand, x in pairs]


def _batch(
    operands: Sequence[Array],
    axes: Sequence[int | None],
    *,
    push: _LinearMap,
    pull: _LinearMap,
    count: int,
    avals: tuple,
) -> tuple[list[Array], list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    directions = [batching.bdim_at_front(x, axis, size) for x, axis in pairs[count:]]

    def over_batch(function: _LinearMap) -> _LinearMap:
        mapped = jax.vmap(function, (list(axes[:count]), 0), axis_size=size)
        return lambda fixed, directions: mapped(list(fixed), list(directions))

    out = _linear_p.bind(
        *operands[:count],
        *directions,
        push=over_batch(push),
        pull=over_batch(pull),
        count=count,
        avals=tuple(jax.core.ShapedArray((size, *x.shape), x.dtype) for x in avals),
    )
    return out, [0] * len(out)


_linear_p.def_impl(_apply)
_linear_p.def_abstract_eval(lambda *_, avals, **__: avals)
ad.primitive_jvps[_linear_p] = _jvp
ad.primitive_transposes[_linear_p] = _transpose
batching.primitive_batchers[_linear_p] = _batch
mlir.register_lowering(_linear_p, mlir.lower_fun(_apply, multiple_results=True))


def linear_map(
    push: Callable[[PyTree, list[Array]], list[Array]],
    pull: Callable[[PyTree, list[Array]], list[Array]],
    fixed: PyTree,
    directions: list[Array],
    like: Sequence[Any],
) -> list[Array]:
    """`push(fixed, directions)`, whose transpose is `pull(fixed, cotangents)`.

    Neither may close over a traced array. The outputs have the shapes of `like`.
    """
    arrays, rest = eqx.partition(fixed, eqx.is_array)
    leaves, treedef = jtu.tree_flatten(arrays)

    def on_leaves(function: Callable) -> _LinearMap:
        restore = lambda leaves: eqx.combine(treedef.unflatten(leaves), rest)
        return standard_promotion()(lambda x, v: function(restore(x), list(v)))

    return _linear_p.bind(
        *leaves,
        *directions,
        push=on_leaves(push),
        pull=on_leaves(pull),
        count=len(leaves),
        avals=tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in like),
    )
