"""The paper's step as a method, with an estimate of its error and an interpolant."""

import jax.numpy as jnp
from jaxtyping import Array

from .._guard.proposal import Estimate, Proposal
from .implicit import AbstractSchemeMethod
from .scheme import Scheme

# The scheme does not damp a fast mode. An error in such a mode changes sign at each
# step and never dies away, so it is held this many times below the tolerance.
_RINGING_MARGIN = 32


class SingleStep(AbstractSchemeMethod):
    scheme: Scheme

    def propose(self, t: Array, h: Array, y0: Array) -> Proposal:
        increment, status, system = self.scheme.step(t, h, y0)
        slope = lambda s, y: h.astype(y.dtype) * self.field.f(t + s * h, y)

        def estimate(increment: Array) -> Estimate:
            first, last = slope(0, y0), slope(1, y0 + increment)
            # Solving with the step's matrix keeps all of these bounded for stiff modes.
            offset = system.solve(first - last) / 4
            middle = y0 + increment / 2 + offset / 2
            # The defect in Simpson's rule is the local error, to leading order.
            defect = increment - (first + 4 * slope(0.5, middle) + last) / 6
            filtered = system.solve(defect)
            error = jnp.minimum(jnp.abs(defect), _RINGING_MARGIN * jnp.abs(filtered))
            return Estimate(error, offset[None], system.solve(filtered))

        parts = increment, status, estimate, system.rounding
        return Proposal(*parts, feedback_below=system.feedback_below)
