"""The kinds of row in a simulation's record."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ..._loop.events.instant import Occurrence
from ..._loop.rows import StepRow

# A step's kind is `STEP` plus the number of its method. A switch's row is a `SwitchRow`
# and the settings.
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


class PieceRow(NamedTuple):
    step: StepRow
    settings: Float[Array, " settings"]
    memory: Any  # Only that of a solver of Diffrax's.
    atol: Float[Array, " states"] | None  # Only if the step reads it.
    # It saves the times from the first up to the last, which is not included.
    first: Int[Array, ""]
    last: Int[Array, ""]
