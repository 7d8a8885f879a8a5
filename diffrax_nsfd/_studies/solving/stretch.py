"""One `diffeqsolve`, over a stretch of time that holds no event."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._core.private import use_stepsize_tol
from ..._loop.failures import Failure
from ..._loop.forward_loop import forward_adjoint
from ..._problem.flattening import kinetics_of, unwrap
from ..._problem.problem import Problem, flatten_problem
from ..._solvers.base import AbstractGuardedSolver
from ..._solvers.controller import ClampedStepSize, domain_of_solver, guarded_within
from .diagnosis import diagnose
from .tolerances import AbsoluteTolerance, default_atol
from .watched import CUT_SHORT, Watched, WatchedState

# Diffrax would keep 447 checkpoints for our `max_steps`, and clear them all for each
# solve. This many are enough to take 2,000 steps again just once in a gradient.
CHECKPOINTS = 64
# The first step, as a fraction of the span. Diffrax's own is 0.01 in any units.
FIRST_STEP = 1e-5


class Options(eqx.Module):
    solver: dfx.AbstractSolver
    rtol: Any
    atol: Any  # A number, one for each flat state, or `None` to follow the model.
    dt0: Array | None
    fixed: bool = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    max_events: int = eqx.field(static=True)

    @property
    def guarded(self) -> AbstractGuardedSolver | None:
        return guarded_within(self.solver)

    def first_step(self, span: Array) -> Array:
        return lax.stop_gradient(FIRST_STEP * span if self.dt0 is None else self.dt0)

    def controller(self, atol: Array) -> dfx.AbstractStepSizeController:
        if not self.fixed:
            return dfx.PIDController(self.rtol, atol)
        solver = self.guarded
        held = solver and solver.keeps_to_bound and not solver.for_stiff_problems
        return ClampedStepSize(None if held else jnp.inf)

    def prepared_solver(self, controller: Any, reverse_mode: bool) -> Any:
        """As Diffrax would set it up, which it cannot do through a wrapper."""
        solver, is_none = self.solver, lambda x: x is None
        if isinstance(solver, dfx.AbstractRungeKutta) and solver.scan_kind is None:
            kind = "checkpointed" if reverse_mode else "lax"
            solver = eqx.tree_at(lambda x: x.scan_kind, solver, kind, is_leaf=is_none)
        for name in ("rtol", "atol", "norm"):
            where = lambda x, name=name: getattr(x.root_finder, name)
            implicit = isinstance(solver, dfx.AbstractImplicitSolver)
            if implicit and where(solver) is use_stepsize_tol:
                solver = eqx.tree_at(where, solver, getattr(controller, name))
        return solver


class Stretch(NamedTuple):
    ys: Array  # The flat state at each saved time.
    t: Array
    y: Array
    solver_state: WatchedState
    controller_state: Any
    result: dfx.RESULTS
    failure: Failure
    ran_out: Array  # The states at zero, if it failed as they were about to pass it.
    steps: Array  # How many were accepted, and how many rejected.


def solve_stretch(
    term: dfx.AbstractTerm,
    problem: Problem,
    args: PyTree,
    ts: Array | None,
    t1: Array,
    dt0: Array,
    atol: Array,
    options: Options,
    reverse_mode: bool,
    wrap: Callable[[dfx.AbstractSolver], Watched],
    steer: Callable[[Any], Any] = lambda controller: controller,
) -> Stretch:
    """From the time and state of `problem`. `atol` has an entry for each state."""
    layout, t0 = problem.field.layout, problem.t
    # Diffrax applies one tolerance to every leaf of the state.
    shared = atol.reshape(layout.shapes[0]) if len(layout.shapes) == 1 else atol.min()
    solver = options.prepared_solver(
        dfx.PIDController(options.rtol, shared), reverse_mode
    )
    flat = lambda t, y, args: layout.flatten(y)
    on_the_way = None if ts is None else dfx.SubSaveAt(ts=ts, fn=flat)
    subs = on_the_way, dfx.SubSaveAt(t1=True, fn=flat)
    sol: Any = dfx.diffeqsolve(
        term,
        wrap(solver),
        t0,
        t1,
        dt0,
        layout.unflatten(problem.y),
        args,
        saveat=dfx.SaveAt(subs=subs, solver_state=True, controller_state=True),
        stepsize_controller=steer(options.controller(shared)),
        adjoint=(
            dfx.RecursiveCheckpointAdjoint(CHECKPOINTS)
            if reverse_mode
            else forward_adjoint(layout.size)
        ),
        max_steps=options.max_steps,
        throw=False,
    )
    (ys, [y]), [t], state = sol.ys, sol.ts[1], sol.solver_state
    accepted = sol.stats["num_accepted_steps"]
    steps = jnp.array([accepted, sol.stats["num_rejected_steps"]], jnp.int32)

    networks = filter(None, map(kinetics_of, unwrap(term)[0]))
    rates = jnp.hstack(
        [jnp.zeros(0), *(x.rate_constants(t0, args)[1] for x in networks)]
    )
    # A step that fails is accepted, so that it can end the solve.
    failed_at = jnp.where(accepted > 1, t, t0)
    cut = sol.result == CUT_SHORT
    result = dfx.RESULTS.where(cut, dfx.RESULTS.successful, sol.result)
    failure, ran_out = diagnose(problem, rates, failed_at, y, result, state.inner, atol)
    states = state, sol.controller_state
    return Stretch(ys, t, y, *states, result, failure, ran_out, steps)


def pose(
    term: dfx.AbstractTerm, t: Array, y: PyTree, args: PyTree, options: Options
) -> Problem:
    return flatten_problem(term, t, y, args, domain_of_solver(options.solver))


def absolute_tolerance(
    problem: Problem, span: Array, seen: Array, ceilings: Array, options: Options
) -> AbsoluteTolerance:
    none = jnp.zeros_like(seen)
    if options.atol is not None:
        atol = lax.stop_gradient(jnp.asarray(options.atol, seen.dtype))
        return AbsoluteTolerance(atol + none, presumed=none)
    default = default_atol(problem, span, seen, ceilings, options.rtol)
    return default._replace(presumed=none) if options.fixed else default
