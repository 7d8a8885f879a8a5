"""From a study's options to a course for the loop of pieces, whatever the solver."""

import dataclasses
from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
import jax.tree_util as jtu
from jaxtyping import Array, Float, PyTree

from ..._core.instants import shortest_step
from ..._core.private import use_stepsize_tol
from ..._core.status import OK, status_if
from ..._guard.following import History, Populations
from ..._guard.proposal import AbstractMethod
from ..._loop.alternation import Alternating
from ..._loop.pacing import AbstractPacing, ErrorControlled, EvenSteps
from ..._loop.pieces import Course, Lock, Progress
from ..._methods.wrapped import Wrapped, with_stage_loop, with_tolerances_of
from ..._problem.field import Field
from ..._problem.modes import Horizon
from ..._problem.preflight import (
    SAFE_FRACTION,
    Rates,
    count_parts,
    examine,
    rate_constants,
    report,
)
from ..._problem.problem import Problem, build_field, flatten_problem, unwrap
from ..._problem.regrowth import Roles
from ..._program.tracing import Traced
from ..._solvers.base import AbstractGuardedSolver
from ..._solvers.controller import guarded_within
from ..._solvers.guarded import Guarded
from .strictness import Following
from .tolerances import AbsoluteTolerance, default_atol

# The first step, as a fraction of the span. Diffrax's own is 0.01 in any units.
_FIRST_STEP = 1e-5
# The most attempts within one fixed step of a solver of Diffrax's.
_MAX_ATTEMPTS = 4096
_EXPLICIT = Guarded(dfx.Tsit5())


class Posed(NamedTuple):
    """All that a solve needs of the user's functions."""

    problem: Problem
    rates: Rates
    explicit: Traced | None  # See `Wrapped`.


class Segment(NamedTuple):
    """What is worked out once for the time from one event to the next."""

    start: Float[Array, ""]
    end: Float[Array, ""]
    atol: Float[Array, " states"]
    cap_bounds: Float[Array, " caps"] | None
    step_limit: Float[Array, ""]  # h̄, or infinity.


class Restart(NamedTuple):
    """What a segment takes over from the one before it."""

    h: Float[Array, ""]  # For its first step.
    history: History  # Of small populations,
    changed: Array  # and the states that have been changed since.
    mode: Array | None  # NaN for each entry that is to be read afresh.


class Options(eqx.Module):
    solver: dfx.AbstractSolver
    rtol: Any
    atol: Any  # A number, one for each flat state, or `None` to follow the model.
    dt0: Array | None
    fixed: bool = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    # Whether an event can make any state matter, even in a field with no populations.
    events_read_state: bool = eqx.field(static=True, default=False)
    # If a step of the solver costs this many explicit ones, those stand in for it.
    stiff_cost: float | None = eqx.field(static=True, default=None)

    @property
    def guarded(self) -> AbstractGuardedSolver | None:
        return guarded_within(self.solver)

    @property
    def follows_populations(self) -> bool:
        return self.guarded is not None and self.guarded.population_floor is not None

    @property
    def reads_atol(self) -> bool:
        """Whether a step itself depends on it, through a root finder."""
        return any(x is use_stepsize_tol for x in jtu.tree_leaves(self.solver))

    @property
    def takes_stiff_steps(self) -> bool:
        """From the start."""
        stiff = self.guarded is not None and self.guarded.for_stiff_problems
        return stiff and self.stiff_cost is None

    @property
    def is_explicit(self) -> bool:
        return isinstance(self.guarded or self.solver, Guarded | dfx.AbstractERK)

    @property
    def count_methods(self) -> int:
        return 1 if self.stiff_cost is None else 2

    def first_step(self, span: Array) -> Array:
        return _FIRST_STEP * span if self.dt0 is None else self.dt0

    def absolute_tolerance(
        self, problem: Problem, span: Array, seen: Array, ceilings: Array
    ) -> AbsoluteTolerance:
        none = jnp.zeros_like(seen)
        if self.atol is not None:
            atol = jnp.asarray(self.atol, seen.dtype)
            return AbsoluteTolerance(atol + none, presumed=none)
        default = default_atol(problem, span, seen, ceilings, self.rtol)
        return default._replace(presumed=none) if self.fixed else default

    def method(
        self, posed: Posed, field: Field, atol: Array | None, stand_in: bool, loop: str
    ) -> AbstractMethod:
        """The solver's, or its explicit `stand_in`. See `with_stage_loop` too."""
        solver: Any = self.guarded or self.solver
        if self.reads_atol:
            assert atol is not None
            solver = with_tolerances_of(dfx.PIDController(self.rtol, atol), solver)
        if self.guarded is None:
            return Wrapped(with_stage_loop(solver, loop), field, posed.explicit)
        solver = _EXPLICIT if stand_in else solver
        return solver._method(field, "substep" if self.fixed else "adaptive")

    def _pacing(self, posed: Posed, segment: Segment, stand_in: bool) -> AbstractPacing:
        solver, atol = self.guarded, segment.atol
        if not self.fixed:
            order = (solver or self.solver).error_order(dfx.ODETerm(lambda t, y, _: y))
            rtol = jnp.full_like(atol, self.rtol)
            if self.stiff_cost is None:
                return ErrorControlled(rtol, atol, order, explicit=self.is_explicit)
            return Alternating(rtol, atol, order, self.stiff_cost, stiff=not stand_in)
        assert self.dt0 is not None
        longest, limit = self.dt0, segment.step_limit.astype(self.dt0.dtype)
        parts = jnp.ones_like(longest)
        if solver is None:
            return EvenSteps(longest, parts, None, _MAX_ATTEMPTS)
        if solver.for_stiff_problems:
            parts = count_parts(longest, limit)
            parts = jnp.where(parts > solver.max_substeps, 1, parts)
        else:
            longest = jnp.minimum(longest, SAFE_FRACTION * limit)
        bounded = (parts > 1) | (longest < self.dt0)
        # Our solvers have an estimate of their own, so all that is left of a
        # `HalfSolver` is that it takes each step in two.
        parts *= 1 if solver is self.solver else 2
        tolerance = solver._fixed_tolerance(posed.problem.region is not None)
        return EvenSteps(longest, parts, tolerance, solver.max_substeps, bounded)

    def course(
        self, posed: Posed, segment: Segment, timed: bool = True, stand_in: bool = False
    ) -> Course:
        """Unless `timed`, the time is known to have no effect."""
        horizon = Horizon.between(segment.start, segment.end) if timed else None
        field, region, t, y = posed.problem.with_horizon(horizon).with_switches()
        method = self.method(posed, field, segment.atol, stand_in, "lax")
        if (solver := self.guarded) is None:
            assert isinstance(method, Wrapped)
            memory, region = method.empty_memory(t, y), None
        else:
            memory = (solver if self.stiff_cost is None else _EXPLICIT)._empty_memory(y)
            region = region and dataclasses.replace(region, bounds=segment.cap_bounds)
        pacing = self._pacing(posed, segment, stand_in)
        return Course(method, memory, region, pacing, segment.end, self.max_steps)

    def begin(
        self, posed: Posed, end: Array, atol: Array, following: Array, last: Restart
    ) -> tuple[Segment, Progress]:
        """For a solve from the time and state of the problem, up to `end`."""
        (problem, rates, _), solver = posed, self.guarded
        _, region, t, y = problem
        limit, status = jnp.full((), jnp.inf, y.dtype), jnp.int32(OK)
        populations = trends = lock = None
        if solver is not None:
            bound = self.fixed and solver.keeps_to_bound
            _, limit, roles, faults = examine(problem, jnp.asarray(1), rates, bound)
            status = status_if(end > t, report(faults, throw=False))
            populations = self._populations(y, roles, following, last)
            trends = solver._starting_trends(problem) if region is not None else None
        segment = Segment(t, end, atol, region and region.bounds, limit)
        course = self.course(posed, segment)
        if course.field.switches is not None:
            # A switch at the start belongs to this segment, and not to the last.
            before = t - shortest_step(jnp.maximum(jnp.abs(t), last.h))
            mode = course.field.modes.own(before, y)
            if last.mode is not None:
                mode = jnp.where(jnp.isnan(last.mode), mode, last.mode)
            lock = Lock.of(mode, t, y)
        return segment, Progress(
            origin=t,
            elapsed=jnp.zeros_like(t),
            y=y,
            fresh=jnp.asarray(True),
            pace=course.pacing.first(last.h, course.region, y),
            lock=lock,
            memory=course.empty_memory,
            populations=populations,
            trends=trends,
            status=status,
            steps=jnp.zeros(3, jnp.int32),
            spent=jnp.int32(0),
        )

    def _populations(
        self, y: Array, roles: Roles | None, following: Array, last: Restart
    ) -> Populations | None:
        floor = self.guarded and self.guarded.population_floor
        if floor is None or not (roles or self.events_read_state):
            return None
        nobody, everyone = jnp.zeros(y.shape, bool), following == Following.EVERY_STATE
        roles = roles or Roles(nobody, nobody)
        roles = roles._replace(
            populations=roles.populations | everyone, followed=roles.followed | everyone
        )
        floor = jnp.where(following == Following.TO_FLOOR, floor, 0)
        return Populations.starting_at(y, roles, floor).resuming(
            last.history, last.changed
        )


def pose(
    term: dfx.AbstractTerm, t: Array, y: PyTree, args: PyTree, solver: Any
) -> Posed:
    """It calls the user's functions. The `solver` is `None` for the default."""
    guarded, explicit = guarded_within(solver), None
    wraps = guarded is not None and guarded is not solver
    if wraps and not isinstance(solver, dfx.HalfSolver):
        raise ValueError(
            f"`{type(solver).__name__}` wraps one of our solvers, whose steps it would "
            "not see here. Pass the solver that it wraps, or use `diffeqsolve`."
        )
    problem = flatten_problem(term, t, y, args, guarded and guarded.domain)
    if isinstance(getattr(solver, "tableau", None), dfx.MultiButcherTableau):
        if len(parts := unwrap(term)[0]) != 2:
            raise ValueError(
                f"`{type(solver).__name__}` needs `diffrax.MultiTerm(explicit, "
                "implicit)`. For a single term, leave `solver` out."
            )
        explicit = build_field(parts[:1], t, y, args).written
    return Posed(problem, rate_constants(term, t, args), explicit)
