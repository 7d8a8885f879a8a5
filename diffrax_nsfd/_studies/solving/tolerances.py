"""Tolerances that suit a model in any units, even different ones for each state.

An absolute tolerance needs the size of its state. A state that starts empty shows none,
so that is estimated from how far the others would fill it. If the solve then shows that
an estimate was far too high, it is made again with the size that the state did reach.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.reductions import largest
from ..._core.rounding import NEGLIGIBLE, ULPS, scattered, underflow
from ..._problem.field import Field
from ..._problem.probes import safe_anywhere
from ..._problem.problem import Problem

# An error grows over a long solve, so these are well below what a modeller can see.
_RTOL_IN_FLOAT64, _RTOL_IN_FLOAT32 = 1e-7, 1e-5
# A state is held to `rtol` until it falls to this fraction of its size.
_RESOLVED = 1e-5
# The size of a state is estimated if it is up to this many links from one that has one.
_LINKS = 5
# Terms that cancel at the start would hide how large each is, so the states are moved
# by up to this fraction first.
_SCATTER = 1 / 8
# A state is taken to be fed by terms that cancel if that raises its size this much.
_CANCELLATION = 1e3
# A solve is not made again unless that divides some state's `atol` by at least this.
_WORTH_RETRYING = 10
# A state that grows faster than this power of time is still filling, as the far end of
# a chain is, and has yet to show its size.
_FILLING = 4


def default_rtol(eps: float) -> float:
    return _RTOL_IN_FLOAT64 if eps < jnp.finfo(jnp.float32).eps else _RTOL_IN_FLOAT32


class Peaks(NamedTuple):
    """The largest size that each state has had."""

    sizes: Float[Array, " states"]
    filling: Bool[Array, " states"]

    @classmethod
    def starting_at(cls, y: Array) -> "Peaks":
        return cls(jnp.abs(lax.stop_gradient(y)), jnp.zeros(y.shape, bool))

    def after(self, y: Array, share: Array) -> "Peaks":
        """After a step to `y`, which took this `share` of the time so far."""
        y, share = lax.stop_gradient((y, share))
        sizes = jnp.fmax(self.sizes, jnp.abs(y))
        steep = sizes > self.sizes * (1 + _FILLING * share.astype(y.dtype))
        return Peaks(sizes, steep & (self.sizes > 0))


class AbsoluteTolerance(NamedTuple):
    atol: Float[Array, " states"]
    # Each state's `atol` is too loose unless the state reaches this size.
    presumed: Float[Array, " states"]


def _smallest(sizes: Array, among: Array) -> Array:
    return jnp.min(jnp.where(among & (sizes > 0), sizes, jnp.inf))


def _filled(field: Field, t: Array, span: Array, sizes: Array, scatter: Array) -> Array:
    """The `sizes`, with an estimate for each state that starts empty.

    The passes take turns. One raises each empty state as far as its inflow would over
    the span. The next lowers any that would be draining at that level.
    """

    def advance(now: tuple, checking: Array) -> tuple[tuple, None]:
        sizes, inflow = now
        moved = sizes + scatter * (scattered(sizes, 1) - sizes)
        f = field.sample_written(t, moved)
        f = jnp.where(jnp.isfinite(f), f, 0)
        reach = span.astype(f.dtype) * jnp.abs(f)
        empty = (sizes < ULPS * field.layout.eps * reach) & ((f > 0) | (sizes == 0))
        filled = jnp.maximum(sizes, jnp.minimum(reach, _smallest(sizes, ~empty)))
        # A state that would drain at that level stops short of it, as on a secant.
        drains = jnp.sign(inflow) * jnp.sign(f) < 0
        checked = jnp.where(drains, sizes * (inflow / (inflow - f)), sizes)
        sizes = jnp.where(checking, checked, jnp.where(empty, filled, sizes))
        sizes = jnp.where(jnp.isfinite(sizes), sizes, now[0])
        return (sizes, jnp.where(empty, f, 0)), None

    turns = jnp.arange(2 * _LINKS) % 2 == 1
    return lax.scan(advance, (sizes, jnp.zeros_like(sizes)), turns)[0][0]


def default_atol(
    problem: Problem, span: Array, seen: Array, ceilings: Array, rtol: Any
) -> AbsoluteTolerance:
    """`seen` are the sizes that the states have had. No estimate passes `ceilings`."""
    problem, span, seen, rtol = lax.stop_gradient((problem, span, seen, rtol))
    (field, region, t, _), sizes, cancelling = problem, seen, False
    if safe_anywhere(field):
        filled = lambda scatter: _filled(field, t + span / 2, span, seen, scatter)
        sizes, unmoved = lax.map(filled, jnp.array([_SCATTER, 0], seen.dtype))
        cancelling = (seen == 0) & (sizes > _CANCELLATION * unmoved)
    # If nothing shows a size, as before an infusion starts, all states count as tiny.
    tiny = float(jnp.finfo(sizes.dtype).tiny) ** (1 / 8)
    unknown = jnp.where(largest(sizes) > 0, _smallest(sizes, sizes > 0), tiny)
    sizes = jnp.where(sizes > 0, sizes, unknown)
    # What is left of terms that cancel may be all rounding error, which no step could
    # resolve. So such a state keeps the size of its terms.
    sizes = jnp.where(cancelling, sizes, jnp.minimum(sizes, ceilings))
    # A state that may be negative can rest at zero, where it too is all rounding error.
    signed = True if region is None else ~region.unsigned(sizes > 0)
    fraction = jnp.maximum(rtol * _RESOLVED, jnp.where(signed, field.layout.eps, 0))
    atol = fraction.astype(sizes.dtype) * sizes
    presumed = atol / jnp.maximum(rtol, _WORTH_RETRYING * fraction).astype(atol.dtype)
    least = rtol * NEGLIGIBLE * largest(sizes) + underflow(atol, field.layout.eps)
    return AbsoluteTolerance(
        atol=jnp.maximum(atol, least).astype(atol.dtype),
        presumed=jnp.where(cancelling | (atol < least), 0, presumed),
    )
