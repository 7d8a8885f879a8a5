"""Symmetric compositions of the paper's step."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.reductions import any_of, largest
from .._core.rounding import ULPS
from .._core.status import INACCURATE, OK, SINGULAR, status_if
from .._guard.proposal import Estimate, Proposal
from .implicit import AbstractSchemeMethod
from .scheme import Scheme


def _symmetric(*first: float) -> np.ndarray:
    return np.array([*first, 1 - 2 * sum(first), *reversed(first)])


# The length of each of the paper's steps, as a fraction of the whole. No partial sum
# is outside [0, 1], so the field is sampled within the step alone.
FRACTIONS = {
    # M. Suzuki, Physics Letters A 146, 319 (1990).
    4: _symmetric(*[1 / (4 - 4 ** (1 / 3))] * 2),
    # W. Kahan and R.-C. Li, Mathematics of Computation 66, 1089 (1997).
    6: _symmetric(
        0.39216144400731413928,
        0.33259913678935943860,
        -0.70624617255763935981,
        0.082213596293550800230,
    ),
}
# A step is too long for a mode with |h λ| above this. Up to it, the factor of a
# decaying mode is below 1 in size. The nearest pole is at h λ = -2.83.
_RESOLVED = 2.5
# A state that barely moves can show a large ratio of curvature to slope without being
# unstable. So curvature is ignored below these fractions of the largest change, and of
# the state itself.
_OF_CHANGE, _OF_STATE = 1e-3, 1e-2


class Composition(AbstractSchemeMethod):
    scheme: Scheme
    order: int

    def propose(self, t: Array, h: Array, y0: Array) -> Proposal:
        increment, status = self._compose(t, h, y0)
        ends = jnp.stack([t, t + h]), jnp.stack([y0, y0 + increment])
        slopes, curvatures = jax.vmap(self._derivatives, (0, 0, None))(*ends, h)

        def estimate(increment: Array) -> Estimate:
            # Hermite's quintic, which matches two derivatives at each end.
            first, last = (slopes[0] - increment) / 5, (increment - slopes[1]) / 5
            second, third = (
                2 * first + curvatures[0] / 20,
                2 * last + curvatures[1] / 20,
            )
            middle = (
                y0 + increment / 2 + (5 * (first + last) + 10 * (second + third)) / 32
            )
            # The defect in a rule of order 6 is the local error, to leading order.
            f = h.astype(y0.dtype) * self.field.f(t + h / 2, middle)
            rule = (7 * (slopes[0] + slopes[1]) + 16 * f) / 30
            error = increment - rule - (curvatures[0] - curvatures[1]) / 60
            return Estimate(error, jnp.stack([first, second, third, last]), error)

        system = lambda: self.scheme.linearise(t, h, y0)[1]
        rounding = lambda size: system().rounding(size)
        feedback_below = lambda rate, empty: system().feedback_below(rate, empty)

        def unstable() -> Array:
            # It is the same test backwards, so a divided step is divided alike there.
            size, slope, curvature = (
                jnp.maximum(*jnp.abs(x)) for x in (ends[1], slopes, curvatures)
            )
            harmless = jnp.minimum(_OF_CHANGE * largest(slope), _OF_STATE * size)
            harmless += 4 * ULPS * self.field.layout.eps * largest(size)
            return any_of(curvature > _RESOLVED * slope + harmless)

        parts = increment, status, estimate, rounding
        return Proposal(*parts, unstable=unstable, feedback_below=feedback_below)

    def _compose(self, t: Array, h: Array, y0: Array) -> tuple[Array, Array]:
        fractions = FRACTIONS[self.order]
        stages = np.cumsum(fractions) - fractions, fractions

        def advance(now: tuple[Array, Array], stage: tuple) -> tuple[tuple, None]:
            (increment, status), (start, fraction) = now, stage
            step = self.scheme.step(t + start * h, fraction * h, y0 + increment)
            failure = status_if(status == OK, step.status, status)
            return (increment + step.increment, failure), None

        start = jnp.zeros_like(y0), jnp.int32(OK)
        increment, status = lax.scan(
            advance, start, tuple(x.astype(h.dtype) for x in stages)
        )[0]
        # A pole belongs to this length of step, so a shorter one is tried.
        return increment, status_if(status == SINGULAR, INACCURATE, status)

    def _derivatives(self, t: Array, y: Array, h: Array) -> tuple[Array, Array]:
        """`h y'` and `h² y''`."""
        length = h.astype(y.dtype)
        f, J = jax.linearize(lambda y: self.field.f(t, y), y)
        change = J(f)
        if self.field.structure.timed:
            change += self.field.time_derivative(t, h, y)
        return length * f, length * (length * change)
