"""A guarded solver's place in Diffrax's loop, whatever its method."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Literal, Self, TypeAlias, cast

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
import jax.tree_util as jtu
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._core.caller import Caller, find_caller, start_under_implicit_adjoint
from .._core.layout import Layout
from .._core.private import AdjointTerm, WrapTerm, standard_promotion
from .._core.rounding import round_to
from .._core.status import OK, TOO_STIFF, status_if, to_result
from .._core.trees import choose
from .._guard.following import Populations
from .._guard.interpolation import ConvexInterpolation
from .._guard.proposal import AbstractMethod
from .._linear.choice import linear_solver_of
from .._loop.adaptive import ErrorControl, state_for_wrapper
from .._loop.backsolve import Backsolve
from .._loop.fixed import AUTOMATIC, GROSS, Tolerance
from .._loop.leaks import no_oversteps, stop_if_leaking
from .._loop.pacing import EvenSteps, Overseen
from .._loop.pieces import Span
from .._loop.replay import first_marker, next_marker
from .._loop.rows import Corrections, StepRow
from .._loop.step import Step, Switching, SwitchMemory, retake_whole
from .._loop.unseen import Repose, Wariness
from .._methods.equilibria.adjoint import regular_residual
from .._problem.domain import Domain
from .._problem.field import Field
from .._problem.modes import Horizon
from .._problem.preflight import Fault, count_parts, preflight, report
from .._problem.probes import probe_trends
from .._problem.problem import Problem, as_time, flatten_problem, unwrap, velocity
from .._problem.region import Trends
from .._program.switches import refuse_hidden_derivative
from .state import Decisions, SolverState

# A step holds about ten crossings, so these take up a third of `max_steps` at the most.
_CROSSINGS_PER_STEP = 3


def plan_adaptive(caller: Caller, layout: Layout) -> ErrorControl:
    controller, y = cast(Any, caller.stepsize_controller), layout.skeleton()

    def for_each_state(tolerance: Any) -> Any:
        spread = lambda leaf: jnp.broadcast_to(tolerance, jnp.shape(leaf))
        return layout.flatten(jtu.tree_map(spread, y))

    inner = controller
    while isinstance(inner, dfx.ClipStepSizeController):
        inner = inner.controller
    dtmin = getattr(inner, "dtmin", None)
    return ErrorControl(
        for_each_state(controller.rtol),
        for_each_state(controller.atol),
        jnp.asarray(0.0 if dtmin is None else dtmin),
    )


def plan_fixed(
    caller: Caller, terms: Any, chosen: Tolerance | None, has_domain: bool
) -> Tolerance | None:
    """What a step is held to. It is `chosen` if the user chose the step's length."""
    if caller.automatic_step:
        return AUTOMATIC
    if caller.found:
        return chosen
    if isinstance(terms, WrapTerm):
        # The controller was not seen, so it may be adaptive. It would then not see the
        # error of a step that we have divided, and so we must limit that ourselves.
        return GROSS
    # Whoever steps by hand with no domain gets the plain step.
    return chosen if has_domain else None


def plan_switching(
    caller: Caller,
    field: Field,
    memory: SwitchMemory,
    made_jump: Any,
    error_order: int,
    adjoint: tuple[Any, PyTree, PyTree] | None,
) -> Switching:
    """`adjoint` is the term, state and arguments of `BacksolveAdjoint`'s equation."""
    return Switching(
        memory,
        jnp.asarray(made_jump),
        budget=_CROSSINGS_PER_STEP * (caller.max_steps or math.inf),
        error_order=error_order,
        backsolve=adjoint and Backsolve.of(*adjoint, field.written.constants),
        # Backwards, nothing says when a sliding state arrived.
        may_slide=not caller.backsolves,
    )


# A step under error control, a fixed one tried whole, or a part of one that is redone.
Use: TypeAlias = Literal["adaptive", "whole", "substep"]


_Output: TypeAlias = tuple[
    PyTree, PyTree | None, dict[str, Any], SolverState, dfx.RESULTS
]


class AbstractGuardedSolver(dfx.AbstractAdaptiveSolver[SolverState]):
    # Not an `AbstractImplicitSolver`, since `HalfSolver` cannot wrap one of those.

    term_structure: ClassVar = dfx.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., ConvexInterpolation]] = (
        ConvexInterpolation
    )
    # Whether the solver is meant for steps far beyond h̄.
    for_stiff_problems: eqx.AbstractClassVar[bool]
    # Whether it is made of the paper's steps, so that fixed ones are held to h̄.
    keeps_to_bound: eqx.AbstractClassVar[bool]
    is_explicit: ClassVar[bool] = False
    max_substeps: eqx.AbstractVar[int]
    population_floor: eqx.AbstractVar[float | None]
    domain: eqx.AbstractVar[Domain | None]

    def __check_init__(self) -> None:
        require_count("max_substeps", self.max_substeps)
        floor = self.population_floor
        number = isinstance(floor, (int, float)) and not isinstance(floor, bool)
        if floor is not None and not (number and 0 <= floor < 1):
            raise ValueError(
                "`population_floor` must be a fraction such as 1e-30, or `None` to "
                f"leave small populations to `atol`, not {floor!r}."
            )

    @abc.abstractmethod
    def _method(self, field: Field, use: Use) -> AbstractMethod:
        """The method whose steps the guard is to judge."""

    def _under(self, controller: Any) -> Self:
        """The solver, with any options that it takes from the controller."""
        return self

    def _starting_trends(self, problem: Problem) -> Trends | None:
        """The states that are kept from turning back. See `_guard/trends.py`."""
        field, region, t, y = problem
        return region and probe_trends(field, region, t, y)

    def _empty_memory(self, y: Array) -> Any:
        """What the method starts with, and goes back to after a jump."""
        return None

    def _fixed_tolerance(self, has_domain: bool) -> Tolerance | None:
        """What a step is held to if the user chose its length."""
        return GROSS

    @standard_promotion()
    def func(self, terms: Any, t0: Any, y0: PyTree, args: PyTree) -> PyTree:
        parts, direction = unwrap(terms)
        t = as_time(t0, direction)
        if (start := start_under_implicit_adjoint()) is not None:
            method = linear_solver_of(self)
            return regular_residual(parts, t, start, y0, args, method)
        return velocity(parts, t, y0, args)

    @standard_promotion()
    def init(
        self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree
    ) -> SolverState:
        caller = find_caller()
        problem, limit, roles, faults = preflight(
            terms, t0, y0, args, self.domain, self.keeps_to_bound
        )
        field, region, t, y = problem.with_switches()
        if self.for_stiff_problems:
            if isinstance(terms, WrapTerm) and not caller.found:
                # The controller was not seen, so it may be adaptive. Holding its steps
                # to h̄ would make a stiff solve crawl.
                limit = jnp.full_like(limit, jnp.inf)
        elif not caller.adaptive:
            longest = t1 - t0
            if isinstance(caller.stepsize_controller, dfx.StepTo):
                longest = jnp.max(jnp.diff(caller.stepsize_controller.ts))
            too_stiff = count_parts(longest, limit) > self.max_substeps
            faults = [*faults, Fault(too_stiff[None], TOO_STIFF, (_TOO_STIFF,))]
        populations = None
        if roles is not None and self.population_floor is not None:
            populations = Populations.starting_at(y, roles, self.population_floor)
        bounds = trends = oversteps = None
        if region is not None:
            bounds, oversteps = region.bounds, no_oversteps(region)
            trends = self._starting_trends(problem)
        # JAX drops an error check whose result is not used. Every step reads the
        # status, so the check is attached to that.
        status = report(faults, caller.throw)
        switching = field.switches and SwitchMemory.empty(field, t, y)
        horizon = None
        if field.structure.timed or field.switches:
            horizon = Horizon.between(t, as_time(t1, unwrap(terms)[1]))
        span = jnp.asarray(jnp.inf if caller.t1 is None else caller.t1 - t0, t.dtype)
        return SolverState(
            num_divided_steps=jnp.int32(0),
            step_limit=limit,
            cap_bounds=bounds,
            status=status,
            wariness=Wariness.of(field, y, span),
            repose=Repose.beginning(t, y),
            populations=populations,
            memory=self._empty_memory(y),
            marker=first_marker(),
            switching=switching,
            trends=trends,
            oversteps=oversteps,
            horizon=horizon,
        )

    @standard_promotion()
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
        # A solve that is given a `solver_state` never calls `init`, and may have
        # another controller than the solve before it. So the plan is made here.
        caller, state = find_caller(), solver_state
        summands, direction = unwrap(terms)
        problem = flatten_problem(terms, t0, y0, args, self.domain, state.cap_bounds)
        if problem.region is not None:
            region = dataclasses.replace(problem.region, trends=state.trends)
            problem = problem._replace(region=region)
        end = as_time(t1, direction)
        y = refuse_hidden_derivative(problem.field.written, problem.signed, problem.y)
        horizon = state.horizon and state.horizon.reaching(end)
        problem = problem._replace(y=y).with_horizon(horizon).with_switches()
        field = problem.field
        backsolving = isinstance(summands[0], AdjointTerm)
        switching = None
        if made_jump is not False:
            # What a method remembers of the field does not hold after a jump.
            memory = choose(made_jump, self._empty_memory(y), state.memory)
            repose = state.repose.restarted_if(made_jump)
            state = dataclasses.replace(state, memory=memory, repose=repose)
        if caller.replays_steps and state.marker is not None:
            state = dataclasses.replace(state, marker=next_marker(state.marker))
        if field.switches is not None:
            # A state that is resumed from a smooth field has no memory of switches.
            order = cast(int, self.error_order(terms))
            memory = state.switching or SwitchMemory.empty(field, problem.t, y)
            adjoint = (summands[0], y0, args) if backsolving else None
            switching = plan_switching(caller, field, memory, made_jump, order, adjoint)
        step = self._under(caller.stepsize_controller)._plan(
            caller, terms, problem, end, state
        )
        out, y1, curve, memory, redone, divided = step.take(switching)
        state = state.after(out, state.switching and memory, divided)
        if (asked := state.decisions) is not None:
            points = None if asked.points is None else out.curve_from(y)
            decisions = Decisions(Corrections.of(out), redone, points)
            state = dataclasses.replace(state, decisions=decisions)
        if isinstance(step.pacing, Overseen):
            if state.oversteps is not None:
                out, counts = stop_if_leaking(problem, out, state.oversteps)
                state = dataclasses.replace(state, status=out.status, oversteps=counts)
            if isinstance(caller.solver, dfx.AbstractWrappedSolver):
                inputs = step.t0, step.h, y, step.pacing.control
                y1 = state_for_wrapper(out._replace(y1=y1), *inputs)
        if backsolving:
            # `BacksolveAdjoint` drops our result, so only a NaN can show a failure.
            needed = jnp.any(ravel_pytree(y0[1])[0] != 0)
            y1 = jnp.where((out.status != OK) & needed, jnp.nan, y1)
        layout = field.layout
        error = None if out.error is None else layout.unflatten(out.error)
        dense_info = dict(curve, y1=out.y1, controls=out.controls, layout=layout)
        return layout.unflatten(y1), error, dense_info, state, to_result(out.status)

    def _plan(
        self,
        caller: Caller,
        terms: Any,
        problem: Problem,
        end: Array,
        state: SolverState,
    ) -> Step:
        (field, region, t, y), status = problem, state.status
        # A threshold is looked for on each step's curve, and a lead is undone along it.
        curved = field.switches is not None and bool(
            field.modes.on_state.any() or field.has_onsets
        )
        if caller.adaptive:
            whole = part = self._method(field, "adaptive")
            pacing = Overseen(
                control=plan_adaptive(caller, field.layout),
                curved=caller.interpolates or curved,
                error_order=self.error_order(terms),
                # That adjoint has a solve of its own, whose controller sees it.
                wariness=None if caller.backsolves else state.wariness,
                explicit=self.is_explicit,
                repose=state.repose,
            )
        else:
            whole, part = self._method(field, "whole"), self._method(field, "substep")
            chosen = self._fixed_tolerance(has_domain=region is not None)
            tolerance = plan_fixed(caller, terms, chosen, has_domain=region is not None)
            parts, status = self._safe_parts(end - t, state)
            pacing = EvenSteps(
                longest=abs(end - t),
                parts=parts.astype(t.dtype),
                tolerance=tolerance,
                max_attempts=self.max_substeps,
                bounded=parts > 1,
                # A caller that is not known may want the error, which comes with that.
                curved=tolerance is not None or not caller.found or curved,
                carries_errors=False,
            )
        return Step(
            whole=whole,
            part=part,
            region=region,
            pacing=pacing,
            t0=t,
            t1=end,
            y0=y,
            status=status,
            memory=state.memory,
            empty_memory=self._empty_memory(y),
            populations=state.populations,
            dense=caller.interpolates,
            marker=state.marker if caller.replays_steps else None,
        )

    def _retake(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: PyTree,
        decisions: Decisions,
    ) -> dict[str, Any]:
        """The `dense_info` of a step that was whole, with its derivatives attached."""
        caller = find_caller()
        problem = flatten_problem(terms, t0, y0, args, self.domain)
        field, region, t, y = problem
        y = refuse_hidden_derivative(field.written, problem.signed, y)
        solver = self._under(caller.stepsize_controller)
        method = solver._method(field, "adaptive" if caller.adaptive else "whole")
        span = Span(None, t, as_time(t1, unwrap(terms)[1]) - t)
        row = StepRow(span, y, jnp.ones(()), None, decisions.corrections)
        points = retake_whole(method, None if caller.adaptive else region, row)
        if decisions.points is not None:
            points = round_to(points, decisions.points)
        controls = points[1:-1] if len(points) > 2 else None
        return dict(y0=y, y1=points[-1], controls=controls, layout=field.layout)

    def _safe_parts(self, h: Array, state: SolverState) -> tuple[Array, Array]:
        """How many parts hold a fixed step to h̄, and the status if too many do."""
        parts = count_parts(jnp.abs(h), state.step_limit)
        too_many, status = parts > self.max_substeps, state.status
        if self.for_stiff_problems:
            return jnp.where(too_many, 1, parts), status
        return parts, status_if(too_many & (status == OK), TOO_STIFF, status)


def require_count(name: str, value: Any) -> None:
    if not isinstance(value, int) or value < 1:
        raise ValueError(f"`{name}` must be a positive integer, not {value!r}.")


_TOO_STIFF = (
    "The safe step h̄ is so small that one step needs more than `max_substeps` parts. "
    "The problem is stiff: use `Rodas5P()` with `diffrax.PIDController`. Or take "
    "shorter steps, or raise `ReversibleNSFD(max_substeps=...)`."
)
