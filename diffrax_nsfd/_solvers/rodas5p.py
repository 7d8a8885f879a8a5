"""Steinebach's Rosenbrock method of order 5 as a Diffrax solver."""

from typing import Any, ClassVar

import equinox as eqx

from .._core.rounding import NEGLIGIBLE
from .._guard.proposal import AbstractMethod
from .._linear.choice import LinearSolver
from .._methods.rosenbrock import RODAS5P, Rosenbrock
from .._problem.domain import Domain, for_solver
from .._problem.field import Field
from .base import Use
from .implicit import AbstractLinearlyImplicit


class Rodas5P(AbstractLinearlyImplicit):
    """Steinebach's Rosenbrock method, kept inside the domain. For stiff models.

    Use it with `diffrax.PIDController`. It has order 5 and eight stages, with an error
    estimate and dense output of order 4. It is L-stable and stiffly accurate. A step
    takes one Jacobian, one factorisation and no Newton iteration, for any ODE term.

    **It keeps** linear invariants, equilibria, empty compartments, small populations
    and the domain. A fast state that undershoots zero takes back what it overpaid. Any
    other step that would leave the domain is rejected, or if it is fixed, divided.

    It is not an NSFD scheme: it is not reversible, h̄ says nothing of its steps, and it
    does not use the split of a `NonlocalTerm`. A long step can damp a fast unstable
    mode, unless that mode is a small population.

    **Arguments:**

    `linear_solver`, `max_substeps`, `population_floor` and `domain` are as for
    [`ReversibleNSFD`][diffrax_nsfd.ReversibleNSFD].

    ??? cite "Reference"

        G. Steinebach, *Construction of Rosenbrock-Wanner method Rodas5P and numerical
        benchmarks within the Julia Differential Equations package*, BIT Numerical
        Mathematics 63, 27 (2023).
    """

    for_stiff_problems: ClassVar[bool] = True
    keeps_to_bound: ClassVar[bool] = False

    linear_solver: LinearSolver = eqx.field(default="auto", kw_only=True)
    max_substeps: int = eqx.field(default=4096, kw_only=True)
    population_floor: float | None = eqx.field(
        default=NEGLIGIBLE, kw_only=True, static=True
    )
    domain: Domain | None = eqx.field(default=None, converter=for_solver, kw_only=True)

    def order(self, terms: Any) -> int:
        return 5

    def error_order(self, terms: Any) -> int:
        return 5

    def _method(self, field: Field, use: Use) -> AbstractMethod:
        # The stages run as a loop, so there is nothing for an elimination to fuse with.
        return Rosenbrock(RODAS5P, field, self._factoriser(field, use, fuse=False))
