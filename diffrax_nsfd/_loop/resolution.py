"""Notices an input that is too brief for the precision of its time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.reductions import any_of
from .._core.trees import choose_lazily
from .._problem.field import Field
from .pieces import Piece

# An input that lasts fewer units in the last place than this has its length wrong by a
# percent or more.
_BRIEF = 64
# The error that this may cause in a state, as a fraction of its peak.
_TOLERATED = 1e-2
# A smooth input is met by several pieces, of which only the worst is counted.
_PIECES_PER_INPUT = 10


class TimingError(NamedTuple):
    """How far each state may be out, because brief inputs have had rounded lengths."""

    errors: Float[Array, " states"]
    since: Float[Array, ""]  # When that first mattered, or infinity.

    @classmethod
    def none(cls, t: Array, y: Array) -> "TimingError":
        return cls(jnp.zeros_like(y), jnp.full_like(t, jnp.inf))

    def spoils(self, peaks: Array, atol: Array) -> Bool[Array, " states"]:
        return self.errors > _TOLERATED * peaks + atol

    def after(
        self, field: Field, piece: Piece, peaks: Array, atol: Array
    ) -> "TimingError":
        t, y = piece.end, piece.points[-1]
        unit = jnp.finfo(t.dtype).eps * jnp.abs(t)

        def examine() -> TimingError:
            times = t + unit * jnp.array([-1, 0, _BRIEF], t.dtype)
            before, now, later = lax.map(lambda t: field.sample_written(t, y), times)
            brief = jnp.minimum(jnp.abs(now - before), jnp.abs(now - later))
            error = jnp.where(jnp.isfinite(brief), brief, 0) * unit.astype(y.dtype)
            errors = jnp.where(
                piece.at_switch,
                self.errors + error,
                jnp.maximum(self.errors, _PIECES_PER_INPUT * error),
            )
            matters = any_of(self._replace(errors=errors).spoils(peaks, atol))
            since = jnp.where(matters, jnp.minimum(self.since, t), self.since)
            return TimingError(errors, since)

        suspect = piece.at_switch | (piece.h < _BRIEF * unit)
        return choose_lazily(piece.accepted & suspect, examine, self)
