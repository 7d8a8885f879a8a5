"""The paper's scheme as a Diffrax solver."""

from typing import Any, ClassVar

import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array

from .._core.rounding import NEGLIGIBLE
from .._guard.accuracy import STABLE, Tolerance
from .._guard.proposal import AbstractMethod, Estimate, Proposal
from .._linear.choice import LinearSolver
from .._model.field import Field
from .._scheme.step import Scheme
from .composition import FRACTIONS, Composition
from .nsfd import AbstractNSFD

# A fast mode rings undamped from step to step, so it is held this many times below
# the tolerance.
_RINGING_MARGIN = 32


class _SingleStep(AbstractMethod):
    scheme: Scheme

    @property
    def field(self) -> Field:
        return self.scheme.field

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

        return Proposal(increment, status, estimate, system.rounding)


class ReversibleNSFD(AbstractNSFD):
    """Anguelov and Lubuma's second-order, time-reversible nonstandard scheme.

    Use it for population models that must stay in their domain. It keeps linear
    invariants, equilibria and their stability. It takes any ODE term and any step size
    controller. A fixed step longer than h̄ is divided into equal safe parts, and a step
    that would still leave the domain is redone in smaller ones.

    It does not damp fast modes. For stiff problems use
    [`Rodas5P`][diffrax_nsfd.Rodas5P].

    **Arguments:**

    - `root_finder`: an Optimistix root finder, for fields that are not quadratic.
        `None` is Newton's method, run to working precision. One given here is used
        for every term except `MassActionTerm`.
    - `root_find_max_steps`: the most iterations in one root find.
    - `linear_solver`: `"auto"`, `"sparse"`, `"dense"`, `"iterative"`,
        `"preconditioned"` or a Lineax solver. A `root_finder` given above has a linear
        solver of its own.
    - `max_substeps`: the most parts, retries included, in one fixed step.
    - `population_floor`: under error control, each population that can regrow is
        followed in relative terms whatever `atol` is, down to this fraction of its
        starting value. 0 follows it to underflow, and `None` turns that off.
    """

    for_stiff_problems: ClassVar[bool] = False

    scheme_order: int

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
        if order not in (2, *FRACTIONS):
            raise ValueError(f"`order` must be 2, 4 or 6, not {order!r}.")
        self.scheme_order = int(order)
        self.root_finder = root_finder
        self.root_find_max_steps = root_find_max_steps
        self.linear_solver = linear_solver
        self.max_substeps = max_substeps
        self.population_floor = population_floor

    def order(self, terms: Any) -> int:
        return self.scheme_order

    def error_order(self, terms: Any) -> int:
        return self.scheme_order + 1

    def _from_scheme(self, scheme: Scheme) -> AbstractMethod:
        if self.scheme_order == 2:
            return _SingleStep(scheme)
        return Composition(scheme, self.scheme_order)

    def _fixed_tolerance(self) -> Tolerance | None:
        return None if self.scheme_order == 2 else STABLE
