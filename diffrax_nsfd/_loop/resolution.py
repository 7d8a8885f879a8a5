"""Notices an input that is too brief for the precision of its time."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.instants import shortest_step
from .._core.reductions import any_of
from .._core.trees import choose_lazily
from .pieces import Course, Piece

# An input that lasts fewer units in the last place than this has its length wrong by a
# percent or more.
_BRIEF = 64
# This many units before a switch, the field is still as it was.
_EARLIER = 8
# The error that may be caused in a state, as a fraction of its peak.
_TOLERATED = 1e-2
# A rate that is infinite at its start is read this many units after it, and never
# sooner. What comes before is lost, and counts this many times over, since the
# derivative for its exponent loses that much more.
_AFTER_ONSET, _IN_DERIVATIVE = (4, 16, 64), 20
# A rate that cannot be integrated is taken for one with an integral of this power.
_LEAST_POWER = 1e-2


def _before_onset(rates: Array, unit: Array) -> Array:
    """What is lost of a power of the time, given its values at `_AFTER_ONSET`."""
    first, second, third = rates
    decay = (second - third) / (first - second)
    power = 1 + jnp.log(decay) / math.log(_AFTER_ONSET[1] / _AFTER_ONSET[0])
    height = abs(first - second) / (1 - decay)
    lost = height * _AFTER_ONSET[0] * unit * (1 / jnp.maximum(power, _LEAST_POWER) - 1)
    return jnp.where((decay > 0) & (decay < 1), lost, 0)


class TimingError(NamedTuple):
    """How far each state may be out, because brief inputs have had rounded lengths."""

    errors: Float[Array, " states"]
    peaks: Float[Array, " states"]
    since: Float[Array, ""]  # When that first mattered, or infinity.

    @classmethod
    def none(cls, t: Array, y: Array) -> "TimingError":
        return cls(jnp.zeros_like(y), jnp.zeros_like(y), jnp.full_like(t, jnp.inf))

    @property
    def spoilt(self) -> Bool[Array, " states"]:
        return self.errors > _TOLERATED * self.peaks

    def after(self, course: Course, piece: Piece, opening: Array) -> "TimingError":
        """If it is `opening` a segment, it may start at a switch of its own."""
        entered = (
            False if piece.entry is None else any_of(piece.entry.old != piece.entry.new)
        )
        entered &= opening
        t = jnp.where(entered, piece.origin + shortest_step(piece.origin), piece.end)
        y, unit = piece.points[-1], jnp.finfo(t.dtype).eps * jnp.abs(t)
        peaks = jnp.where(piece.accepted, jnp.maximum(self.peaks, abs(y)), self.peaks)
        self, switches = self._replace(peaks=peaks), entered | piece.at_switch

        def examine() -> TimingError:
            times = t + unit * jnp.array([-_EARLIER, 0, _BRIEF], t.dtype)
            sample = lambda t: course.field.sample_written(course.direction * t, y)
            if course.field.has_roots:
                switch = jnp.where(entered, piece.origin, piece.end)
                times = jnp.append(
                    times, switch + unit * jnp.array(_AFTER_ONSET, t.dtype)
                )
            before, now, later, *onset = lax.map(sample, times)
            # Two switches that are one instant also have a rate between them.
            spike = jnp.minimum(abs(now - before), abs(now - later)) - abs(later)
            error = jnp.where(spike > 0, jnp.nan_to_num(spike, posinf=0), 0)
            error *= unit.astype(y.dtype)
            if onset:
                lost = _before_onset(jnp.stack(onset), unit.astype(y.dtype))
                error += jnp.where(switches, _IN_DERIVATIVE * lost, 0)
            # A smooth input is met by many pieces, so only the worst of them counts.
            errors = jnp.where(
                switches, self.errors + error, jnp.maximum(self.errors, error)
            )
            new = self._replace(errors=errors)
            since = jnp.where(
                any_of(new.spoilt), jnp.minimum(self.since, t), self.since
            )
            return new._replace(since=since)

        suspect = switches | (piece.h < _BRIEF * unit)
        return choose_lazily(piece.accepted & suspect, examine, self)
