"""What the solvers that solve linear systems have in common."""

import equinox as eqx
import lineax as lx

from .._linear.choice import METHODS, Factoriser, LinearSolver, choose_route
from .._problem.field import Field
from .base import AbstractGuardedSolver, Use


class AbstractLinearlyImplicit(AbstractGuardedSolver):
    linear_solver: eqx.AbstractVar[LinearSolver]

    def __check_init__(self) -> None:
        ours = isinstance(self.linear_solver, str) and self.linear_solver in METHODS
        if not ours and not isinstance(self.linear_solver, lx.AbstractLinearSolver):
            raise ValueError(
                f"`linear_solver` must be a Lineax solver or one of {METHODS}, not "
                f"{self.linear_solver!r}."
            )

    def _factoriser(self, field: Field, use: Use, fuse: bool = True) -> Factoriser:
        field.require_jacobian()
        sparsity = field.structure.sparsity
        method = choose_route(self.linear_solver, sparsity, self.for_stiff_problems)
        if use == "adaptive":
            # A shorter step needs no pivoting, and error control needs fewer digits.
            growth = field.layout.eps ** (-1 / 3)
            return Factoriser(
                sparsity, method, max_growth=growth, pivot=False, fuse=fuse
            )
        return Factoriser(sparsity, method, pivot=use == "substep", fuse=fuse)
