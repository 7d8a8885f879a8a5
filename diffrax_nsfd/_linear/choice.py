"""The one place that picks a linear solver, by what each would cost.

Costs are counted in updates of the sparse elimination, which take about 2 ns each.
"""

from typing import TypeAlias

import equinox as eqx
import lineax as lx

from .._core.reductions import FEW_STATES
from .._program.sparsity import Sparsity
from .direct import MAX_DENSE, DenseSystem, SparseSystem
from .elimination import Looped, WrittenOut
from .iterative import MatrixFreeSystem, PreconditionedSystem, RefinedSystem
from .schedule import Schedule, complete, incomplete
from .systems import LinearSystem, Scaled

LinearSolver: TypeAlias = lx.AbstractLinearSolver | str

METHODS = ("auto", "sparse", "dense", "iterative", "preconditioned")
_ITERATIVE_SOLVERS = (lx.GMRES, lx.BiCGStab, lx.CG)
# An iteration or a call of LAPACK has this fixed cost. Most of it arises because XLA
# then no longer compiles the rest of the step into one function.
_OVERHEAD, _LAPACK_OVERHEAD = 4000, 20_000
# LAPACK costs this much for each entry, and does this many updates in the time of one.
_LAPACK_PER_ENTRY, _LAPACK_SPEEDUP = 2, 25
# Iteration costs this much for each state while `K` is small, as it is if not stiff.
_ITERATION_PER_STATE = 32
# With a preconditioner, the solves of one stiff step cost this much for each non-zero.
_PRECONDITIONED_PER_NONZERO = 400
# `Rodas5P` solves for its stages, and three times more to judge them.
_SOLVES_PER_STEP = 11
# A step of `Rodas5P` costs this many of `Guarded(Tsit5())`, before its linear algebra.
_IMPLICIT_STEP = 2
# One of those costs this many updates of an elimination for each state, and for each
# non-zero of the Jacobian.
_PER_STATE, _PER_NONZERO = 30, 1
# Each update takes 16 bytes of the compiled program.
_MAX_UPDATES, _MAX_UPDATES_IF_FORCED = 5 * 10**6, 2 * 10**7
# Up to this many states, an iteration can afford to fall back on dense elimination.
_MAX_REFINED = 512
# Beyond this many updates, compiling them written out takes longer than fusing saves.
_MAX_WRITTEN_OUT = 64
# Growth of this much costs under two digits.
_MAX_GROWTH = 64


def _dense_cost(size: int) -> int:
    updates = size**3 // (3 * _LAPACK_SPEEDUP)
    return _LAPACK_OVERHEAD + _LAPACK_PER_ENTRY * size**2 + updates


def choose_route(
    requested: LinearSolver, sparsity: Sparsity, stiff: bool
) -> LinearSolver | Schedule:
    """The schedule of a sparse elimination, or else another way to solve."""
    if requested == "sparse":
        if (schedule := complete(sparsity, _MAX_UPDATES_IF_FORCED)) is None:
            raise ValueError(_TOO_MUCH_FILL.format(requested, "'preconditioned'"))
        return schedule
    if requested == "preconditioned" and not _incomplete(sparsity):
        raise ValueError(_TOO_MUCH_FILL.format(requested, "'iterative'"))
    if requested != "auto":
        return requested

    size = sparsity.size
    iteration = _OVERHEAD + _ITERATION_PER_STATE * size
    if not stiff:
        costs = {"refined" if size <= _MAX_REFINED else "iterative": iteration}
    else:
        costs = {"preconditioned": _PRECONDITIONED_PER_NONZERO * sparsity.nonzeros}
        if size <= MAX_DENSE:
            costs = {"dense": _dense_cost(size)} | costs
    if schedule := complete(sparsity, min(*costs.values(), _MAX_UPDATES)):
        return schedule
    for name in sorted(costs, key=costs.__getitem__):
        if name != "preconditioned" or _incomplete(sparsity):
            return name
    return "iterative"


def stiff_step_cost(sparsity: Sparsity) -> float:
    """Of a step of `Rodas5P`, in steps of `Guarded(Tsit5())`."""
    explicit = _PER_STATE * sparsity.size + _PER_NONZERO * sparsity.nonzeros
    return _IMPLICIT_STEP + _stiff_cost(sparsity) / explicit


def _stiff_cost(sparsity: Sparsity) -> int:
    """Of the linear algebra in one stiff step, by the default route."""
    route = choose_route("auto", sparsity, stiff=True)
    if isinstance(route, Schedule):
        return len(route.factor) + _SOLVES_PER_STEP * len(route.solve)
    if route == "dense":
        return _dense_cost(sparsity.size)
    return _PRECONDITIONED_PER_NONZERO * sparsity.nonzeros


def _incomplete(sparsity: Sparsity) -> Schedule | None:
    return incomplete(sparsity, _MAX_UPDATES_IF_FORCED)


class Factoriser(eqx.Module):
    """Prepares `I - K`, for any `K` with this sparsity."""

    sparsity: Sparsity = eqx.field(static=True)
    method: LinearSolver | Schedule
    # Elimination in a fixed order loses accuracy in proportion to its pivots' growth.
    # Past this much it must `pivot`, or else report that it is not `stable`.
    max_growth: float = eqx.field(static=True, default=_MAX_GROWTH)
    pivot: bool = eqx.field(static=True, default=True)
    # Whether a short elimination is to fuse with its step, and be slower to compile.
    fuse: bool = eqx.field(static=True, default=True)

    def __call__(self, K: Scaled) -> LinearSystem:
        sparsity, method = self.sparsity, self.method
        if isinstance(method, Schedule):
            few = sparsity.size <= FEW_STATES
            short = few and len(method.factor) <= _MAX_WRITTEN_OUT
            kind = WrittenOut if short and self.fuse else Looped
            factors = kind(method, K)
            return SparseSystem(K, factors, self.max_growth, self.pivot)
        if isinstance(method, _ITERATIVE_SOLVERS):
            return MatrixFreeSystem(K, method)
        if isinstance(method, lx.AbstractLinearSolver):
            return DenseSystem(K, sparsity, method)
        if method == "dense":
            return DenseSystem(K, sparsity, lx.LU())
        if method == "refined":
            return RefinedSystem(K, sparsity.size, self.pivot)
        if method == "preconditioned" and (schedule := _incomplete(sparsity)):
            return PreconditionedSystem(K, Looped(schedule, K))
        return MatrixFreeSystem(K, None)


_TOO_MUCH_FILL = (
    "This Jacobian fills in too much for `linear_solver={!r}`. Use 'dense' or {}."
)


def linear_solver_of(solver: object) -> LinearSolver:
    """The one that a solver was given. An explicit solver has none to give."""
    return getattr(solver, "linear_solver", "auto")
