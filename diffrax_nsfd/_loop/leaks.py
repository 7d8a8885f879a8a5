"""Ends a solve whose solution leaves the domain very slightly.

A step that ends outside by no more than rounding is put right and accepted. So if the
model drains an empty state, or adds to a total that is at its cap, the controller finds
a step so short that the leak passes for rounding, and crawls on until `max_steps`.

But a state can also dip below zero for a moment while a cascade starts to fill, by far
less than one molecule. So only a leak that lasts is a failure.
"""

import functools as ft

import equinox as eqx
import jax.numpy as jnp
import jax.tree_util as jtu
from jax import lax
from jaxtyping import Array

from .._core.private import unvmap_any
from .._core.reductions import any_of
from .._core.status import OK, OUTSIDE, status_if
from .._guard.trial import Outcome
from .._problem.probes import slight_leaks
from .._problem.problem import Problem
from .._problem.region import Faces, Region

# The field is looked at each time that a face has been passed in this many steps.
# Stiff decay does that too, so it must cost little.
_PATIENCE = 32
# The solve fails if this many looks in a row find a leak there.
_LOOKS = 3


def no_oversteps(region: Region) -> Faces:
    caps, states = region.weights.shape
    zeros = lambda count: jnp.zeros(count, jnp.int8)
    return Faces(
        zeros(states), zeros(caps), None if region.upper is None else zeros(states)
    )


def _anywhere(flags: Faces) -> Array:
    return ft.reduce(jnp.logical_or, map(any_of, jtu.tree_leaves(flags)))


# Diffrax traces each step three times or more, which `jit` makes once.
@eqx.filter_jit
def stop_if_leaking(
    problem: Problem, out: Outcome, counts: Faces
) -> tuple[Outcome, Faces]:
    """`counts` has the number of steps that have passed each face."""
    field, region, t, y0 = problem
    assert region is not None and out.error is not None
    counted = region.enforced & (out.status == OK)
    passed = jtu.tree_map(lambda x: x & counted, out.overstepped)
    counts = jtu.tree_map(jnp.add, counts, passed)
    due = jtu.tree_map(lambda x, n: x & (n % _PATIENCE == 0), passed, counts)

    def look() -> Faces:
        y = jnp.where(due.states, 0, y0)
        if due.uppers is not None and region.upper is not None:
            y = jnp.where(due.uppers, region.upper, y)
        found = slight_leaks(field, region, t, y)
        return jtu.tree_map(jnp.logical_and, due, found)

    nothing = lambda: jtu.tree_map(jnp.zeros_like, due)
    leaks = lax.cond(unvmap_any(_anywhere(due)), look, nothing)
    lasting = jtu.tree_map(lambda x, n: x & (n == _LOOKS * _PATIENCE), leaks, counts)
    # With no error the controller accepts the step, and its status ends the solve.
    out = out._replace(
        status=status_if(_anywhere(lasting), OUTSIDE, out.status),
        error=jnp.where(_anywhere(lasting), 0, out.error),
    )
    reset = lambda due, leaks, count: jnp.where(due & ~leaks, 0, count)
    return out, jtu.tree_map(reset, due, leaks, counts)
