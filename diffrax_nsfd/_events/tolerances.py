"""Tolerances that suit a model in any units, even different ones for each state.

An absolute tolerance needs the size of its state. A state that starts empty shows none,
so that is estimated from how far the others would fill it. An estimate that is too low
costs steps, and one that is too high costs accuracy, so it errs low.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._bounds.probes import safe_anywhere
from .._core.rounding import NEGLIGIBLE, ULPS, scattered
from .._model.field import Field
from .._model.problem import Problem

# An error grows over a long solve, so these are well below what a modeller can see.
_RTOL_IN_FLOAT64, _RTOL_IN_FLOAT32 = 1e-7, 1e-5
# A state is held to `rtol` until it falls to this fraction of its size.
_RESOLVED = 1e-5
# The size of a state is estimated if it is up to this many links from one that has one.
_LINKS = 5
# Terms that cancel at the start would hide how large each is, so the states are moved
# by up to this fraction first.
_SCATTER = 1 / 8


def default_rtol(eps: float) -> float:
    return _RTOL_IN_FLOAT64 if eps < jnp.finfo(jnp.float32).eps else _RTOL_IN_FLOAT32


def _smallest(sizes: Array, among: Array) -> Array:
    return jnp.min(jnp.where(among & (sizes > 0), sizes, jnp.inf))


def _filled(field: Field, t: Array, span: Array, sizes: Array) -> Array:
    """The `sizes`, with an estimate for each state that starts empty.

    The passes take turns. One raises each empty state as far as its inflow would over
    the span. The next lowers any that would be draining at that level.
    """

    def advance(now: tuple, checking: Array) -> tuple[tuple, None]:
        sizes, inflow = now
        f = field.sample_written(t, scattered(sizes, _SCATTER))
        f = jnp.where(jnp.isfinite(f), f, 0)
        reach = span.astype(f.dtype) * jnp.abs(f)
        empty = sizes < ULPS * field.layout.eps * reach
        filled = jnp.maximum(sizes, jnp.minimum(reach, _smallest(sizes, ~empty)))
        # A state that would drain at that level stops short of it, as on a secant.
        drains = jnp.sign(inflow) * jnp.sign(f) < 0
        checked = jnp.where(drains, sizes * (inflow / (inflow - f)), sizes)
        sizes = jnp.where(checking, checked, jnp.where(empty, filled, sizes))
        return (sizes, jnp.where(empty, f, 0)), None

    turns = jnp.arange(2 * _LINKS) % 2 == 1
    return lax.scan(advance, (sizes, jnp.zeros_like(sizes)), turns)[0][0]


def default_atol(problem: Problem, span: Array, sizes: Array, rtol: Any) -> Array:
    """For each state. `sizes` are the largest that each has been seen to have."""
    problem, span, sizes, rtol = lax.stop_gradient((problem, span, sizes, rtol))
    field, region, t, _ = problem
    if safe_anywhere(field):
        sizes = _filled(field, t + span / 2, span, sizes)
    largest, precision = jnp.max(sizes), jnp.finfo(sizes.dtype)
    # If nothing shows a size, as before an infusion starts, all states count as tiny.
    tiny = float(precision.tiny) ** (1 / 8)
    unknown = jnp.where(largest > 0, _smallest(sizes, sizes > 0), tiny)
    sizes = jnp.where(sizes > 0, sizes, unknown)
    # A state that may be negative can rest at zero, where it is all rounding error.
    signed = True if region is None else ~region.unsigned(sizes > 0)
    fraction = jnp.maximum(rtol * _RESOLVED, jnp.where(signed, field.layout.eps, 0))
    least = jnp.maximum(NEGLIGIBLE * largest, precision.tiny / precision.eps)
    return jnp.maximum(fraction.astype(sizes.dtype) * sizes, least)
