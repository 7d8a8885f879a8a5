"""What the NSFD solvers share: their options, and their place in Diffrax's loop."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
import lineax as lx
import optimistix as optx
from jaxtyping import Array, PyTree

from ._attempt import Problem, Proposal
from ._field import as_time, build_field, build_region, unwrap, velocity
from ._interpolation import ConvexInterpolation
from ._linear import METHODS, Factoriser, LinearSolver, choose
from ._policies import binding_step, count_parts, rejectable_step
from ._preflight import Fault, preflight, report
from ._private import find_caller, with_controller_tolerances
from ._scheme import Scheme
from ._status import OK, TOO_STIFF, status_if, to_result


class SolverState(eqx.Module):
    step_limit: Array
    cap_bounds: Array | None
    # Diffrax keeps stepping a batch's failed members. This lets them idle.
    status: Array


_Output: TypeAlias = tuple[
    PyTree, PyTree | None, dict[str, Any], SolverState, dfx.RESULTS
]


class AbstractNSFD(dfx.AbstractAdaptiveSolver[SolverState]):
    # Not an `AbstractImplicitSolver`, since `HalfSolver` cannot wrap one of those.

    term_structure: ClassVar = dfx.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., ConvexInterpolation]] = (
        ConvexInterpolation
    )
    # Whether the solver is meant for steps far beyond h̄.
    for_stiff_problems: eqx.AbstractClassVar[bool]

    root_finder: optx.AbstractRootFinder | None = eqx.field(default=None, kw_only=True)
    root_find_max_steps: int = eqx.field(default=16, kw_only=True)
    linear_solver: LinearSolver = eqx.field(default="auto", kw_only=True)
    max_substeps: int = eqx.field(default=4096, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.root_finder, optx.AbstractIterativeSolver | None):
            raise TypeError(
                "`root_finder` must be `None` or an Optimistix solver, such as "
                "`optimistix.Newton(rtol=1e-12, atol=1e-12)`."
            )
        ours = isinstance(self.linear_solver, str) and self.linear_solver in METHODS
        if not ours and not isinstance(self.linear_solver, lx.AbstractLinearSolver):
            raise ValueError(
                f"`linear_solver` must be a Lineax solver or one of {METHODS}, not "
                f"{self.linear_solver!r}."
            )
        for name in ("root_find_max_steps", "max_substeps"):
            value = getattr(self, name)
            if not isinstance(value, int) or value < 1:
                raise ValueError(f"`{name}` must be a positive integer, not {value!r}.")

    @abc.abstractmethod
    def _propose(
        self, problem: Problem, t: Array, h: Array, y0: Array, estimate: bool
    ) -> Proposal:
        """One undivided step, before it is judged. `estimate` asks for its error."""

    def func(self, terms: Any, t0: Any, y0: PyTree, args: PyTree) -> PyTree:
        parts, direction = unwrap(terms)
        return velocity(parts, as_time(t0, direction), y0, args)

    def init(
        self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree
    ) -> SolverState:
        caller = find_caller()
        limit, bounds, faults = preflight(terms, as_time(t0), y0, args)
        if not (self.for_stiff_problems or caller.adaptive):
            longest = t1 - t0
            if isinstance(caller.stepsize_controller, dfx.StepTo):
                longest = jnp.max(jnp.diff(caller.stepsize_controller.ts))
            too_stiff = count_parts(longest, limit) > self.max_substeps
            faults = [*faults, Fault(too_stiff[None], TOO_STIFF, (_TOO_STIFF,))]
        # The status is read by every step, so an error hung on it cannot be dropped.
        return SolverState(limit, bounds, report(faults, caller.throw))

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: PyTree,
        solver_state: SolverState,
        made_jump: Any,
    ) -> _Output:
        del made_jump
        caller = find_caller()
        return self._step(
            terms,
            as_time(t0),
            as_time(t1),
            y0,
            args,
            solver_state,
            with_controller_tolerances(self.root_finder, caller),
            adaptive=caller.adaptive,
            by_hand=caller.stepsize_controller is None,
        )

    # Diffrax traces each step three times or more, which this makes once.
    @eqx.filter_jit
    def _step(
        self,
        terms: Any,
        t0: Array,
        t1: Array,
        y0: PyTree,
        args: PyTree,
        state: SolverState,
        root_finder: optx.AbstractRootFinder | None,
        *,
        adaptive: bool,
        by_hand: bool,
    ) -> _Output:
        parts, direction = unwrap(terms)
        t, h = as_time(t0, direction), as_time(t1 - t0, direction)
        field = build_field(parts, t, y0, args)
        layout, sparsity = field.layout, field.structure.sparsity
        y = layout.flatten(y0)
        method = choose(self.linear_solver, sparsity, self.for_stiff_problems)
        linear = field.declared_quadratic or (field.quadratic and root_finder is None)
        scheme = Scheme(
            field,
            Factoriser(sparsity, method),
            linear,
            root_finder,
            self.root_find_max_steps,
        )
        region = build_region(parts, layout, y, args, state.cap_bounds)
        problem = Problem(self._propose, scheme, region, enforce=direction > 0)

        if adaptive:
            out, knots = rejectable_step(problem, t, h, y, state.status), None
        else:
            count = count_parts(jnp.abs(h), state.step_limit)
            too_stiff, status = count > self.max_substeps, state.status
            if self.for_stiff_problems:
                count = jnp.where(too_stiff, 1, count)
            else:
                status = status_if(too_stiff & (status == OK), TOO_STIFF, status)
            out, knots = binding_step(
                problem, t, h, y, status, count, self.max_substeps, estimate=by_hand
            )

        error = None if out.error is None else layout.unflatten(out.error)
        dense_info = dict(
            y0=y, y1=out.y1, controls=out.controls, knots=knots, layout=layout
        )
        state = SolverState(state.step_limit, state.cap_bounds, out.status)
        y1 = out.y1
        if adaptive and out.error is not None:
            # `HalfSolver` discards our error, but a NaN makes its own infinite.
            y1 = jnp.where((out.status != OK) & jnp.isinf(out.error), jnp.nan, y1)
        return layout.unflatten(y1), error, dense_info, state, to_result(out.status)


_TOO_STIFF = (
    "The safe step h̄ is so small that one step needs more than `max_substeps` parts. "
    "The problem is stiff: use `DampedNSFD()` with `diffrax.PIDController`. Or take "
    "shorter steps, or raise `ReversibleNSFD(max_substeps=...)`."
)
