"""A guarded solver's place in Diffrax's loop, whatever its method."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal, Self, TypeAlias, cast

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._core.caller import find_caller, start_under_implicit_adjoint
from .._core.private import AdjointTerm, WrapTerm
from .._core.promotion import standard_promotion
from .._core.status import OK, TOO_STIFF, status_if, to_result
from .._core.trees import choose
from .._guard.following import Populations
from .._guard.interpolation import ConvexInterpolation
from .._guard.proposal import AbstractMethod
from .._guard.trial import Outcome
from .._linear.choice import linear_solver_of
from .._loop.accuracy import GROSS, Tolerance
from .._loop.adaptive import adaptive_step, state_for_wrapper
from .._loop.fixed import fixed_step, follow_fixed
from .._loop.leaks import no_oversteps, stop_if_leaking
from .._loop.policies import Uncontrolled, UnderControl
from .._loop.replay import first_marker, next_marker
from .._loop.substeps import Subdivision
from .._loop.switched import Switching, SwitchMemory, switched_step
from .._methods.equilibria.adjoint import regular_residual
from .._problem.domain import Domain
from .._problem.field import Field
from .._problem.flattening import as_time, unwrap, velocity
from .._problem.horizon import Horizon
from .._problem.preflight import Fault, count_parts, preflight, report
from .._problem.probes import probe_trends
from .._problem.problem import Problem, flatten_problem
from .._problem.region import Trends
from .._program.switches import refuse_hidden_derivative
from .plan import (
    Adaptive,
    Fixed,
    find_switches,
    plan_adaptive,
    plan_fixed,
    plan_switching,
)
from .state import SolverState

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
        field, (_, region, t, y) = find_switches(problem, caller), problem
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
        switching = field.switches and SwitchMemory.starting_at(field.modes, t, y)
        memories = self._empty_memory(y), first_marker(), switching, trends, oversteps
        horizon = None
        if field.structure.timed or field.switches:
            horizon = Horizon.between(t, as_time(t1, unwrap(terms)[1]))
        return SolverState(limit, bounds, status, populations, *memories, horizon)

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
        end, h = as_time(t1, direction), as_time(t1 - t0, direction)
        y = refuse_hidden_derivative(problem.field.written, problem.signed, problem.y)
        horizon = state.horizon and state.horizon.reaching(end)
        problem = problem._replace(y=y).with_horizon(horizon)
        (_, region, t, _), layout = problem, problem.field.layout
        solver = self._under(caller.stepsize_controller)
        if made_jump is not False:
            state = self._forgetting(state, made_jump, y)
        if caller.adaptive:
            plan = plan_adaptive(caller, y0)
        else:
            chosen = self._fixed_tolerance(has_domain=region is not None)
            plan = plan_fixed(caller, terms, chosen, has_domain=region is not None)

        backsolving = isinstance(summands[0], AdjointTerm)
        field = find_switches(problem, caller, state.switching)
        if field.switches is None:
            problem = problem._replace(field=field.within(t, end))
            out, curve, state = solver._smooth(problem, h, state, plan)
            y1 = out.y1
        else:
            # A state that is resumed from a smooth field has no memory of switches.
            memory = state.switching or SwitchMemory.starting_at(field.modes, t, y)
            field = dataclasses.replace(field, kept_knots=memory.kept)
            adjoint = (summands[0], y0, args) if backsolving else None
            order = cast(int, self.error_order(terms))
            solve = plan_switching(caller, field, memory, made_jump, order, adjoint)
            problem = problem._replace(field=field)
            out, y1, curve, state = solver._switched(problem, end, state, plan, solve)

        if isinstance(plan, Adaptive) and state.oversteps is not None:
            out, counts = stop_if_leaking(problem, out, state.oversteps)
            state = dataclasses.replace(state, status=out.status, oversteps=counts)
        if isinstance(plan, Adaptive) and plan.wrapped:
            y1 = state_for_wrapper(out._replace(y1=y1), t, h, y, plan.control)
        if backsolving:
            # `BacksolveAdjoint` drops our result, so only a NaN can show a failure.
            needed = jnp.any(ravel_pytree(y0[1])[0] != 0)
            y1 = jnp.where((out.status != OK) & needed, jnp.nan, y1)
        error = None if out.error is None else layout.unflatten(out.error)
        dense_info = dict(curve, y1=out.y1, controls=out.controls, layout=layout)
        return layout.unflatten(y1), error, dense_info, state, to_result(out.status)

    # Diffrax traces each step three times or more, which `jit` makes once.
    @eqx.filter_jit
    def _smooth(
        self, problem: Problem, h: Array, state: SolverState, plan: Adaptive | Fixed
    ) -> tuple[Outcome, dict[str, Any], SolverState]:
        field, region, t, y = problem
        if isinstance(plan, Adaptive):
            marker, state = self._marked(state, plan)
            method = self._method(field, "adaptive").resuming(state.memory)
            options = plan.control, state.populations, plan.curved, marker
            out = adaptive_step(method, region, t, h, y, state.status, *options)
            return out, dict(y0=y, knots=None), state.after(out)
        whole = self._method(field, "whole").resuming(state.memory)
        parts, status = self._safe_parts(h, state)
        subdivision = Subdivision(
            self._method(field, "substep"), parts, self.max_substeps
        )
        options = subdivision, state.accuracy(plan), plan.estimate
        out, knots = fixed_step(whole, region, t, h, y, status, *options)
        out = follow_fixed(
            out, whole, region, t, h, y, state.populations, plan.tolerance
        )
        return out, dict(y0=y, knots=knots), state.after(out)

    @eqx.filter_jit
    def _switched(
        self,
        problem: Problem,
        end: Array,
        state: SolverState,
        plan: Adaptive | Fixed,
        solve: Switching,
    ) -> tuple[Outcome, Array, dict[str, Any], SolverState]:
        field, region, t, y = problem
        # A threshold in the state is looked for on the curve of each step.
        thresholds = bool(field.modes.on_state.any())
        if isinstance(plan, Adaptive):
            marker, state = self._marked(state, plan)
            whole = piece = self._method(field, "adaptive")
            policy = UnderControl(
                plan.control, state.populations, plan.curved or thresholds
            )
            status, estimate = state.status, True
        else:
            whole, piece = self._method(field, "whole"), self._method(field, "substep")
            parts, status = self._safe_parts(end - t, state)
            policy = Uncontrolled(parts, self.max_substeps, state.accuracy(plan))
            marker, estimate = None, plan.estimate or thresholds
        methods = whole.resuming(state.memory), piece
        options = status, policy, solve, estimate, marker
        step = switched_step(methods, region, (t, end), y, *options)
        if isinstance(plan, Fixed):
            whole = self._method(field.within(t, end), "whole")
            inputs = whole, region, t, end - t, y, state.populations, plan.tolerance
            step = step._replace(out=follow_fixed(step.out, *inputs))
        state = self._forgetting(state.after(step.out), step.divided, y)
        if state.switching is not None:
            # The next step knows its start by value, as Diffrax will have stored it.
            stored = field.layout.flatten(
                field.layout.unflatten(step.memory.position.y)
            )
            memory = step.memory._replace(
                position=step.memory.position._replace(y=stored)
            )
            state = dataclasses.replace(state, switching=memory)
        return (
            step.out,
            step.y1,
            dict(y0=step.y0, knots=None, pieces=step.pieces),
            state,
        )

    def _forgetting(self, state: SolverState, jumped: Array, y: Array) -> SolverState:
        """What a method remembers of the field does not hold after a jump."""
        memory = choose(jumped, self._empty_memory(y), state.memory)
        return dataclasses.replace(state, memory=memory)

    def _marked(
        self, state: SolverState, plan: Adaptive
    ) -> tuple[Array | None, SolverState]:
        if not plan.replayed or state.marker is None:
            return None, state
        marker = next_marker(state.marker)
        return marker, dataclasses.replace(state, marker=marker)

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
