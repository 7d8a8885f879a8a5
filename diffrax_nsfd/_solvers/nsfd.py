"""The options of the solvers that are built from the paper's step."""

import abc
from typing import Any, ClassVar, Self

import diffrax as dfx
import equinox as eqx
import optimistix as optx

from .._core.private import use_stepsize_tol
from .._core.rounding import NEGLIGIBLE
from .._guard.proposal import AbstractMethod
from .._linear.choice import LinearSolver
from .._methods.scheme import Scheme
from .._problem.domain import Domain, for_solver
from .._problem.field import Field
from .base import Use, require_count
from .implicit import AbstractLinearlyImplicit


class AbstractNSFD(AbstractLinearlyImplicit):
    keeps_to_bound: ClassVar[bool] = True

    root_finder: optx.AbstractRootFinder | None = eqx.field(default=None, kw_only=True)
    root_find_max_steps: int = eqx.field(default=16, kw_only=True)
    linear_solver: LinearSolver = eqx.field(default="auto", kw_only=True)
    max_substeps: int = eqx.field(default=4096, kw_only=True)
    population_floor: float | None = eqx.field(
        default=NEGLIGIBLE, kw_only=True, static=True
    )
    domain: Domain | None = eqx.field(default=None, converter=for_solver, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.root_finder, optx.AbstractIterativeSolver | None):
            raise TypeError(
                "`root_finder` must be `None` or an Optimistix solver, such as "
                "`optimistix.Newton(rtol=1e-12, atol=1e-12)`."
            )
        require_count("root_find_max_steps", self.root_find_max_steps)

    @abc.abstractmethod
    def _from_scheme(self, scheme: Scheme) -> AbstractMethod:
        """The method, made of the paper's steps."""

    def _method(self, field: Field, use: Use) -> AbstractMethod:
        finder, factorise = self.root_finder, self._factoriser(field, use)
        linear = field.declared_quadratic or (field.quadratic and finder is None)
        scheme = Scheme(field, factorise, linear, finder, self.root_find_max_steps)
        return self._from_scheme(scheme)

    def _under(self, controller: Any) -> Self:
        """Fills in a root finder made by `diffrax.with_stepsize_controller_tols`."""
        unset = [
            name
            for name in ("rtol", "atol", "norm")
            if getattr(self.root_finder, name, None) is use_stepsize_tol
        ]
        if not unset:
            return self
        if not isinstance(controller, dfx.AbstractAdaptiveStepSizeController):
            raise ValueError(
                "This `root_finder` takes its tolerances from an adaptive controller, "
                "but there is none. Give it `rtol` and `atol`, or leave `root_finder` "
                "out."
            )
        pick = lambda source: [getattr(source, name) for name in unset]
        return eqx.tree_at(lambda self: pick(self.root_finder), self, pick(controller))
