"""A wrapper that watches a solver's steps, and changes none of them."""

from typing import Any

import diffrax as dfx
import equinox as eqx
from jaxtyping import PyTree


class AbstractObserver(dfx.AbstractAdaptiveSolver):
    """Our solvers and controllers look through it, as if it were not there."""

    solver: eqx.AbstractVar[dfx.AbstractSolver]

    @property
    def term_structure(self) -> Any:
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # pyright: ignore
        return self.solver.interpolation_cls

    @property
    def term_compatible_contr_kwargs(self) -> Any:
        return self.solver.term_compatible_contr_kwargs

    def order(self, terms: Any) -> Any:
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def func(self, terms: Any, t0: Any, y0: PyTree, args: PyTree) -> PyTree:
        return self.solver.func(terms, t0, y0, args)
