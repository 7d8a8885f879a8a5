"""Blends of the paper's step that damp fast modes."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import lax
from jaxtyping import Array

from ._attempt import Problem, Proposal
from ._linear import LinearSolver
from ._reductions import largest, largest_size
from ._scheme import Scheme
from ._solver import AbstractNSFD

# The weights of K₁, K₂, ..., where Kₙ is the result of n steps of h/n.
_WEIGHTS = {2: (1 / 2, 1 / 2), 4: (-13 / 64, 1 / 2, 45 / 64)}
# From the chord's distance to a curve at equal spacing, to that of its Bézier controls.
_TO_CONTROLS = {2: np.array([[2.0]]), 4: np.array([[3.0, -1.5], [-1.5, 3.0]])}


class DampedNSFD(AbstractNSFD):
    """A blend of NSFD steps that damps fast modes, for stiff kinetics.

    Use it with `diffrax.PIDController`, whose steps are then not held to h̄. With Kₙ
    the result of n steps of h/n, order 2 is `(K₁ + K₂)/2`, which is L-stable. Order 4
    is `-13/64 K₁ + 1/2 K₂ + 45/64 K₃`, which is stable within 85° of the negative real
    axis and also has the factor 0 at infinity. It takes twice the work a step, and
    usually pays for it.

    **It keeps** linear invariants, equilibria and the domain. A step that would leave
    the domain leans towards K₂, or else is rejected or divided. Fixed steps are held to
    h̄ when that takes at most `max_substeps` parts.

    **It gives up** reversibility, and the exact stability of equilibria: a long step
    can damp a fast unstable mode. In very stiff components both orders fall to 2.

    **Arguments:**

    - `order`: 2 or 4.

    The others are as for [`ReversibleNSFD`][diffrax_nsfd.ReversibleNSFD].
    """

    for_stiff_problems: ClassVar[bool] = True
    blend_order: int

    def __init__(
        self,
        order: int = 2,
        *,
        root_finder: optx.AbstractRootFinder | None = None,
        root_find_max_steps: int = 16,
        linear_solver: LinearSolver = "auto",
        max_substeps: int = 4096,
    ):
        if order not in _WEIGHTS:
            raise ValueError(f"`order` must be 2 or 4, not {order!r}.")
        self.blend_order = order
        self.root_finder = root_finder
        self.root_find_max_steps = root_find_max_steps
        self.linear_solver = linear_solver
        self.max_substeps = max_substeps

    def order(self, terms: Any) -> int:
        return self.blend_order

    def error_order(self, terms: Any) -> int:
        return len(_WEIGHTS[self.blend_order]) + 1

    def _propose(
        self, problem: Problem, t: Array, h: Array, y0: Array, estimate: bool
    ) -> Proposal:
        weights = _WEIGHTS[self.blend_order]
        finest = len(weights)
        whole, status, system = problem.scheme.step(t, h, y0)
        path, statuses = _finer_paths(problem.scheme, t, h, y0, finest)
        ends = [whole, path[1], path[-1]][:finest]
        change = sum((w * end for w, end in zip(weights, ends, strict=True)), 0 * y0)
        status = jnp.maximum(status, jnp.max(statuses))
        shift = jnp.zeros_like(y0)
        if problem.region is not None:
            shift = _lean(y0, change, ends[1], problem.region.eps, problem.enforce)
        change += shift

        # The finest path's error grows linearly, so its shape is one order better.
        along = (np.arange(1, finest) / finest).astype(y0.dtype)[:, None]
        shape = path[-finest:-1] - along * path[-1]
        bulge = jnp.matmul(
            _TO_CONTROLS[self.blend_order].astype(y0.dtype), shape, precision="highest"
        )
        # The curve's defect at its end, which in a stiff mode is the error itself.
        f = problem.scheme.field.f(t + h, y0 + change)
        defect = change - finest * bulge[-1] - h.astype(y0.dtype) * f
        error = jnp.abs(system.solve(defect)) / 2 + jnp.abs(shift)
        # A long step can jump the onset of stiffness, and land in the domain but far
        # from the solution.
        size = largest(jnp.maximum(jnp.abs(y0), jnp.abs(y0 + change)))
        wild = (largest(error) > size / 50) & jnp.any(y0 != 0)
        return Proposal(
            change,
            status,
            system,
            bulge,
            error if estimate else None,
            wild,
        )


def _lean(y0: Array, blend: Array, halves: Array, eps: float, enforce: Array) -> Array:
    """The least shift of the blend towards K₂ that lifts an undershoot to zero.

    A state that decays much faster than the step ends just below zero in the blend, at
    any long step, but above it in K₂. Rejecting such steps would stall the solve.
    """
    y1, gain = y0 + blend, halves - blend
    lifted = enforce & (y1 < -eps * largest_size(y0)) & (gain >= -y1)
    return largest(jnp.where(lifted, -y1, 0) / jnp.where(lifted, gain, 1)) * gain


def _finer_paths(
    scheme: Scheme, t: Array, h: Array, y0: Array, finest: int
) -> tuple[Array, Array]:
    """The change since `y0` after each step of K₂, then of K₃. A loop compiles once."""
    schedule = [(k, n) for n in range(2, finest + 1) for k in range(n)]

    def substep(change: Array, position: Array) -> tuple[Array, tuple[Array, Array]]:
        k, n = position
        change = jnp.where(k == 0, 0, change)
        step = scheme.step(t + k * h / n, h / n, y0 + change)
        change += step.change
        return change, (change, step.status)

    return lax.scan(substep, jnp.zeros_like(y0), jnp.array(schedule, h.dtype))[1]
