"""Shortens steps for a derivative that moves where the solution itself does not.

Error control sees only the values. They are constant at an equilibrium, and show no
trace of an input whose size is zero, but their derivatives answer to both.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.reductions import any_of
from .._core.rounding import ULPS
from .._core.trees import choose_lazily
from .._problem.field import Field
from .._problem.probes import spectral_radius
from .._program.forcing import Kind
from .pieces import Piece
from .search import hull

# A solution is at rest if, at its speed, the whole span would change it by this share.
_AT_REST = 1e-3
# A step is then at most this share of the time so far, which resolves any decay, and
# this share of the span, which resolves some dozens of cycles.
_OF_ELAPSED, _OF_SPAN = 1 / 3, 1 / 256
# No shape may change by more than this share of its size in one step,
_SHAPE_CHANGE = 1 / 4
# unless the step is less than this share of the spacing that the horizon sets.
_FINEST = 1 / 4
# Every explicit method is stable up to this h |λ|, and so many iterations find λ.
_STABLE, _POWER_ITERATIONS = 2, 4


def is_at_rest(piece: Piece, span: Array, atol: Array) -> Bool[Array, ""]:
    y0, y1, share = piece.y0, piece.points[-1], piece.length / span
    return ~any_of(abs(y1 - y0) > share.astype(y0.dtype) * (_AT_REST * abs(y0) + atol))


def longest_at_rest(piece: Piece, span: Array) -> Float[Array, ""]:
    elapsed = piece.start + piece.length
    return jnp.minimum(jnp.maximum(_OF_ELAPSED * elapsed, piece.h), _OF_SPAN * span)


def longest_stable(field: Field, piece: Piece) -> Float[Array, ""]:
    """For an explicit method, which sees no error in a state that has stopped."""
    y0, y1, never = piece.y0, piece.points[-1], jnp.full_like(piece.h, jnp.inf)
    stopped = (y0 != 0) & (abs(y1 - y0) <= ULPS * field.layout.eps * abs(y0))
    rate = lambda: spectral_radius(field, piece.end, y1, _POWER_ITERATIONS)
    longest = lambda: jnp.fmin(_STABLE / rate(), never).astype(never.dtype)
    return choose_lazily(any_of(stopped) & (piece.share == 1), longest, never)


def resolving_shapes(field: Field, t: Array, h: Array, y: Array) -> Float[Array, ""]:
    """At most `h`, if a parameter is zero and so may be hiding a function of time."""
    reals = [x for x in field.written.constants if x.dtype.kind == "f"]
    if (forcing := field.forcing) is None or field.horizon is None or not reals:
        return h
    hidden = any_of(jnp.stack([jnp.any(x == 0) for x in reals]))
    unit, least = np.isin(forcing.kinds, [Kind.FRONT, Kind.WAVE]), field.horizon.spacing
    counted = unit | (forcing.kinds == Kind.RELATIVE)

    def too_long(h: Array) -> Array:
        low, high = field.shape_bounds(hull(jnp.stack([t, t + h])), y)
        size = jnp.where(unit, 1, jnp.maximum(abs(low), abs(high)))
        moves = any_of((high - low > _SHAPE_CHANGE * size) & counted)
        return hidden & moves & (h > _FINEST * least)

    return lax.while_loop(too_long, lambda h: h / 2, h)
