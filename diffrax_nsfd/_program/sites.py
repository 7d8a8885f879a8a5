"""What is known of each place at which a field switches."""

import dataclasses
import functools as ft
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .continuity import is_inexact
from .operations import name_of
from .tracing import CACHED_PROGRAMS, variables


@dataclasses.dataclass(frozen=True)
class Site:
    """One operation that switches, on each of `size` entries."""

    name: str
    place: str  # Its file and line.
    size: int
    on_state: bool
    # The field is known to be continuous there, as at a knot of interpolated data.
    kink: bool = False
    knot: bool = False
    # The most by which an entry's outcome can change at one instant.
    reach: int = 1


@dataclasses.dataclass(frozen=True)
class Hidden:
    """An operation within which the field may switch, at no place that can be found."""

    name: str
    place: str
    discrete: bool  # Whether it gives a truth value or an integer.
    # Whether JAX would differentiate it, with no custom rule to vouch for the result.
    differentiable: bool


class Reading(NamedTuple):
    """For each entry of each switch, with those before it in the program locked."""

    outcome: Array  # A whole number, which names the cell that the entry is in.
    # Each is a constant on one edge of the locked cell: the lower, and the upper.
    below: Array
    above: Array


def join(readings: Sequence[Reading], dtype: Any) -> Reading:
    nothing = Reading(*[jnp.zeros(0, dtype)] * 3)
    return Reading(*map(jnp.concatenate, zip(*(readings or [nothing]), strict=True)))


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def idle_equations(program: Any) -> frozenset:
    """Those whose real numbers pass no derivative on to the result.

    A kink in one is none of the field's, as the `max` within `softmax` is not.
    """
    jaxpr = getattr(program, "jaxpr", program)
    reals = lambda atoms: {v for v in variables(atoms) if is_inexact(v.aval)}
    live, idle = reals(jaxpr.outvars), []
    for eqn in reversed(jaxpr.eqns):
        if not live.isdisjoint(eqn.outvars) and name_of(eqn) != "stop_gradient":
            live |= reals(eqn.invars)
        elif reals(eqn.outvars):
            idle.append(eqn)
    return frozenset(idle)
