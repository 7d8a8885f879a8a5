"""The rows of a record that pieces leave, and how a sweep does each of them again.

A step there is the bare method's. What the guard corrected in it is within the
tolerance, so like the step's length it is left out of the derivative.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.orders import with_nan_second_derivative_if
from .._core.reductions import any_of
from .._guard.bezier import chord_points, value_at
from .._guard.depletion import run_down
from .._guard.proposal import AbstractMethod
from .._guard.trial import Outcome, limit_undershoot
from .._problem.field import Field
from .._problem.region import Region
from .._program.onsets import needs_chords
from .crossing import Crossing, ModalField
from .pieces import Entry, Piece, Span, for_piece
from .saltation import cross


class SwitchRow(NamedTuple):
    t: Float[Array, ""]
    h: Float[Array, ""]
    y: Float[Array, " states"]
    entry: Entry

    @classmethod
    def before(cls, piece: Piece) -> "SwitchRow | None":
        origin, t, h = piece.span
        return piece.entry and cls(
            t if origin is None else origin, h, piece.y0, piece.entry
        )

    def retake(self, field: Field, change: Array, lead: Array | None) -> tuple:
        old, new, drift = self.entry
        crossing = Crossing(ModalField.of(field), old, new, self.t, self.h, drift)
        return cross(crossing, self.y + change, lead)


class Corrections(NamedTuple):
    """Those of the guard's that shape a derivative. See `Outcome`."""

    curvature: Float[Array, ""] | None
    emptied: Bool[Array, " states"] | None
    reached: Float[Array, " states"] | None = None

    @classmethod
    def of(cls, out: Outcome) -> "Corrections":
        return cls(out.curvature, out.emptied, out.reached)


class BareStep(NamedTuple):
    y0: Float[Array, " states"]
    increment: Float[Array, " states"]
    offsets: Float[Array, "inner states"]  # See `Estimate`.

    @property
    def points(self) -> Float[Array, "points states"]:
        y1 = self.y0 + self.increment
        pairs = zip(
            chord_points(self.y0, y1, len(self.offsets)), self.offsets, strict=True
        )
        return jnp.stack([self.y0, *(x + dx for x, dx in pairs), y1])

    def at(self, s: Array) -> Float[Array, " states"]:
        """In this form its slope keeps its digits, however short the step is."""
        zero = jnp.zeros_like(self.increment)
        return self.y0 + (s * self.increment + value_at([zero, *self.offsets, zero], s))


class StepRow(NamedTuple):
    span: Span
    y0: Float[Array, " states"]
    share: Float[Array, ""]  # Of the step, before it was cut.
    mode: Float[Array, " entries"] | None
    corrections: Corrections

    @classmethod
    def of(cls, piece: Piece) -> "StepRow":
        corrections = Corrections.of(piece.outcome)
        span, share = piece.span, piece.share
        if corrections.reached is not None:
            corrections = corrections._replace(reached=piece.points[-1])
            # A root's chord holds only as far as the cut, and is far too steep beyond.
            kept = jnp.maximum(share, jnp.finfo(share.dtype).eps)
            if corrections.emptied is not None:
                kept = jnp.where(any_of(corrections.emptied), 1, kept)
            span = span._replace(h=span.h * kept.astype(span.h.dtype))
            share = share / kept
        return cls(span, piece.y0, share, piece.mode, corrections)

    def with_lead(self, lead: Array | None) -> "StepRow":
        """See `saltation.py`."""
        if lead is None:
            return self
        origin, t, h = self.span
        span = Span(None, t + lead, h) if origin is None else Span(origin + lead, t, h)
        return self._replace(span=span)

    def _with_ends(self, method: AbstractMethod, reached: Array) -> AbstractMethod:
        (_, t, h), field = self.span, method.field
        last = field.clipped(t + self.share.astype(h.dtype) * h)
        ends = lax.stop_gradient((field.clipped(t), self.y0, last, reached))
        field = dataclasses.replace(field, ends=ends)
        return eqx.tree_at(lambda method: method.field, method, field)

    def retake(
        self, method: AbstractMethod, lifted_into: Region | None, change: Array
    ) -> tuple[BareStep, Any]:
        """Also gives the method's memory.

        A fixed step gives the region, as no tolerance limits how far it was lifted.
        """
        (_, t, h), y0 = self.span, self.y0 + change
        curvature, emptied, reached = self.corrections
        method, y = for_piece(method, self.span, self.y0, self.mode), y0
        if reached is not None:
            method = self._with_ends(method, reached)
            assert (ends := method.field.ends) is not None
            rough, ended = needs_chords(method.field.written, ends)
            # The chord gives only first derivatives. At an onset the lead gives more.
            y = y0 = with_nan_second_derivative_if(y0, ended)
            # The guard's straightening is slight, but not beside a root's slope.
            curvature = None if curvature is None else jnp.where(rough, 1, curvature)
        if emptied is not None:
            elapsed, y = run_down(method, t, y0, emptied)
            t, h = t + elapsed, h - elapsed
        proposal = method.propose(t, h, y)
        increment, offsets = proposal.increment, jnp.zeros((0, y.size), y.dtype)
        if lifted_into is not None and proposal.lift is not None:
            increment += limit_undershoot(lifted_into, y, proposal)
        if curvature is not None:
            offsets = curvature * proposal.estimate(increment).control_offsets
        if emptied is not None:
            increment += y - y0
        return BareStep(y0, increment, offsets), proposal.memory
