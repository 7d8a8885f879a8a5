"""Judging a proposed step against the domain, and disarming it if it fails."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ._derivatives import shielded
from ._linear import System
from ._reductions import largest
from ._region import ULPS, Region
from ._scheme import Scheme
from ._status import NONFINITE, OK, OUTSIDE, UNSURE, status_if


class Proposal(NamedTuple):
    change: Array
    status: Array
    system: System
    # How far the interpolant's inner control points lie from the chord.
    bulge: Array | None
    error: Array | None
    # Whether it is too inaccurate to keep, even as a fixed step.
    wild: Array | bool = False


class Problem(NamedTuple):
    propose: Callable[["Problem", Array, Array, Array, bool], Proposal]
    scheme: Scheme
    region: Region | None
    enforce: Array  # False backwards in time, where the domain is not invariant.
    # Whether to answer `UNSURE` at the edge of the domain, rather than weigh rounding.
    hasty: bool = False


class Attempt(NamedTuple):
    y1: Array  # The starting point again, if the attempt failed.
    status: Array
    controls: Array | None
    error: Array | None


def attempt(
    problem: Problem,
    t: Array,
    h: Array,
    y0: Array,
    estimate: bool,
    share: Array | float,
    shield: bool = True,
) -> Attempt:
    """Tries one step.

    `share` is how much of a first try is left after halving, or 0 under error control.
    The smaller it is, the more is put up with.
    `shield` may be turned off where only forward mode will be used.
    """
    inputs = (problem, t, h, y0, estimate, share)
    judge = lambda inputs: _judge(*inputs)
    out = (
        shielded(judge, lambda out: out.status == OK, inputs)
        if shield
        else judge(inputs)
    )
    return out._replace(y1=jnp.where(out.status == OK, out.y1, y0))


@eqx.filter_jit
def _judge(
    problem: Problem,
    t: Array,
    h: Array,
    y0: Array,
    estimate: bool,
    share: Array | float,
) -> Attempt:
    region, enforce = problem.region, problem.enforce
    change, status, system, bulge, error, wild = problem.propose(
        problem, t, h, y0, estimate
    )
    y1 = y0 + change
    fail = lambda condition, code: status_if((status == OK) & condition, code, status)
    status = fail(~jnp.all(jnp.isfinite(y1)), NONFINITE)

    if region is not None and wild is not False:
        status = fail(enforce & wild & (share > 2.0**-16), OUTSIDE)
    if region is not None and problem.hasty:
        status = fail(enforce & ~region.holds(y1), UNSURE)
    elif region is not None:
        start, step = lax.stop_gradient((y0, change))
        size = jnp.abs(start) + jnp.abs(step)
        flux, noise = system.rounding(size)
        # Each state is judged on its own scale, so that a small one is never clipped
        # because another is large.
        slack = ULPS * (region.eps * (size + noise) + jnp.finfo(y0.dtype).tiny)
        # That is too strict where terms of `f` cancel, and for a state that has
        # decayed to less than the rounding error of the largest.
        spent = jnp.minimum(jnp.abs(start), region.eps * largest(size))
        slack += jnp.where(share < 1 / 8, region.eps * largest(noise) + spent, 0)
        status = fail(enforce & ~region.admits(start, step, slack, flux), OUTSIDE)
        y1 = region.settle(y1, enforce)

    ok = status == OK
    controls = None
    if bulge is not None:
        along = np.linspace(0, 1, len(bulge) + 2, dtype=y0.dtype)[1:-1, None]
        chord = y0 * (1 - along) + y1 * along
        bent = chord + bulge if region is None else region.bend(chord, bulge, enforce)
        controls = jnp.where(ok, bent, y0)
        if error is not None:
            # Straightening the curve makes the dense output worse, so it counts.
            error = jnp.abs(error) + largest(jnp.abs(chord + bulge - bent).T) / 2
    if error is not None:
        error = lax.stop_gradient(jnp.where(ok, jnp.abs(error), jnp.inf))
    return Attempt(y1, status, controls, error)
