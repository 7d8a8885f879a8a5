"""Ends a solve whose solution leaves the domain very slightly.

A step that ends below zero by no more than rounding is put right and accepted. So if
the model drains an empty state, the controller finds a step so short that the outflow
passes for rounding, and crawls on until `max_steps`.

But a state can also dip below zero for a moment while a cascade starts to fill, by far
less than one molecule. So only a leak that lasts is a failure.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._bounds.probes import drains
from .._core.private import unvmap_any
from .._core.reductions import any_of
from .._core.status import OK, OUTSIDE, status_if
from .._guard.trial import Outcome
from .._model.problem import Problem

# The field is looked at each time that a state has been put right in this many steps.
# Stiff decay does that too, so it must cost little.
_PATIENCE = 32
# The solve fails if this many looks in a row find the state drained.
_LOOKS = 3


# Diffrax traces each step three times or more, which `jit` makes once.
@eqx.filter_jit
def stop_if_leaking(
    problem: Problem, out: Outcome, counts: Array
) -> tuple[Outcome, Array]:
    """`counts` has the number of steps in which each state has ended below zero."""
    field, region, t, y0 = problem
    assert region is not None and out.undershot is not None and out.error is not None
    undershot = out.undershot & region.enforced & (out.status == OK)
    counts += undershot
    due = undershot & (counts % _PATIENCE == 0)
    look = lambda: due & drains(field, t, jnp.where(due, 0, y0))
    drained = lax.cond(unvmap_any(any_of(due)), look, lambda: jnp.zeros_like(due))
    leaking = any_of(drained & (counts == _LOOKS * _PATIENCE))
    # With no error the controller accepts the step, and its status ends the solve.
    out = out._replace(
        status=status_if(leaking, OUTSIDE, out.status),
        error=jnp.where(leaking, 0, out.error),
    )
    return out, jnp.where(due & ~drained, 0, counts)
