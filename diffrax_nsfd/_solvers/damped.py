"""Blends of the paper's step that damp fast modes."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import lax
from jaxtyping import Array

from .._core.reductions import total
from .._core.rounding import NEGLIGIBLE
from .._guard.proposal import AbstractMethod, Estimate, Proposal
from .._linear.choice import LinearSolver
from .._model.field import Field
from .._scheme.step import Scheme
from .nsfd import AbstractNSFD

# The weights of K₁, K₂, ..., where Kₙ is the result of n steps of h/n.
_WEIGHTS = {2: (1 / 2, 1 / 2), 4: (-13 / 64, 1 / 2, 45 / 64)}
# From the chord's distance to a curve at equal spacing, to that of its Bézier controls.
_TO_CONTROLS = {2: np.array([[2.0]]), 4: np.array([[3.0, -1.5], [-1.5, 3.0]])}
# It is small for a smooth field, and at least the size of any jump between its samples.
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1])
# In a slow mode, the true error of either blend is about this many times the estimate.
_SLOW_MODE_FACTOR = 3


class _Blend(AbstractMethod):
    scheme: Scheme
    order: int

    @property
    def field(self) -> Field:
        return self.scheme.field

    def propose(self, t: Array, h: Array, y0: Array) -> Proposal:
        weights = _WEIGHTS[self.order]
        finest = len(weights)
        whole, status, system = self.scheme.step(t, h, y0)
        path, statuses = self._finer_paths(t, h, y0, finest)
        ends = [whole, path[1], path[-1]][:finest]
        blend = sum((w * end for w, end in zip(weights, ends, strict=True)), 0 * y0)

        def estimate(increment: Array) -> Estimate:
            # The finest path's error grows linearly, so its shape is one order better.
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
        return Proposal(blend, status, estimate, system.rounding, lift)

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


class DampedNSFD(AbstractNSFD):
    """A blend of NSFD steps that damps fast modes.

    For stiff models, prefer [`Rodas5P`][diffrax_nsfd.Rodas5P], which is faster.

    Use it with `diffrax.PIDController`, whose steps are then not held to h̄. With Kₙ
    the result of n steps of h/n, order 2 is `(K₁ + K₂)/2`, which is L-stable. Order 4
    is `-13/64 K₁ + 1/2 K₂ + 45/64 K₃`, which is stable within 85° of the negative real
    axis and also has the factor 0 at infinity. It takes twice the work a step, and
    usually pays for it.

    **It keeps** linear invariants, equilibria and the domain. A step that would leave
    the domain moves towards K₂, or else is rejected or divided. Fixed steps are held to
    h̄ when that takes at most `max_substeps` parts.

    **It gives up** reversibility, and the exact stability of equilibria: a long step
    can damp a fast unstable mode, unless that mode is a small population. In very stiff
    components both orders fall to 2.

    **Arguments:**

    - `order`: 2 or 4.

    The others are as for [`ReversibleNSFD`][diffrax_nsfd.ReversibleNSFD].
    """

    for_stiff_problems: ClassVar[bool] = True
    replays_in_one_function: ClassVar[bool] = False
    blend_order: int

    def __init__(
        self,
        order: int = 2,
        *,
        root_finder: optx.AbstractRootFinder | None = None,
        root_find_max_steps: int = 16,
        linear_solver: LinearSolver = "auto",
        max_substeps: int = 4096,
        population_floor: float | None = NEGLIGIBLE,
    ):
        if order not in _WEIGHTS:
            raise ValueError(f"`order` must be 2 or 4, not {order!r}.")
        self.blend_order = order
        self.root_finder = root_finder
        self.root_find_max_steps = root_find_max_steps
        self.linear_solver = linear_solver
        self.max_substeps = max_substeps
        self.population_floor = population_floor

    def order(self, terms: Any) -> int:
        return self.blend_order

    def error_order(self, terms: Any) -> int:
        return len(_WEIGHTS[self.blend_order]) + 1

    def _from_scheme(self, scheme: Scheme) -> AbstractMethod:
        return _Blend(scheme, self.blend_order)
