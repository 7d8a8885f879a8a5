"""Refines a state that has almost come to rest, or finds that it has not.

A state is at rest if its rate is no more than the rounding of the flows that make it
up. That holds in any units, and a seed that is growing fails it, however small.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core.reductions import any_of, largest
from ..._core.rounding import underflow
from ..._linear.choice import LinearSolver
from ..._problem.field import Field
from ..._program.rounded_rates import gross_rates
from .resolvent import resolvent

# A rate is rounding error if it is within this many last places of its flows.
_BALANCE_ULPS = 4
# Each step is this many times longer than the last, up to this many steps.
_LENGTHENING, _MAX_ITERATIONS = 10, 32
# A state whose equilibrium is zero never quite gets there, so a negligible one is set
# to zero once an iteration leaves less than `_FADING` of it. That catches a loss of up
# to seventh order. If that proves wrong, it is set to zero again only when an iteration
# leaves less than `_VANISHING`.
_FADING, _VANISHING = 7 / 8, 1e-3


class Leeway(NamedTuple):
    """How far each state may be moved while an equilibrium is refined."""

    move: Array  # How far Newton's method may take it, so that it keeps to its branch.
    noise: Array  # How much further, where rounding explains it.
    negligible: Array  # Below this, it may be on its way to zero.


class Refined(NamedTuple):
    y: Array
    at_rest: Array  # Whether there is an equilibrium within the leeway.
    fastest: Array  # The largest rate on the Jacobian's diagonal.
    unseen: Array  # For each state, a rate below this is lost in rounding.
    noise: Array  # How far that rounding could move it in the last step.


class _Iterate(NamedTuple):
    y: Array
    h: Array
    zeroed: Array
    fastest: Array
    unseen: Array
    noise: Array
    tries: Array
    at_rest: Array
    strayed: Array


def refine(
    field: Field, method: LinearSolver, t: Array, start: Array, h: Array, leeway: Leeway
) -> Refined:
    """Takes ever longer backward Euler steps, which tend to Newton's method.

    The first is `_LENGTHENING` times as long as `h`.
    """
    eps = field.layout.eps

    def iterate(now: _Iterate) -> _Iterate:
        y, h = now.y, _LENGTHENING * now.h
        system, change = resolvent(field, method, t, y, h), h * field.f(t, y)
        flux, diagonal, _ = system.rounding(jnp.abs(y))
        # The Jacobian understates a flow that is constant or saturated.
        flux = jnp.maximum(flux, h * gross_rates(field.written, t, y))
        rounding = _BALANCE_ULPS * eps * flux
        # A long step would turn the rounding of a rate into a drift of the totals.
        wanted = jnp.where(jnp.abs(change) <= rounding, 0, change)
        step, noise = lax.map(system.solve, jnp.stack([wanted, rounding]))
        new, noise = y + step, jnp.abs(noise)
        reach = leeway.move + jnp.fmin(noise, leeway.noise)
        strayed = any_of(~(jnp.abs(new - start) <= reach))
        at_rest = ~any_of(~(jnp.abs(change) <= rounding + noise)) & ~strayed

        # A state that is wrongly put to zero is filled again by the next step.
        left = jnp.where(now.zeroed, _VANISHING, _FADING) * jnp.abs(y)
        gone = (jnp.abs(new) <= leeway.negligible) & (new * jnp.sign(y) <= left)
        gone &= y != 0
        y = jnp.where(at_rest, y, jnp.where(gone, 0, new))
        zeroed, rates = now.zeroed | gone, (largest(diagonal) / h, rounding / h)
        return _Iterate(y, h, zeroed, *rates, noise, now.tries + 1, at_rest, strayed)

    going = lambda now: ~now.at_rest & ~now.strayed & (now.tries < _MAX_ITERATIONS)
    no, none = jnp.asarray(False), jnp.zeros(start.shape, bool)
    # The flows of a state that is about to underflow are too coarse ever to balance.
    resolved = jnp.where((start > 0) & (start < underflow(start, eps)), 0, start)
    zero = jnp.zeros_like(start)
    first = _Iterate(resolved, h, none, 0 * h, zero, zero, jnp.int32(0), no, no)
    end = lax.while_loop(going, iterate, first)
    return Refined(end.y, end.at_rest, end.fastest, end.unseen, end.noise)
