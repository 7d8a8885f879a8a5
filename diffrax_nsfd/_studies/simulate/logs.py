"""What a simulation leaves behind: its values, or else a record for a derivative."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.loops import loop_while, write
from ..._guard.bezier import monotone_value_at
from ..._loop.events.instant import Occurrence
from ..._loop.pieces import Piece
from ..._loop.rows import StepRow
from ..._loop.sweep import Record

# A step's kind is `STEP` plus the number of its method. A switch's row is a `SwitchRow`
# and the settings.
EVENT, SWITCH, STEP = range(3)


class EventRow(NamedTuple):
    t: Float[Array, ""]
    z: Float[Array, " z"]  # Before it.
    event: Occurrence
    cursor: Int[Array, ""]  # In the schedule.
    drift: Float[Array, " states"]  # See `Motion`, for this and the next.
    slide: Float[Array, " entries"] | None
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


class Values(NamedTuple):
    """Each array has a spare last row, which takes whatever is not to be kept."""

    zs: Any
    event_ts: Any
    event_places: Any

    @classmethod
    def empty(cls, ts: Array, z: Array, events: int) -> "Values":
        return cls(
            jnp.full((len(ts) + 1, z.size), jnp.inf, z.dtype),
            jnp.full(events + 1, jnp.inf, ts.dtype),
            jnp.full(events + 1, -1, jnp.int32),
        )

    def with_event(self, row: EventRow) -> "Values":
        slot = jnp.where(row.event.occurs, row.first, self.event_ts.shape[0] - 1)
        return self._replace(
            event_ts=write(self.event_ts, slot, row.t),
            event_places=write(self.event_places, slot, row.event.place),
        )


class Log(NamedTuple):
    values: Values | None
    record: Record | None

    @property
    def buffers(self) -> tuple:
        return *(self.values or ()), *([self.record.rows] if self.record else ())

    @property
    def has_room(self) -> Bool[Array, ""] | bool:
        """A solve for the values goes on when its record is full."""
        return self.record.has_room if self.record and not self.values else True

    def adding(self, kind: Array | int, row: Any, wanted: Array) -> "Log":
        return self._replace(
            record=self.record and self.record.adding(kind, row, wanted)
        )


def fraction_at(t: Array, origin: Array, start: Array, length: Array) -> Array:
    return ((t - origin) - start) / jnp.where(length > 0, length, 1)


def save(
    log: Log,
    piece: Piece,
    settings: Float[Array, " settings"],
    ts: Float[Array, " times"],
    first: Int[Array, ""],
    covers: Any,
) -> tuple[Int[Array, ""], Log]:
    """Goes on from the time numbered `first`, while the piece `covers` them."""

    def running(now: tuple[Array, Values | None]) -> Array:
        return (
            piece.accepted & (now[0] < len(ts)) & covers(ts[now[0].astype(jnp.uint32)])
        )

    def advance(now: tuple[Array, Values | None]) -> tuple[Array, Values | None]:
        i, values = now
        if values is None:
            return i + 1, None
        t = ts[i.astype(jnp.uint32)]
        s = fraction_at(t, piece.origin, piece.start, piece.length)
        s = jnp.where(t == piece.end, 1, jnp.clip(s, 0, 1)).astype(piece.points.dtype)
        y = monotone_value_at(jnp.unstack(piece.points), s)
        zs = write(values.zs, i, jnp.concatenate([y, settings]))
        return i + 1, values._replace(zs=zs)

    buffers = lambda now: tuple(now[1] or ())
    last, values = loop_while(running, advance, (first, log.values), buffers)
    return last, log._replace(values=values)
