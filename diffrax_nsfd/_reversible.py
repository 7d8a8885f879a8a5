"""The paper's scheme as a Diffrax solver."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from ._attempt import Problem, Proposal
from ._solver import AbstractNSFD


class ReversibleNSFD(AbstractNSFD):
    """Anguelov and Lubuma's second-order, time-reversible nonstandard scheme.

    Use it for population models that must stay in their domain. It keeps linear
    invariants, equilibria and their stability. It takes any ODE term and any step size
    controller. A fixed step longer than h̄ is divided into equal safe parts, and a step
    that would still leave the domain is redone in smaller ones.

    It does not damp fast modes. For stiff problems use
    [`DampedNSFD`][diffrax_nsfd.DampedNSFD].

    **Arguments:**

    - `root_finder`: an Optimistix root finder, for fields that are not quadratic.
        `None` is Newton's method, run to working precision. One given here is used
        for every term except `MassActionTerm`.
    - `root_find_max_steps`: the most iterations in one root find.
    - `linear_solver`: `"auto"`, `"sparse"`, `"dense"`, `"iterative"` or a Lineax
        solver. A `root_finder` given above has a linear solver of its own.
    - `max_substeps`: the most parts, retries included, in one fixed step.
    """

    for_stiff_problems: ClassVar[bool] = False

    def order(self, terms: Any) -> int:
        return 2

    def error_order(self, terms: Any) -> int:
        return 3

    def _propose(
        self, problem: Problem, t: Array, h: Array, y0: Array, estimate: bool
    ) -> Proposal:
        change, status, system = problem.scheme.step(t, h, y0)
        if not estimate:
            # For fixed steps, the chord is nearly as accurate as the scheme.
            return Proposal(change, status, system, None, None)

        slope = lambda s, y: h.astype(y.dtype) * problem.scheme.field.f(t + s * h, y)
        first, last = slope(0, y0), slope(1, y0 + change)
        # Solving with the step's matrix keeps all of these bounded for stiff modes.
        bulge = system.solve(first - last) / 4
        middle = y0 + change / 2 + bulge / 2
        # The defect in Simpson's rule is the local error, to leading order.
        defect = change - (first + 4 * slope(0.5, middle) + last) / 6
        # A fast mode rings undamped, so hold it well below the tolerance.
        error = jnp.minimum(jnp.abs(defect), 32 * jnp.abs(system.solve(defect)))
        return Proposal(change, status, system, bulge[None], error)
