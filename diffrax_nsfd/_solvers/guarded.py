"""Diffrax's explicit solvers, kept inside the domain."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._core.private import standard_promotion
from .._core.rounding import NEGLIGIBLE
from .._core.status import NONFINITE, to_result
from .._guard.interpolation import ConvexInterpolation
from .._guard.proposal import AbstractMethod
from .._loop.fixed import GROSS, Tolerance
from .._methods.runge_kutta import KnownSlope, RungeKutta, butcher_of
from .._problem.domain import Domain, for_solver
from .._problem.field import Field
from .._problem.problem import (
    Problem,
    as_time,
    domains_of,
    may_switch_or_pulse,
    refuse_controls,
    unwrap,
)
from .._problem.region import Trends
from .._program.analysis import NO_FEEDBACK
from .base import AbstractGuardedSolver, Use
from .state import SolverState


@dataclasses.dataclass(frozen=True)
class _Interpolation:
    """Ours after a guarded step, and otherwise the wrapped solver's."""

    unguarded: Callable[..., dfx.AbstractLocalInterpolation]

    def __call__(self, **info: Any) -> dfx.AbstractLocalInterpolation:
        return (ConvexInterpolation if "layout" in info else self.unguarded)(**info)


class Guarded(AbstractGuardedSolver):
    """One of Diffrax's explicit Runge-Kutta solvers, kept inside the domain.

    `Guarded(diffrax.Tsit5())` with `diffrax.PIDController` is the fastest choice for a
    model that is not stiff. It takes the wrapped solver's own stages, error estimate
    and dense output, and forms no Jacobian.

    **It keeps** linear invariants, equilibria, empty compartments, small populations
    and the domain, at the steps and between them. A step that would leave the domain is
    rejected, or if it is fixed, divided. So is a fixed step that is unstable. Its
    stages may lie outside the domain, so the field must be defined a little beyond it.

    With no domain it is the wrapped solver, except that it steps over no switch and no
    pulse, and a step to NaN or infinity shows in `sol.result`.

    **Arguments:**

    - `solver`: `Euler`, `Heun`, `Midpoint`, `Ralston`, `Bosh3`, `Tsit5`, `Dopri5`,
        `Dopri8`, or an `AbstractERK` of your own.

    `max_substeps`, `population_floor` and `domain` are as for
    [`ReversibleNSFD`][diffrax_nsfd.ReversibleNSFD].
    """

    for_stiff_problems: ClassVar[bool] = False
    keeps_to_bound: ClassVar[bool] = False
    is_explicit: ClassVar[bool] = True

    solver: dfx.AbstractERK | dfx.Euler
    max_substeps: int = eqx.field(default=4096, kw_only=True)
    population_floor: float | None = eqx.field(
        default=NEGLIGIBLE, kw_only=True, static=True
    )
    domain: Domain | None = eqx.field(default=None, converter=for_solver, kw_only=True)

    def __check_init__(self) -> None:
        solver: Any = self.solver
        if isinstance(solver, type):
            raise TypeError(
                f"`Guarded` takes a solver, not its class: `{solver.__name__}()`."
            )
        # A solver that overrides `step` is not described by its tableau.
        if getattr(type(solver), "step", None) is dfx.Euler.step or (
            isinstance(solver, dfx.AbstractERK)
            and isinstance(solver.tableau, dfx.ButcherTableau)
            and type(solver).step is dfx.AbstractERK.step
        ):
            return
        hint = "For a stiff model use `Rodas5P()`."
        if isinstance(solver, AbstractGuardedSolver):
            hint = "That solver already keeps to the domain, so pass it as it is."
        elif isinstance(solver, dfx.HalfSolver):
            hint = "Write `HalfSolver(Guarded(solver))`."
        raise TypeError(
            "`Guarded` wraps an explicit Runge-Kutta solver, such as "
            f"`diffrax.Tsit5()`, but got a `{type(solver).__name__}`. {hint}"
        )

    @property
    def interpolation_cls(self) -> _Interpolation:  # pyright: ignore
        return _Interpolation(self.solver.interpolation_cls)

    def order(self, terms: Any) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Any:
        euler = isinstance(self.solver, dfx.Euler)
        return 2 if euler else self.solver.error_order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> Any:
        summands, _ = unwrap(terms)
        if domains_of(summands, self.domain):
            return super().init(terms, t0, t1, y0, args)
        refuse_controls(summands)
        if may_switch_or_pulse(summands, as_time(t0), y0, args):
            state = super().init(terms, t0, t1, y0, args)
            return dataclasses.replace(state, populations=None)
        return self.solver.init(terms, t0, t1, y0, args)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: PyTree,
        solver_state: Any,
        made_jump: Any,
    ) -> Any:
        inputs = terms, t0, t1, y0, args, solver_state, made_jump
        if isinstance(solver_state, SolverState):
            return super().step(*inputs)
        solver = self.solver
        if isinstance(solver, dfx.AbstractERK) and solver.scan_kind is None:
            # An adjoint would set this to suit itself, but cannot see inside a wrapper.
            solver = eqx.tree_at(
                lambda x: x.scan_kind, solver, "bounded", is_leaf=lambda x: x is None
            )
        y1, *rest, result = solver.step(*inputs)
        with standard_promotion():
            finite = jnp.all(jnp.isfinite(ravel_pytree(y1)[0]))
        return y1, *rest, dfx.RESULTS.where(finite, result, to_result(NONFINITE))

    def _method(self, field: Field, use: Use) -> AbstractMethod:
        return RungeKutta(butcher_of(self.solver), field)

    def _starting_trends(self, problem: Problem) -> Trends | None:
        """Only states with no effect on their own rate, such as counters.

        Any other may turn back because the step is unstable, which is how the
        controller finds that out. Were it held, its derivative would grow unchecked.
        """
        feedback = np.frombuffer(problem.field.structure.feedback, np.int8)
        counters = feedback == NO_FEEDBACK
        trends = super()._starting_trends(problem) if counters.any() else None
        return trends and Trends(trends.rising & counters, trends.falling & counters)

    def _empty_memory(self, y: Array) -> KnownSlope | None:
        return KnownSlope.nowhere(y) if butcher_of(self.solver).fsal else None

    def _fixed_tolerance(self, has_domain: bool) -> Tolerance | None:
        """`GROSS`, for an estimate that is of a lower order than the error itself."""
        if not has_domain:
            return None
        butcher = butcher_of(self.solver)
        power = butcher.estimate_order / (butcher.order + 1)
        return Tolerance(*(x**power for x in GROSS))
