"""The kinds of row in a simulation's record."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ..._loop.events.instant import Occurrence
from ..._loop.pieces import Entry

# A step's kind is `STEP` plus the number of its method.
EVENT, SWITCH, STEP = range(3)


class EventRow(NamedTuple):
    t: Float[Array, ""]
    z: Float[Array, " z"]  # Before it.
    event: Occurrence
    cursor: Int[Array, ""]  # In the schedule.
    drift: Float[Array, " states"]  # See `Motion`.
    opens: Bool[Array, ""]  # Whether it is the first of its instant.
    noticed: Bool[Array, " rounds"] | None  # The round of any that it triggered.
    first: Int[Array, ""]  # Its number among the events.

    @property
    def last(self) -> Int[Array, ""]:
        return self.first + 1


class SwitchRow(NamedTuple):
    t: Float[Array, ""]
    h: Float[Array, ""]
    z: Float[Array, " z"]
    entry: Entry


class StepRow(NamedTuple):
    """See `Piece` and `Outcome`."""

    origin: Float[Array, ""]
    start: Float[Array, ""]
    h: Float[Array, ""]
    share: Float[Array, ""]
    z: Float[Array, " z"]
    mode: Float[Array, " entries"] | None
    curvature: Float[Array, ""] | None
    emptied: Bool[Array, " states"] | None
    memory: Any  # Only that of a solver of Diffrax's.
    atol: Float[Array, " states"] | None  # Only if the step reads it.
    # It saves the times from the first up to the last, which is not included.
    first: Int[Array, ""]
    last: Int[Array, ""]
