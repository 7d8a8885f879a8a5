"""A guarded solver's place in Diffrax's loop, whatever its method."""

import abc
import dataclasses
import functools as ft
from collections.abc import Callable
from typing import Any, ClassVar, Literal, Self, TypeAlias

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
import jax.tree_util as jtu
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._bounds.preflight import Fault, count_parts, preflight, report
from .._core.caller import find_caller
from .._core.private import AdjointTerm, WrapTerm
from .._core.promotion import standard_promotion
from .._core.status import OK, TOO_STIFF, status_if, to_result
from .._derivatives.replay import first_marker, next_marker
from .._guard.interpolation import ConvexInterpolation, Knots
from .._guard.proposal import AbstractMethod
from .._guard.trial import Outcome
from .._model.field import Field, as_time, kinetics_of, unwrap, velocity
from .._model.problem import Problem, flatten_problem
from .._populations.following import Populations
from .._stepping.accuracy import GROSS, Accuracy, Tolerance
from .._stepping.adaptive import adaptive_step, state_for_wrapper
from .._stepping.fixed import fixed_step
from .._stepping.pulses import reject_if_skipping
from .._stepping.substeps import Subdivision
from .plan import Adaptive, Fixed, plan_adaptive, plan_fixed

# A step under error control, a fixed one tried whole, or a part of one that is redone.
Use: TypeAlias = Literal["adaptive", "whole", "substep"]


class SolverState(eqx.Module):
    step_limit: Array
    cap_bounds: Array | None
    # Diffrax keeps stepping a batch's failed members. This lets them idle.
    status: Array
    populations: Populations | None = None
    memory: Any = None  # What the method's last step left for its next.
    marker: Array | None = None  # See `_derivatives/replay.py`.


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
    # Whether its steps round the same in both of a gradient's loops. See `replay.py`.
    replays_in_one_function: ClassVar[bool] = True
    max_substeps: eqx.AbstractVar[int]
    population_floor: eqx.AbstractVar[float | None]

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

    def _empty_memory(self, y: Array) -> Any:
        """What the method starts with, and goes back to after a jump."""
        return None

    def _fixed_tolerance(self) -> Tolerance | None:
        """What a step is held to if the user chose its length."""
        return GROSS

    @standard_promotion()
    def func(self, terms: Any, t0: Any, y0: PyTree, args: PyTree) -> PyTree:
        parts, direction = unwrap(terms)
        return velocity(parts, as_time(t0, direction), y0, args)

    @standard_promotion()
    def init(
        self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree
    ) -> SolverState:
        caller = find_caller()
        (field, region, _, y), limit, followed, faults = preflight(
            terms, t0, y0, args, self.keeps_to_bound
        )
        if self.for_stiff_problems:
            if isinstance(terms, WrapTerm) and not caller.found:
                # An unseen controller may be adaptive, and h̄ would make it crawl.
                limit = jnp.full_like(limit, jnp.inf)
        elif not caller.adaptive:
            longest = t1 - t0
            if isinstance(caller.stepsize_controller, dfx.StepTo):
                longest = jnp.max(jnp.diff(caller.stepsize_controller.ts))
            too_stiff = count_parts(longest, limit) > self.max_substeps
            faults = [*faults, Fault(too_stiff[None], TOO_STIFF, (_TOO_STIFF,))]
        populations = None
        if followed is not None and self.population_floor is not None:
            populations = Populations.starting_at(y, followed, self.population_floor)
        bounds = None if region is None else region.bounds
        # The status is read by every step, so an error hung on it cannot be dropped.
        status = report(faults, caller.throw)
        memory = self._empty_memory(y)
        return SolverState(limit, bounds, status, populations, memory, first_marker())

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
        field, region, t, y = flatten_problem(terms, t0, y0, args, state.cap_bounds)
        problem = Problem(field.within(t, as_time(t1, direction)), region, t, y)
        h, layout = as_time(t1 - t0, direction), field.layout
        solver = self._under(caller.stepsize_controller)
        if made_jump is not False:
            forget = ft.partial(jnp.where, made_jump)
            memory = jtu.tree_map(forget, self._empty_memory(y), state.memory)
            state = dataclasses.replace(state, memory=memory)

        if caller.adaptive:
            plan = plan_adaptive(caller, y0)
            out, state = solver._adaptive(problem, h, state, plan)
            networks = filter(None, map(kinetics_of, summands))
            if jumps := [x for k in networks if (x := k.jumps_near(t, args)).size]:
                out = reject_if_skipping(out, t, h, jnp.concatenate(jumps))
            y1, knots = out.y1, None
            if plan.wrapped:
                y1 = state_for_wrapper(out, t, h, y, plan.control)
        else:
            plan = plan_fixed(
                caller, terms, self._fixed_tolerance(), region is not None
            )
            out, knots = solver._fixed(problem, h, state, plan)
            y1 = out.y1
        if isinstance(summands[0], AdjointTerm):
            # `BacksolveAdjoint` drops our result, so only a NaN can show a failure.
            needed = jnp.any(ravel_pytree(y0[1])[0] != 0)
            y1 = jnp.where((out.status != OK) & needed, jnp.nan, y1)

        populations = out.populations or state.populations
        state = dataclasses.replace(
            state, status=out.status, populations=populations, memory=out.memory
        )
        error = None if out.error is None else layout.unflatten(out.error)
        dense_info = dict(
            y0=y, y1=out.y1, controls=out.controls, knots=knots, layout=layout
        )
        return layout.unflatten(y1), error, dense_info, state, to_result(out.status)

    # Diffrax traces each step three times or more, which `jit` makes once.
    @eqx.filter_jit
    def _adaptive(
        self, problem: Problem, h: Array, state: SolverState, plan: Adaptive
    ) -> tuple[Outcome, SolverState]:
        field, region, t, y = problem
        marker = None
        if plan.replayed and state.marker is not None:
            split_loop = plan.fragile or not self.replays_in_one_function
            marker = next_marker(state.marker, split_loop)
            state = dataclasses.replace(state, marker=marker)
        method = self._method(field, "adaptive").resuming(state.memory)
        options = plan.control, state.populations, plan.curved, marker
        return adaptive_step(method, region, t, h, y, state.status, *options), state

    @eqx.filter_jit
    def _fixed(
        self, problem: Problem, h: Array, state: SolverState, plan: Fixed
    ) -> tuple[Outcome, Knots]:
        (field, region, t, y), (tolerance, estimate) = problem, plan
        whole = self._method(field, "whole").resuming(state.memory)
        substep = self._method(field, "substep")
        parts, status = self._safe_parts(h, state)
        subdivision = Subdivision(substep, parts, self.max_substeps)
        accuracy = None if tolerance is None else Accuracy(tolerance, state.populations)
        out, knots = fixed_step(
            whole, region, t, h, y, status, subdivision, accuracy, estimate
        )
        if accuracy is not None and accuracy.populations is not None:
            out = out._replace(populations=accuracy.populations.after(out.y1))
        return out, knots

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
