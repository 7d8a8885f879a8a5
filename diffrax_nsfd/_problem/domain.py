"""The feasible region as users declare it."""

import functools as ft
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import jax.tree_util as jtu
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._core.layout import Layout, describe
from .._core.reductions import total
from .region import Region


class AtLeast(eqx.Module):
    """A cap's bound that grows to hold `y0`: the larger of `bound` and `weights · y0`.

    Use it for open populations, whose total tends to births / death rate from
    wherever it starts.

    **Arguments:**

    - `bound`: a number, or a function of `args`.
    """

    bound: ArrayLike | Callable[[Any], ArrayLike]


Bound: TypeAlias = ArrayLike | Callable[[Any], ArrayLike] | AtLeast | None


class _NoCaps(NamedTuple):
    """Equal to `()`, which Diffrax cannot carry through `BacksolveAdjoint`."""


class Domain(eqx.Module):
    """The feasible region: `0 <= y <= upper`, and `weights · y <= bound` for each cap.

    `Domain()` is `y >= 0` alone. Caps may overlap, and need not cover every state.
    They bound the rates of a nonlinear model, which is what a finite safe step needs.
    States that are marked as `signed` may be negative.
    """

    caps: tuple[tuple[PyTree, Bound], ...]
    signed: PyTree | None = None
    upper: PyTree | None = None

    def __init__(
        self,
        caps: Iterable[tuple[PyTree, Bound]] = (),
        signed: PyTree | None = None,
        upper: PyTree | Callable[[Any], PyTree] | None = None,
    ):
        """**Arguments:**

        - `caps`: pairs `(weights, bound)`. `weights` is non-negative and shaped like
            `y`, or a function of `args` that gives such weights. `bound` is a number,
            a function of `args`, an
            [`AtLeast`][diffrax_nsfd.AtLeast], or `None` for `weights · y0`. A cap with
            an infinite bound has no effect.
        - `signed`: a mask shaped like `y`, with `True` for each state that may be
            negative. One boolean may stand for a whole array.
        - `upper`: the most that each state may be, shaped like `y`, or a function of
            `args` that gives that. One number may stand for a whole array or for all
            the states. Infinity leaves a state unbounded.
        """
        caps = tuple(caps)
        for index, cap in enumerate(caps):
            if not isinstance(cap, (tuple, list)) or len(cap) != 2:
                raise ValueError(
                    f"Cap {index} is not a pair. Write "
                    "`Domain(caps=[(weights, bound), ...])`."
                )
            for leaf in jtu.tree_leaves(cap[0]):
                if isinstance(leaf, jax.core.Tracer) or callable(leaf):
                    continue
                if not np.all(np.asarray(leaf) >= 0):
                    raise ValueError(
                        f"Cap {index} has a negative or NaN weight. A cap bounds a "
                        "total, so its weights must be non-negative."
                    )
        self.caps = tuple((weights, bound) for weights, bound in caps) or _NoCaps()
        for leaf in jtu.tree_leaves(signed):
            if not eqx.is_array_like(leaf) or jnp.result_type(leaf) != jnp.bool_:
                raise TypeError(
                    "`signed` must be a mask of booleans shaped like `y`, such as "
                    f"`[False, True]` or `dict(S=False, x=True)`, but holds {leaf!r}."
                )
        self.signed = signed
        for leaf in jtu.tree_leaves(upper):
            if isinstance(leaf, jax.core.Tracer) or callable(leaf):
                continue
            if not eqx.is_array_like(leaf) or np.isnan(leaf).any():
                raise ValueError(
                    f"`upper` must hold numbers, but has {leaf!r}. Write `inf` for a "
                    "state that has no bound."
                )
        self.upper = upper


def check_domain(domain: Any) -> None:
    if domain is not None and not isinstance(domain, Domain):
        raise TypeError(
            f"`domain` must be a `Domain` or `None`, not {type(domain).__name__}. "
            "Write `domain=Domain(caps=[(weights, bound), ...])`."
        )


def for_solver(domain: Domain | None) -> Domain | None:
    """Some adjoints refuse a solver that has a derivative, and a domain needs none."""
    check_domain(domain)
    traced = lambda x: isinstance(x, jax.core.Tracer)
    return jtu.tree_map(lambda x: jax.lax.stop_gradient(x) if traced(x) else x, domain)


def _as_state(tree: PyTree, layout: Layout) -> PyTree:
    """A list may stand for a state that is one array."""
    listed = isinstance(tree, (list, tuple)) and jtu.treedef_is_leaf(layout.treedef)
    return jnp.asarray(tree) if listed else tree


def _for_each_state(name: str, tree: PyTree, layout: Layout, y0: Array) -> Array:
    if layout.flattens_alike(tree):
        return layout.flatten(tree)
    leaves, treedef = jtu.tree_flatten(_as_state(tree, layout))
    if name == "upper" and jtu.treedef_is_leaf(treedef) and np.ndim(tree) == 0:
        return jnp.full_like(y0, tree)
    pairs = list(zip(leaves, layout.shapes, strict=False))
    fits = lambda x, shape: (
        all(a in (1, b) for a, b in zip(jnp.shape(x), shape, strict=False))
        and jnp.ndim(x) in (0, len(shape))
    )
    if treedef != layout.treedef or not all(fits(*pair) for pair in pairs):
        raise ValueError(
            f"The domain does not match `y0`: `{name}` is {describe(tree)}, but `y0` "
            f"is {describe(layout.unflatten(y0))}. Give a value for each state."
        )
    spread = [jnp.broadcast_to(x, shape).ravel() for x, shape in pairs]
    return jnp.concatenate(spread, dtype=y0.dtype)


def _lowest_upper(
    domains: Sequence[Domain], layout: Layout, y0: Array, args: PyTree
) -> Array | None:
    given = [domain.upper for domain in domains if domain.upper is not None]
    given = [x(args) if callable(x) and not layout.matches(x) else x for x in given]
    flat = [_for_each_state("upper", x, layout, y0) for x in given]
    return ft.reduce(jnp.minimum, flat) if flat else None


def resolve(
    domains: Sequence[Domain],
    layout: Layout,
    y0: Array,
    args: PyTree,
    bounds: Array | None,
    enforced: Array,
) -> Region:
    """The intersection of `domains`, in a solve from the flat state `y0`."""
    caps = [cap for domain in domains for cap in domain.caps]
    masks = [domain.signed for domain in domains if domain.signed is not None]
    masks = [_for_each_state("signed", mask, layout, y0) != 0 for mask in masks]
    signed = jnp.all(jnp.stack(masks), axis=0) if len(masks) == len(domains) else None
    rows = []
    for index, (weights, _) in enumerate(caps):
        if callable(weights) and not layout.matches(weights):
            weights = weights(args)
        weights = _as_state(weights, layout)
        if not layout.flattens_alike(weights):
            raise ValueError(
                f"The domain does not match `y0`: the weights of cap {index} are "
                f"{describe(weights)}, but `y0` is {describe(layout.unflatten(y0))}. "
                "Give one weight for each state, with 0 for those outside the cap."
            )
        rows.append(layout.flatten(weights))
    weights = jnp.stack(rows) if rows else jnp.zeros((0, y0.size), y0.dtype)
    if bounds is None:
        totals = total(weights * y0)
        values = [_evaluate(cap[1], totals[i], args, i) for i, cap in enumerate(caps)]
        bounds = jnp.asarray(values, y0.dtype)
    elif bounds.shape != (len(caps),):
        raise ValueError(
            "`solver_state` comes from a solve with another domain. Omit it."
        )
    upper = _lowest_upper(domains, layout, y0, args)
    region = Region(weights, bounds, layout.eps, enforced, signed, upper)
    return jax.lax.stop_gradient(region)


def _evaluate(bound: Bound, start: Array, args: PyTree, index: int) -> Array:
    if bound is None:
        return start
    if isinstance(bound, AtLeast):
        return jnp.maximum(start, _evaluate(bound.bound, start, args, index))
    value = jnp.asarray(bound(args) if callable(bound) else bound, start.dtype)
    if value.shape != ():
        raise ValueError(
            f"The bound of cap {index} has shape {value.shape}, but must be a scalar. "
            "Write one cap for each total."
        )
    # Its slope may be infinite, as that of births / death rate is if nobody dies.
    return jax.lax.stop_gradient(value)
