"""The damped blends of the paper's step as a Diffrax solver."""

from typing import Any, ClassVar

import optimistix as optx

from .._core.rounding import NEGLIGIBLE
from .._guard.proposal import AbstractMethod
from .._linear.choice import LinearSolver
from .._methods.blend import WEIGHTS, Blend
from .._methods.scheme import Scheme
from .._problem.domain import Domain
from .nsfd import AbstractNSFD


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
        domain: Domain | None = None,
    ):
        if order not in WEIGHTS:
            raise ValueError(f"`order` must be 2 or 4, not {order!r}.")
        self.blend_order = order
        self.root_finder = root_finder
        self.root_find_max_steps = root_find_max_steps
        self.linear_solver = linear_solver
        self.max_substeps = max_substeps
        self.population_floor = population_floor
        self.domain = domain

    def order(self, terms: Any) -> int:
        return self.blend_order

    def error_order(self, terms: Any) -> int:
        return len(WEIGHTS[self.blend_order]) + 1

    def _from_scheme(self, scheme: Scheme) -> AbstractMethod:
        return Blend(scheme, self.blend_order)
