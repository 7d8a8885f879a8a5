"""What a simulation leaves behind: its values, or else a record for a derivative."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.loops import loop_while, write
from ..._guard.bezier import monotone_value_at
from ..._loop.pieces import Piece
from ..._loop.record import Record
from .rows import EventRow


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


Log = Values | Record


def buffers_of(log: Log | None) -> Any:
    return (log.rows,) if isinstance(log, Record) else tuple(log or ())


def has_room(log: Log) -> Bool[Array, ""] | bool:
    return log.has_room if isinstance(log, Record) else True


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

    start = first, log if isinstance(log, Values) else None
    last, values = loop_while(running, advance, start, lambda now: buffers_of(now[1]))
    return last, values or log
