"""All that a method and the guard know of each other."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
from jaxtyping import Array

from .._core.rounding import Rounding
from .._problem.field import Field


class Estimate(NamedTuple):
    error: Array  # The local error of each state.
    # The interpolant is a Bézier curve. Each row is how far one of its inner control
    # points lies from the chord.
    control_offsets: Array
    # The part of the error that is in slow modes, and so outlasts the next step.
    lasting_error: Array


class Explicit(NamedTuple):
    """What a method gives in place of the diagonal of a Jacobian."""

    # A point near the end of the step, and the field there.
    t: Array
    y: Array
    f: Array
    # The method's error estimate on `h y' = z y`, relative to the result, for z > 0.
    growth_error: Callable[[Array], Array]
    # And relative to the start, in the longest step that damps a decay in earnest.
    decay_error: float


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
    # Whether the step is too long for the method to be trusted, whatever its error.
    unstable: Callable[[], Array] | None = None
    explicit: Explicit | None = None
    memory: Any = None  # For the next step's `resuming`.
    # Given the logarithm of each state's growth in the step, and a set of states,
    # whether those surely cannot grow so much by feeding each other.
    grows_slower: Callable[[Array, Array], Array] | None = None
    # Given a rate in terms of h/2 J, and a set of empty states, whether those grow more
    # slowly than that by feeding each other. Every method but an `explicit` one has it.
    feedback_below: Callable[[float, Array], Array] | None = None
    # What outlasts the step, of a change to the states. Only a stiff method needs it.
    damp: Callable[[Array], Array] | None = None


class AbstractMethod(eqx.Module):
    """A one-step method, bound to its field. It is not told of the domain."""

    @property
    @abc.abstractmethod
    def field(self) -> Field:
        """The guard evaluates it where a state runs out, or may be undefined."""

    @abc.abstractmethod
    def propose(self, t: Array, h: Array, y0: Array) -> Proposal:
        """A step from `y0` at time `t`. `h` is negative backwards in time."""

    def resuming(self, memory: Any) -> Self:
        """The method, with what its last proposal left for it."""
        return self

    def resolvent(
        self, t: Array, h: Array, y: Array
    ) -> Callable[[Array], Array] | None:
        """Solves with `I - h J` at this point, if the method has a Jacobian."""
        return None

    def slope(self, t: Array, y: Array) -> Array:
        """The field at the start of a step, which the method may know already."""
        return self.field.f(t, y)
