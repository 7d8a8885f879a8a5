"""Blends of the paper's step that damp fast modes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.reductions import total
from .._guard.proposal import Estimate, Proposal
from .implicit import AbstractSchemeMethod
from .scheme import Scheme

# The weights of K₁, K₂, ..., where Kₙ is the result of n steps of h/n.
WEIGHTS = {2: (1 / 2, 1 / 2), 4: (-13 / 64, 1 / 2, 45 / 64)}
# From the chord's distance to a curve at equal spacing, to that of its Bézier controls.
_TO_CONTROLS = {2: np.array([[2.0]]), 4: np.array([[3.0, -1.5], [-1.5, 3.0]])}
# A fourth difference of five samples in time. It is small for a smooth field, and at
# least the size of any jump between them.
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1])
# In a slow mode, the true error of either blend is about this many times the estimate.
_SLOW_MODE_FACTOR = 3


class Blend(AbstractSchemeMethod):
    scheme: Scheme
    order: int

    def propose(self, t: Array, h: Array, y0: Array) -> Proposal:
        weights = WEIGHTS[self.order]
        finest = len(weights)
        whole, status, system = self.scheme.step(t, h, y0)
        path, statuses = self._finer_paths(t, h, y0, finest)
        ends = [whole, path[1], path[-1]][:finest]
        blend = sum((w * end for w, end in zip(weights, ends, strict=True)), 0 * y0)

        def estimate(increment: Array) -> Estimate:
            # The interpolant takes its shape from the path with the most substeps. That
            # path's error grows linearly along it, so subtracting its chord removes
            # most of it.
            along = (np.arange(1, finest) / finest).astype(y0.dtype)[:, None]
            shape = path[-finest:-1] - along * path[-1]
            to_controls = _TO_CONTROLS[self.order].astype(y0.dtype)
            offsets = jnp.matmul(to_controls, shape, precision="highest")
            # The curve's defect at its end, which in a stiff mode is the error itself.
            f = self.field.f(t + h, y0 + increment)
            defect = increment - finest * offsets[-1] - h.astype(y0.dtype) * f
            parts = [system.solve(defect) / 2]
            if self.field.structure.timed:
                parts.append(system.solve(self._switch(t, h, y0 + increment / 2)))
            size = lambda parts: sum(map(jnp.abs, parts), 0 * y0)
            lasting = _SLOW_MODE_FACTOR * size(map(system.solve, parts))
            return Estimate(size(parts), offsets, lasting)

        status = jnp.maximum(status, jnp.max(statuses))
        # K₂'s factor is a square, so a decaying state cannot undershoot in it.
        lift = lambda undershoot: ends[1] - blend
        parts = blend, status, estimate, system.rounding, lift
        return Proposal(*parts, feedback_below=system.feedback_below, damp=system.solve)

    def _switch(self, t: Array, h: Array, y: Array) -> Array:
        """The error that a jump in time could cause, even before the first midpoint."""
        times = t + h * np.linspace(0, 1, len(_FOURTH_DIFFERENCE), dtype=h.dtype)
        samples = jax.vmap(self.field.f, (0, None))(times, y)
        jump = total((samples - samples[0]).T * _FOURTH_DIFFERENCE.astype(y.dtype))
        # A jump is at most a quarter of the step from one of K₂'s midpoints or ends.
        return lax.stop_gradient(h.astype(y.dtype) / 4 * jump)

    def _finer_paths(
        self, t: Array, h: Array, y0: Array, finest: int
    ) -> tuple[Array, Array]:
        """The increment after each step of K₂, then of K₃. A loop compiles once."""
        schedule = [(k, n) for n in range(2, finest + 1) for k in range(n)]

        def substep(increment: Array, position: Array) -> tuple[Array, tuple]:
            k, n = position
            increment = jnp.where(k == 0, 0, increment)
            step = self.scheme.step(t + k * h / n, h / n, y0 + increment)
            increment += step.increment
            return increment, (increment, step.status)

        return lax.scan(substep, jnp.zeros_like(y0), jnp.array(schedule, h.dtype))[1]
