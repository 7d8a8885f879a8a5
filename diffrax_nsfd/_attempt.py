"""Judging a proposed step against the domain, and disarming it if it fails."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
from jax import lax
from jaxtyping import Array

from ._linear import System
from ._region import ULPS, Region
from ._scheme import Scheme
from ._status import NONFINITE, OK, OUTSIDE, status_if


class Problem(NamedTuple):
    scheme: Scheme
    region: Region | None
    enforce: Array  # False backwards in time, where the domain is not invariant.


class Proposal(NamedTuple):
    change: Array
    status: Array
    system: System
    # How far the interpolant's inner control points lie from the chord.
    bulge: Array | None
    error: Array | None


class Wanted(NamedTuple):
    curve: bool
    error: bool


class Attempt(NamedTuple):
    y1: Array  # The starting point again, if the attempt failed.
    status: Array
    controls: Array | None
    error: Array | None


Propose = Callable[[Problem, Array, Array, Array, Wanted], Proposal]


def _judge(
    inputs: tuple[Problem, Array, Array, Array, Array], propose: Propose, wanted: Wanted
) -> Attempt:
    problem, t, h, y0, lenient = inputs
    region, enforce = problem.region, problem.enforce
    change, status, system, bulge, error = propose(problem, t, h, y0, wanted)
    y1 = y0 + change
    status = status_if((status == OK) & ~jnp.all(jnp.isfinite(y1)), NONFINITE, status)

    if region is not None:
        start, step = lax.stop_gradient((y0, change))
        size = jnp.abs(start) + jnp.abs(step)
        flux, noise = system.rounding(size)
        # Each state is judged on its own scale, so that a small one is never clipped
        # because another is large. Cancellation within `f` can exceed that scale.
        slack = region.eps * (ULPS * (size + noise) + lenient * jnp.max(noise))
        slack += ULPS * jnp.finfo(y0.dtype).tiny
        outside = enforce & ~region.admits(start, step, slack, flux)
        status = status_if((status == OK) & outside, OUTSIDE, status)
        y1 = region.settle(y1, enforce)

    ok = status == OK
    y1 = jnp.where(ok, y1, y0)
    controls = None
    if bulge is not None:
        bulge = jnp.where(ok & jnp.all(jnp.isfinite(bulge)), bulge, 0)
        along = jnp.linspace(0, 1, len(bulge) + 2, dtype=y0.dtype)[1:-1, None]
        chord = (1 - along) * y0 + along * y1
        if region is None:
            controls = chord + bulge
        else:
            kept = jnp.where(enforce, region.reach(chord, bulge), 1)
            controls = chord + kept * bulge
            controls = jax.vmap(region.settle, (0, None))(controls, enforce)
    if error is not None:
        error = jnp.where(ok, jnp.abs(lax.stop_gradient(error)), jnp.inf)
    return Attempt(y1, status, controls, error)


@eqx.filter_custom_jvp
def _shielded(inputs: Any, *, propose: Propose, wanted: Wanted) -> Attempt:
    return _judge(inputs, propose, wanted)


@_shielded.def_jvp
def _shielded_jvp(primals: Any, tangents: Any, *, propose: Propose, wanted: Wanted):
    """A failed attempt has no derivative, even where it went through a NaN."""
    [inputs], [directions] = primals, tangents
    is_none = lambda x: x is None
    perturbed = jtu.tree_map(lambda x: x is not None, directions, is_leaf=is_none)
    varied, fixed = eqx.partition(inputs, perturbed, is_leaf=is_none)

    def run(varied: Any) -> tuple[tuple[Array, Array | None], Attempt]:
        out = _judge(eqx.combine(varied, fixed), propose, wanted)
        return (out.y1, out.controls), out

    _, derivative, out = jax.linearize(run, varied, has_aux=True)
    # The inner mask stops NaN in reverse mode, and the outer one in forward mode.
    mask = lambda tree: jtu.tree_map(lambda x: jnp.where(out.status == OK, x, 0), tree)
    y1, controls = mask(derivative(mask(directions)))
    return out, Attempt(y1, None, controls, None)  # pyright: ignore[reportArgumentType]


def attempt(
    propose: Propose,
    problem: Problem,
    t: Array,
    h: Array,
    y0: Array,
    wanted: Wanted,
    lenient: Array | bool,
) -> Attempt:
    """Tries one step. `lenient` also puts up with rounding from the largest state."""
    inputs = (problem, t, h, y0, jnp.asarray(lenient))
    out = _shielded(inputs, propose=propose, wanted=wanted)
    return out._replace(y1=jnp.where(out.status == OK, out.y1, y0))
