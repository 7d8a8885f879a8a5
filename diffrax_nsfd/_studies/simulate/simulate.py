"""`simulate`: it checks its options, and makes one solve or a loop of them."""

import functools as ft
from collections.abc import Iterable
from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..._core.promotion import standard_promotion
from ..._guard.following import History
from ..._loop.both_modes import in_both_modes
from ..._loop.events.kinds import Event, real_array
from ..._loop.events.motion import Velocity
from ..._loop.events.rules import Listed, merge_doses, rules_of
from ..._loop.events.triggers import Triggers
from ..._loop.failures import Failure, Reason
from ..._loop.retries import Retry
from ..._problem.flattening import build_field, unwrap
from ..._program.switches import refuse_hidden_derivative
from ..._solvers.base import require_count
from ..._solvers.guarded import Guarded
from ..._solvers.rodas5p import Rodas5P
from ..equilibria.equilibrium import SteadyState
from ..solving.stretch import Options, absolute_tolerance, pose, solve_stretch
from ..solving.strictness import Following, Strictness
from ..solving.tolerances import default_rtol
from ..solving.watched import Watched
from ..subject.inputs import number, positive, require_solver, tolerance
from ..subject.models import Start, Subject
from ..subject.named import Names, raising
from .jumps import refuse_derivative_of_thresholds, switches_in_time
from .loop import Loop
from .simulation import Simulation


class _Request(NamedTuple):
    subject: Subject
    t0: Array
    ts: Array
    events: list[Listed]
    listed_events: int
    solver: dfx.AbstractSolver | None
    rtol: Any
    atol: Any
    dt0: Array | None
    max_steps: int
    max_events: int


def simulate(
    model: Any,
    ts: Any,
    y0: PyTree = None,
    args: PyTree = None,
    *,
    events: Iterable[Event] | Event = (),
    solver: dfx.AbstractSolver | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_steps: int = 100_000,
    throw: bool = True,
    t0: ArrayLike = 0,
    dt0: ArrayLike | None = None,
    max_events: int = 10_000,
) -> Simulation:
    """Solves a model from time `t0`, and gives its values at the times `ts`.

    It works under `jit`, `vmap` and both modes of differentiation.

    **Arguments:**

    - `model`: a Diffrax term, a `ReactionNetwork`, an `SBMLModel` or a ready model.
    - `ts`: the times to save, in increasing order. The last is the end.
    - `y0`: the state at `t0`. A network's species that are left out start at zero. For
        SBML it overrides only the states that it names. It may be a `SteadyState`.
    - `args`: the parameters. For SBML it overrides only those that it names.
    - `events`: any of [`Dose`][diffrax_nsfd.Dose], [`At`][diffrax_nsfd.At] and
        [`When`][diffrax_nsfd.When].
    - `solver`: one of ours or of Diffrax's. The default is `Rodas5P()`.
    - `rtol`: the default is 1e-7, or 1e-5 in float32.
    - `atol`: by default each state has its own, in proportion to its size.
    - `max_steps`: the most steps from one event to the next.
    - `throw`: whether a failure is an error. If not, see `result` and `explain()`.
    - `t0`: the time of `y0`.
    - `dt0`: given alone, it asks for fixed steps of at most this length. With `rtol`
        or `atol`, it is the length of the first step.
    - `max_events`: the most events that conditions may trigger.
    """
    ts = real_array(ts, "ts")
    if ts.ndim != 1 or ts.size == 0:
        raise ValueError(
            f"`ts` must be a list of times, but has shape {ts.shape}. Write "
            "`numpy.linspace(0, end, 101)`, or `[end]` for the end alone."
        )
    require_count("max_steps", max_steps)
    require_count("max_events", max_events)
    solver = None if solver is None else require_solver(solver)
    events = list(events) if isinstance(events, Iterable) else [events]
    y0 = y0.y if isinstance(y0, SteadyState) else y0
    request = _Request(
        subject=Subject(model, y0, args),
        t0=number(t0, "t0"),
        ts=ts,
        events=merge_doses(events),
        listed_events=len(events),
        solver=solver,
        rtol=tolerance(rtol, "rtol"),
        atol=tolerance(atol, "atol"),
        dt0=None if dt0 is None else number(positive(dt0, "dt0"), "dt0"),
        max_steps=max_steps,
        max_events=max_events,
    )
    simulation = _simulate(request)
    return raising(simulation) if throw else simulation


def _options(request: _Request, start: Start, t0: Array) -> Options:
    solver, (system, z, _) = request.solver, start
    if solver is None:
        terms, args = unwrap(system.term)[0], system.arguments(z)
        structure = build_field(terms, t0, system.state(z), args).structure
        solver = Rodas5P() if structure.has_jacobian else Guarded(dfx.Tsit5())
    rtol, atol, dt0 = request.rtol, request.atol, request.dt0
    fixed = dt0 is not None and rtol is None and atol is None
    if not fixed and not isinstance(solver, dfx.AbstractAdaptiveSolver):
        raise ValueError(
            f"`{type(solver).__name__}` has no error estimate, so it needs fixed "
            "steps. Pass `dt0`, and neither `rtol` nor `atol`."
        )
    rtol = default_rtol(system.layout.eps) if rtol is None else rtol
    dt0 = None if dt0 is None else dt0.astype(t0.dtype)
    return Options(
        solver, rtol, atol, dt0, fixed, request.max_steps, request.max_events
    )


class _Solved(NamedTuple):
    zs: Array
    event_ts: Array
    event_places: Array
    steps: Array
    result: dfx.RESULTS
    failure: Failure


def _pose(request: _Request) -> tuple[Start, Array, Array]:
    dtype = jnp.result_type(*request.subject.dtypes, request.ts)
    t0, ts = request.t0.astype(request.ts.dtype), request.ts
    return request.subject.start(dtype), t0, ts


def _solve(
    request: _Request, strictness: Strictness, reverse_mode: bool
) -> tuple[_Solved, Retry]:
    start, t0, ts = _pose(request)
    (system, z, own), options = start, _options(request, start, t0)
    sound = jnp.all(jnp.diff(ts, prepend=t0) >= 0) & jnp.isfinite(ts[-1] - t0)
    failure = Failure.of(Reason.NONE, t0).or_else(
        ~sound, Failure.of(Reason.SAVED_TIMES, t0)
    )
    t0, ts = jnp.where(sound, t0, 0), jnp.where(sound, ts, 0)
    args = system.arguments(z)
    problem = pose(system.term, t0, system.state(z), args, options)

    if request.events or own or (options.guarded is None and switches_in_time(problem)):
        placed = list(enumerate(own, start=request.listed_events))
        rules = rules_of(system, request.events, placed, t0, z)
        parts = rules, Triggers(rules.triggers), Velocity(system, t0, z), options
        for trigger in rules.triggers:
            z = refuse_hidden_derivative(trigger, True, z)
        end = Loop(system, *parts, strictness, t0, ts, reverse_mode).run(z, failure)
        zs, event_ts, places = (x[:-1] for x in end.record)
        solved = _Solved(zs, event_ts, places, end.steps, end.result, end.failure)
        retry = strictness.review(end.peaks, end.presumed, end.failure, end.magnified)
    else:
        span, ceilings = ts[-1] - t0, strictness.ceilings
        atol, presumed = absolute_tolerance(problem, span, abs(z), ceilings, options)
        inputs = args, ts, ts[-1], options.first_step(span), atol, options, reverse_mode
        watch = ft.partial(
            Watched.with_no_events,
            layout=system.layout,
            history=History.empty(z),
            following=strictness.following,
        )
        stretch = solve_stretch(system.term, problem, *inputs, wrap=watch)
        failure = failure.or_else(stretch.failure.failed, stretch.failure)
        unreached = (ts > failure.t) & failure.failed | ~sound
        zs = jnp.where(unreached[:, None], jnp.inf, stretch.ys)
        no_events = jnp.zeros(0, ts.dtype), jnp.zeros(0, jnp.int32)
        solved = _Solved(zs, *no_events, stretch.steps, stretch.result, failure)
        retry = strictness.review(stretch.solver_state.peaks, presumed, failure)
    if options.guarded is None:
        solved = refuse_derivative_of_thresholds(problem, solved)
    return solved, retry


@eqx.filter_jit
@standard_promotion()
def _simulate(request: _Request) -> Simulation:
    (system, z, _), t0, ts = _pose(request)
    subject, layout = request.subject, system.layout
    strictness = Strictness.at_first(z[: layout.size], Following.TO_FLOOR)
    zs, event_ts, places, (accepted, rejected), result, failure = in_both_modes(
        standard_promotion()(_solve), request, strictness
    )
    ys = subject.for_user(eqx.filter_vmap(layout.unflatten)(zs[:, : layout.size]))
    keys = [key for _, key in system.settings]
    args = subject.given_at(ts) | dict(zip(keys, zs.T[layout.size :], strict=True))
    limits = request.max_steps, request.max_events, request.listed_events
    stats = dict(
        num_steps=accepted + rejected,
        num_accepted_steps=accepted,
        num_rejected_steps=rejected,
        num_events=jnp.sum(places >= 0, dtype=jnp.int32),
    )
    names = Names.of(subject, system, t0, z, "simulation", *limits)
    return Simulation(
        ts=ts,
        ys=ys,
        result=failure.result(result),
        stats=stats,
        event_ts=event_ts,
        event_indices=places,
        _failure=failure,
        _args=args,
        _names=names,
    )
