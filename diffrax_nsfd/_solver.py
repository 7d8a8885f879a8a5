"""What the NSFD solvers share: their options, and their place in Diffrax's loop."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import optimistix as optx
from jax import lax
from jaxtyping import Array, PyTree

from ._attempt import Attempt, Problem, Proposal, Wanted, attempt
from ._division import divide, loop_kind, no_knots
from ._field import build_field, build_region, unwrap, velocity
from ._interpolation import ConvexInterpolation, Knots
from ._linear import METHODS, LinearSolver, choose
from ._newton import RoundingNewton
from ._preflight import SAFE_FRACTION, Fault, preflight, report
from ._private import Caller, find_caller, unvmap_any
from ._scheme import Scheme
from ._status import (
    NEEDS_PIVOTING,
    NO_ROOT,
    OK,
    OUTSIDE,
    STALLED,
    TOO_STIFF,
    status_if,
    to_result,
)


class SolverState(eqx.Module):
    step_limit: Array
    cap_bounds: Array | None
    # Diffrax keeps stepping a batch's failed members. This lets them idle.
    status: Array


def _as_time(t: Any) -> Array:
    return jnp.asarray(t, jnp.result_type(t, float))


def _is_adaptive(caller: Caller) -> bool:
    controller = caller.stepsize_controller
    return isinstance(controller, dfx.AbstractAdaptiveStepSizeController)


class AbstractNSFD(
    dfx.AbstractImplicitSolver[SolverState], dfx.AbstractAdaptiveSolver[SolverState]
):
    term_structure: ClassVar = dfx.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., ConvexInterpolation]] = ConvexInterpolation
    # Whether the solver is meant for steps far beyond h̄.
    for_stiff_problems: eqx.AbstractClassVar[bool]

    root_finder: optx.AbstractRootFinder = eqx.field(
        default=RoundingNewton(), kw_only=True
    )
    root_find_max_steps: int = eqx.field(default=16, kw_only=True)
    linear_solver: LinearSolver = eqx.field(default="auto", kw_only=True)
    max_substeps: int = eqx.field(default=4096, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.root_finder, optx.AbstractIterativeSolver):
            raise TypeError(
                "`root_finder` must be an Optimistix solver, such as "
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
    def propose(
        self, problem: Problem, t: Array, h: Array, y0: Array, wanted: Wanted
    ) -> Proposal:
        """One undivided step, before it is judged against the domain."""

    def func(self, terms: Any, t0: Any, y0: PyTree, args: PyTree) -> PyTree:
        parts, direction = unwrap(terms)
        t0 = _as_time(t0)
        return velocity(parts, t0 * direction.astype(t0.dtype), y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> SolverState:
        caller = find_caller()
        _, region, limit, faults = preflight(terms, _as_time(t0), y0, args)
        if not self.for_stiff_problems and not _is_adaptive(caller):
            longest = t1 - t0
            if isinstance(caller.stepsize_controller, dfx.StepTo):
                longest = jnp.max(jnp.diff(caller.stepsize_controller.ts))
            too_stiff = _count_parts(longest, limit) > self.max_substeps
            faults.append(Fault(too_stiff[None], TOO_STIFF, [_TOO_STIFF]))
        limit, status = report(limit, faults, caller.throw)
        return SolverState(limit, None if region is None else region.bounds, status)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: PyTree,
        solver_state: SolverState,
        made_jump: Any,
    ) -> tuple[PyTree, PyTree | None, dict[str, Any], SolverState, dfx.RESULTS]:
        del made_jump
        caller = find_caller()
        parts, direction = unwrap(terms)
        t0 = _as_time(t0)
        sign = direction.astype(t0.dtype)
        t, h = sign * t0, sign * (t1 - t0)
        problem = self._problem(parts, t, y0, args, solver_state, direction > 0)
        layout = problem.scheme.field.layout
        y = layout.flatten(y0)

        # A wrapper such as `HalfSolver` discards our error, so cannot reject for us.
        if _is_adaptive(caller) and isinstance(caller.solver, AbstractNSFD) and (
            not isinstance(caller.solver, dfx.AbstractWrappedSolver)
        ):
            out, knots = self._rejectable(problem, t, h, y, solver_state), None
        else:
            out, knots = self._binding(problem, t, h, y, solver_state, caller)

        error = None if out.error is None else layout.unflatten(out.error)
        dense_info = dict(y0=y, y1=out.y1, controls=out.controls, knots=knots, layout=layout)
        state = SolverState(solver_state.step_limit, solver_state.cap_bounds, out.status)
        return layout.unflatten(out.y1), error, dense_info, state, to_result(out.status)

    def _problem(
        self,
        terms: list[dfx.AbstractTerm],
        t: Array,
        y0: PyTree,
        args: PyTree,
        state: SolverState,
        forward: Array,
    ) -> Problem:
        field = build_field(terms, t, y0, args)
        region = build_region(terms, field.layout, field.layout.flatten(y0), args)
        if region is not None:
            region = eqx.tree_at(lambda r: r.bounds, region, state.cap_bounds)
        own_root_finder = not isinstance(self.root_finder, RoundingNewton)
        linear = field.declared_quadratic or (field.quadratic and not own_root_finder)
        scheme = Scheme(
            field,
            choose(self.linear_solver, field.structure.sparsity, self.for_stiff_problems),
            None if linear else self.root_finder,
            self.root_find_max_steps,
            pivot=True,
        )
        return Problem(scheme, region, forward)

    def _rejectable(
        self, problem: Problem, t: Array, h: Array, y: Array, state: SolverState
    ) -> Attempt:
        """A step that the controller retries, if its error is infinite."""
        wanted = Wanted(curve=True, error=True)
        out = attempt(self.propose, problem, t, h, y, wanted, lenient=True)
        # The controller only lets a failure end the solve if it accepts the step.
        precision = jnp.finfo(t.dtype)
        tiny = jnp.abs(h) <= 4 * precision.eps * jnp.abs(t) + precision.tiny**0.75
        hopeless = (state.status != OK) | ((out.status != OK) & tiny)
        assert out.error is not None
        return out._replace(
            y1=jnp.where(hopeless, y, out.y1),
            status=status_if(state.status != OK, state.status, out.status),
            error=jnp.where(hopeless, 0, out.error),
        )

    def _binding(
        self,
        problem: Problem,
        t: Array,
        h: Array,
        y: Array,
        state: SolverState,
        caller: Caller,
    ) -> tuple[Attempt, Knots]:
        """A step that will be kept, and so is divided here if it has to be."""
        parts = _count_parts(lax.stop_gradient(jnp.abs(h)), state.step_limit)
        too_stiff = parts > self.max_substeps
        if _is_adaptive(caller):
            parts = jnp.ones_like(parts)
        elif self.for_stiff_problems:
            parts = jnp.where(too_stiff, 1, parts)
        else:
            state = eqx.tree_at(
                lambda s: s.status, state, status_if(too_stiff, TOO_STIFF, state.status)
            )
        alive = state.status == OK

        def may_retry(status: Array) -> Array:
            guarded = problem.enforce & (problem.region is not None)
            return guarded | (status == NO_ROOT) | (status == STALLED)

        # Nearly every step is taken whole and needs no pivoting, so try that first.
        hasty = eqx.tree_at(lambda p: p.scheme.pivot, problem, False)
        wanted = Wanted(curve=True, error=caller.stepsize_controller is None)
        whole = jnp.where(alive & (parts == 1), h, 0)
        first = attempt(self.propose, hasty, t, whole, y, wanted, lenient=False)
        failed = first.status != OK
        unpivoted = first.status == NEEDS_PIVOTING
        redo = alive & ((parts > 1) | unpivoted | (failed & may_retry(first.status)))

        def part(start: Array, length: Array, y: Array, lenient: Array):
            start, length = start.astype(h.dtype), length.astype(h.dtype)
            bare = Wanted(curve=False, error=False)
            out = attempt(self.propose, problem, t + start * h, length * h, y, bare, lenient)
            return out.y1, out.status

        def in_parts() -> tuple[Array, Array, Knots]:
            return divide(
                part,
                may_retry,
                y,
                jnp.where(redo, parts, 0),
                jnp.where(failed & ~unpivoted, 0.5, 1),
                self.max_substeps,
                loop_kind(caller.adjoint),
            )

        skip = lambda: (y, jnp.int32(OK), no_knots(y))
        # Checkpointed, so that the steps that skip the loop store nothing for it.
        y1, status, knots = jax.checkpoint(
            lambda: lax.cond(unvmap_any(redo), in_parts, skip), prevent_cse=False
        )()
        status = status_if(alive, status_if(redo, status, first.status), state.status)
        error = None if first.error is None else jnp.where(redo, jnp.inf, first.error)
        out = Attempt(jnp.where(redo, y1, first.y1), status, first.controls, error)
        return out, knots


def _count_parts(length: Array, limit: Array) -> Array:
    count = jnp.ceil(length / (SAFE_FRACTION * limit))
    return jnp.where(length >= limit, count, 1).astype(limit.dtype)


_TOO_STIFF = (
    "The safe step h̄ is so small that one step needs more than `max_substeps` parts. "
    "The problem is stiff: use `DampedNSFD()` with `diffrax.PIDController`. Or take "
    "shorter steps, or raise `ReversibleNSFD(max_substeps=...)`."
)
