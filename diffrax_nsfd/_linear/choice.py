"""The one place that picks a linear solver, from the Jacobian's structure."""

from typing import TypeAlias

import equinox as eqx
import lineax as lx

from .._structure.sparsity import Sparsity
from . import elimination
from .systems import DenseSystem, IterativeSystem, Scaled, SparseSystem, System

LinearSolver: TypeAlias = lx.AbstractLinearSolver | str

METHODS = ("auto", "sparse", "dense", "iterative")
_ITERATIVE_SOLVERS = (lx.GMRES, lx.BiCGStab, lx.CG)
# Iteration wins above this many states, but only while `K` is small, which stiff
# steps do not keep it.
_MAX_DIRECT, _MAX_DIRECT_IF_STIFF = 512, 2048
# The cost of LAPACK, counted in updates: for the call, and for each entry.
_LAPACK_CALL, _LAPACK_PER_ENTRY = 400, 2
# Updates are listed in Python while tracing, which limits how many are bearable.
_MAX_UPDATES, _MAX_UPDATES_IF_FORCED = 500_000, 10**7
# Growth of this much costs under two digits.
_MAX_GROWTH = 64


def choose(requested: LinearSolver, sparsity: Sparsity, stiff: bool) -> LinearSolver:
    """Resolves `"auto"`."""
    if requested != "auto":
        return requested
    if sparsity.size > (_MAX_DIRECT_IF_STIFF if stiff else _MAX_DIRECT):
        return "iterative"
    return "dense" if _schedule(sparsity, forced=False) is None else "sparse"


def _schedule(sparsity: Sparsity, forced: bool) -> elimination.Schedule | None:
    dense_cost = _LAPACK_CALL + _LAPACK_PER_ENTRY * sparsity.size**2
    budget = _MAX_UPDATES_IF_FORCED if forced else min(dense_cost, _MAX_UPDATES)
    return elimination.plan(sparsity, budget)


class Factoriser(eqx.Module):
    """Prepares `I - K`, for any `K` with this sparsity."""

    sparsity: Sparsity = eqx.field(static=True)
    method: LinearSolver
    # Elimination in a fixed order loses accuracy in proportion to its pivots' growth.
    # Past this much it must `pivot`, or else report that it is not `stable`.
    max_growth: float = eqx.field(static=True, default=_MAX_GROWTH)
    pivot: bool = eqx.field(static=True, default=True)

    def __call__(self, K: Scaled) -> System:
        sparsity, method = self.sparsity, self.method
        if isinstance(method, _ITERATIVE_SOLVERS):
            return IterativeSystem(K, method)
        if isinstance(method, lx.AbstractLinearSolver):
            return DenseSystem(K, sparsity, method)
        if method == "iterative":
            return IterativeSystem(K, None)
        if method == "dense":
            return DenseSystem(K, sparsity, lx.LU())
        schedule = _schedule(sparsity, forced=False) or _schedule(sparsity, forced=True)
        if schedule is None:
            raise ValueError(
                "This Jacobian fills in too much for `linear_solver='sparse'`. Use "
                "'dense' or 'iterative'."
            )
        return SparseSystem(K, schedule, self.max_growth, self.pivot)
