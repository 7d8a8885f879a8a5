"""All that a method and the guard know of each other."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array

from .._core.rounding import Rounding
from .._model.field import Field


class Estimate(NamedTuple):
    error: Array  # The local error of each state.
    # The interpolant is a Bézier curve. Each row is how far one of its inner control
    # points lies from the chord.
    control_offsets: Array
    # The part of the error that is in slow modes, and so outlasts the next step.
    lasting_error: Array


class Proposal(NamedTuple):
    """One step, before it is judged. The functions cost nothing unless called."""

    increment: Array  # y1 - y0
    status: Array
    # Of the increment as the guard has corrected it.
    estimate: Callable[[Array], Estimate]
    rounding: Callable[[Array], Rounding]  # For states of a given size.
    # Given how far each state is below zero, a shift that keeps the linear invariants
    # and may raise them. The guard adds as much of it as is needed, and at most all.
    lift: Callable[[Array], Array] | None = None


class AbstractMethod(eqx.Module):
    """A one-step method, bound to its field. It is not told of the domain."""

    @property
    @abc.abstractmethod
    def field(self) -> Field:
        """The guard evaluates it where a state runs out, or may be undefined."""

    @abc.abstractmethod
    def propose(self, t: Array, h: Array, y0: Array) -> Proposal:
        """A step from `y0` at time `t`. `h` is negative backwards in time."""
