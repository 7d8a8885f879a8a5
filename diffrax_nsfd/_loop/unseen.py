"""Shortens steps for a derivative that moves where the solution itself does not.

Error control sees only the values. They are constant at an equilibrium, and show no
trace of an input whose size is zero, but their derivatives answer to both.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.in_turn import batched_with
from .._core.instants import NEAR_SHORTEST, shortest_step
from .._core.reductions import any_of, largest
from .._core.rounding import ULPS
from .._core.trees import choose_lazily
from .._problem.field import Field
from .._problem.probes import spectral_radius
from .._program.analysis import NO_FEEDBACK
from .._program.forcing import Kind
from .search import hull

# A solution is at rest if, at its speed, the whole span would change it by this share.
# It may also stray by this many tolerances, as it does where steps are barely stable.
_AT_REST, _STRAY = 1e-3, 10
# A step is then at most this share of the span, which resolves some dozens of cycles.
# It lengthens only up to this share of the time so far, which resolves any decay.
_OF_SPAN, _OF_ELAPSED = 1 / 256, 1 / 3
# At this ratio Diffrax's controller keeps a step, and makes the next no longer.
_HELD = 0.9
# No shape may change by more than this share of its size in one step,
_SHAPE_CHANGE = 1 / 4
# unless the step is less than this share of the span.
_FINEST = 1 / 2048
# Every explicit method is stable up to this h |λ|, and so many iterations find λ.
_STABLE, _POWER_ITERATIONS = 2, 4
# The controller shortens a step no further at once, and a larger ratio could overflow.
_MAX_RATIO = 8


class Repose(NamedTuple):
    """How the solution has kept still since the last switch or event."""

    duration: Float[Array, ""]  # It is negative once the solution has moved.
    y: Float[Array, " states"]  # Where that began.

    @classmethod
    def beginning(cls, t: Array, y: Array) -> "Repose":
        return cls(jnp.zeros_like(t), jnp.zeros_like(y))

    def restarted_if(self, switched: Array | bool) -> "Repose":
        return self._replace(duration=jnp.where(switched, 0, self.duration))

    def after(self, field: Field, step: "JudgedStep", span: Array) -> "Repose":
        y = jnp.where(self.duration == 0, step.y0, self.y)
        duration = self.duration + abs(step.h)
        drift = _AT_REST * (duration / span).astype(y.dtype) * abs(y)
        strays = abs(step.y1 - y) > drift + _STRAY * step.tolerance
        # A counter or a clock runs on while the rest of the model is still.
        counters = np.frombuffer(field.structure.feedback, np.int8) == NO_FEEDBACK
        moved = any_of(strays & (~counters | counters.all()))
        return Repose(jnp.where(moved | (self.duration < 0), -1, duration), y)


class Wariness(NamedTuple):
    """What is known of the derivatives that are being taken."""

    differentiated: Bool[Array, ""] | bool
    of_a_zero: Bool[Array, ""]  # Whether one may be for a parameter that is zero.
    span: Float[Array, ""]

    @classmethod
    def of(cls, field: Field, y0: Array, span: Array) -> "Wariness":
        differentiated, of_a_zero = _perturbed(y0, list(field.written.constants))
        return cls(differentiated, of_a_zero, lax.stop_gradient(abs(span)))

    @classmethod
    def for_any_derivative(cls, field: Field, span: Array) -> "Wariness":
        return cls(True, _has_zero(field.written.constants), span)

    def judge(
        self, field: Field, step: "JudgedStep", repose: Repose
    ) -> tuple[Float[Array, ""], Repose]:
        """The step over the longest that it may be, and the `repose` after it."""
        t, h, y0, *_, explicit = step
        length = abs(h)

        def judged() -> tuple[Array, Repose]:
            share = (length / self.span).astype(y0.dtype)
            after = repose.after(field, step, self.span)
            young = jnp.fmin(length / (_OF_ELAPSED * after.duration), _HELD)
            at_rest = jnp.maximum(young.astype(y0.dtype), share / _OF_SPAN)
            ratios = [jnp.where(after.duration < 0, 0, at_rest)]
            if field.forcing is not None:
                of_shapes = jnp.fmin(_shape_ratio(field, step), share / _FINEST)
                ratios += [jnp.where(self.of_a_zero, of_shapes, 0)]
            if explicit:
                ratios += [_stability_ratio(field, step)]
            ratio = largest(jnp.clip(jnp.nan_to_num(jnp.stack(ratios)), 0, _MAX_RATIO))
            return jnp.where(length > NEAR_SHORTEST * shortest_step(t), ratio, 0), after

        if self.differentiated is True:
            return judged()
        unjudged = jnp.zeros((), y0.dtype), repose
        return choose_lazily(jnp.asarray(self.differentiated), judged, unjudged)


class JudgedStep(NamedTuple):
    t: Float[Array, ""]
    h: Float[Array, ""]
    y0: Float[Array, " states"]
    y1: Float[Array, " states"]
    tolerance: Float[Array, " states"]
    explicit: bool


def _has_zero(constants: Sequence[Array]) -> Bool[Array, ""]:
    zeros = [jnp.any(x == 0) for x in constants if x.dtype.kind == "f"]
    return any_of(jnp.stack([False, *zeros]))


@eqx.filter_custom_jvp
def _perturbed(y0: Array, constants: list[Array]) -> Bool[Array, "2"]:
    """Whether any of these is being differentiated, and whether a zero constant is."""
    return batched_with(jnp.zeros(2, bool), (y0, constants))


@_perturbed.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    pairs = zip(primals[1], tangents[1], strict=True)
    varied = [x for x, tangent in pairs if tangent is not None]
    # An outer derivative may be for other constants.
    of_a_zero = _has_zero(varied) | _perturbed(*primals)[1]
    return batched_with(jnp.stack([True, of_a_zero]), lax.stop_gradient(primals)), None


def _stability_ratio(field: Field, step: JudgedStep) -> Float[Array, ""]:
    """An explicit method sees no error in a state that has stopped."""
    t, h, y0, y1, *_ = step
    stopped = (y0 != 0) & (abs(y1 - y0) <= ULPS * field.layout.eps * abs(y0))
    rate = lambda: spectral_radius(field, t + h, y1, _POWER_ITERATIONS)
    ratio = lambda: abs(h).astype(y0.dtype) * rate() / _STABLE
    return choose_lazily(any_of(stopped), ratio, jnp.zeros((), y0.dtype))


def _shape_ratio(field: Field, step: JudgedStep) -> Float[Array, ""]:
    """A parameter that is zero may be hiding a function of time."""
    t, h, y, *_ = step
    assert (forcing := field.forcing) is not None
    unit = np.isin(forcing.kinds, [Kind.FRONT, Kind.WAVE])
    counted = unit | (forcing.kinds == Kind.RELATIVE)
    low, high = field.shape_bounds(hull(field.clipped(jnp.stack([t, t + h]))), y)
    size = jnp.where(unit, 1, jnp.maximum(abs(low), abs(high)))
    change = largest(jnp.where(counted & (high > low), (high - low) / size, 0))
    return (change / _SHAPE_CHANGE).astype(y.dtype)
