"""`simulate`: it checks its options, solves, and then attaches the derivatives."""

import functools as ft
from collections.abc import Iterable
from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from ..._core.failures import Failure, Reason
from ..._core.instants import has_come
from ..._core.private import standard_promotion
from ..._core.reductions import any_of
from ..._core.status import to_result
from ..._core.trees import stop_gradient_of_arrays
from ..._linear.choice import stiff_step_cost
from ..._loop.events.kinds import Event, real_array
from ..._loop.events.rules import Listed, merge_doses, rules_of
from ..._loop.events.triggers import Triggers
from ..._loop.recorded import with_record
from ..._loop.sweep import Record
from ..._problem.field import Field
from ..._program.hoisting import Closure
from ..._program.switches import refuse_hidden_derivative
from ..._solvers.base import require_count
from ..._solvers.guarded import Guarded
from ..._solvers.rodas5p import Rodas5P
from ..equilibria.equilibrium import SteadyState
from ..solving.diagnosis import diagnose
from ..solving.options import Options, pose
from ..solving.strictness import Following, Retry, Strictness, with_retries
from ..solving.tolerances import default_rtol
from ..subject.inputs import number, positive, require_solver, tolerance
from ..subject.models import Start, Subject
from ..subject.named import Names, raising
from .logs import Log, Values
from .loop import Loop, State
from .replay import Replay
from .simulation import Simulation

# Unless a stiff step costs this many explicit ones, it is not worth compiling both.
_DEAR = 6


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
    - `solver`: one of ours or of Diffrax's. The default is `Rodas5P()`. Where its steps
        are dear, explicit ones stand in for as long as the model allows.
    - `rtol`: the default is 1e-7, or 1e-5 in float32.
    - `atol`: by default each state has its own, in proportion to its size.
    - `max_steps`: the most steps from one event, or switch in time, to the next.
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


def _options(request: _Request, field: Field, events_read_state: bool) -> Options:
    solver = request.solver
    if solver is None:
        solver = Rodas5P() if field.structure.has_jacobian else Guarded(dfx.Tsit5())
    rtol, atol, dt0 = request.rtol, request.atol, request.dt0
    fixed = dt0 is not None and rtol is None and atol is None
    if not fixed and not isinstance(solver, dfx.AbstractAdaptiveSolver):
        raise ValueError(
            f"`{type(solver).__name__}` has no error estimate, so it needs fixed "
            "steps. Pass `dt0`, and neither `rtol` nor `atol`."
        )
    cost = None
    if request.solver is None and field.structure.has_jacobian and not fixed:
        cost = stiff_step_cost(field.structure.sparsity)
        cost = cost if cost > _DEAR else None
    rtol = default_rtol(field.layout.eps) if rtol is None else rtol
    dt0 = None if dt0 is None else dt0.astype(request.ts.dtype)
    options = Options(
        solver, rtol, atol, dt0, fixed, request.max_steps, events_read_state, cost
    )
    return stop_gradient_of_arrays(options)


def _prepare(request: _Request, start: Start, t0: Array) -> tuple[Loop, Array]:
    """Traces the user's functions, so that all that they close over is an input.

    Also gives the start's `z`. The loop's own has no derivative.
    """
    (system, z, own), ts = start, request.ts
    sound = jnp.all(jnp.diff(ts, prepend=t0) >= 0) & jnp.isfinite(ts[-1] - t0)
    failure = Failure.of(Reason.NONE, t0).or_else(
        ~sound, Failure.of(Reason.SAVED_TIMES, t0)
    )
    t0, ts = jnp.where(sound, t0, 0), jnp.where(sound, ts, 0)
    posing = Closure(
        lambda t, z: pose(
            system.term, t, system.state(z), system.arguments(z), request.solver
        ),
        t0,
        z,
    )
    problem, rules = posing(t0, z).problem, None
    z = refuse_hidden_derivative(problem.field.written, problem.signed, z)
    if request.events or own:
        placed = list(enumerate(own, start=request.listed_events))
        rules = rules_of(system, request.events, placed, t0, z)
        for trigger in rules.triggers:
            z = refuse_hidden_derivative(trigger, True, z)
    return Loop(
        pose=posing,
        rules=rules,
        triggers=Triggers(rules.triggers) if rules and rules.triggers else None,
        options=_options(request, problem.field, bool(rules and not rules.only_doses)),
        t0=t0,
        ts=ts,
        z0=lax.stop_gradient(z),
        failure=failure,
        states=system.layout.size,
        max_events=request.max_events,
    ), z


class _Solved(NamedTuple):
    values: Values
    first: State
    end: State
    failure: Failure
    strictness: Strictness


def _attempt(
    loop: Loop, settings: tuple[Strictness, Record | None]
) -> tuple[_Solved, Retry]:
    (strictness, record), first = settings, loop.start(settings[0])
    values = Values.empty(loop.ts, loop.z0, loop.room_for_events)
    log = Log(values, record and record.cleared())
    end, (values, record) = loop.run(first, strictness, log)
    assert values is not None
    now, atol = end.now, end.segment.atol
    stopped = diagnose(loop.course(end), loop.pose(now.t, end.z).rates, now, atol)
    failure = end.failure.or_else(stopped.failed, stopped)
    if end.timing is not None:
        spoilt = end.timing.spoilt
        brief = Failure.of(Reason.TIMING, end.timing.since, jnp.argmax(spoilt))
        failure = failure.or_else(any_of(spoilt), brief)
    magnified = end.events is not None and end.events.magnified
    presumed = jnp.where(end.peaks.sizes > 0, end.presumed, 0)
    needed, stricter = strictness.review(end.peaks, presumed, failure, magnified)
    solved = _Solved(values, first, end, failure, strictness)
    return solved, Retry(needed, (stricter, record))


def _lenient(loop: Loop) -> Strictness:
    return Strictness.at_first(loop.z0[: loop.states], Following.TO_FLOOR)


@eqx.filter_jit
@standard_promotion()
def _solve(inputs: tuple[Loop, Array], record: Record | None) -> tuple[_Solved, Any]:
    loop = inputs[0]
    solved, (_, record) = with_retries(
        ft.partial(_attempt, loop), (_lenient(loop), record)
    )
    return solved, record


@eqx.filter_jit
@standard_promotion()
def _simulate(request: _Request) -> Simulation:
    subject, ts, t0 = request.subject, request.ts, request.t0.astype(request.ts.dtype)
    start = subject.start(jnp.result_type(*subject.dtypes, ts))
    (system, z, _), (loop, z0) = start, _prepare(request, start, t0)
    layout = system.layout
    empty = stop_gradient_of_arrays(loop).empty_record(_lenient(loop))
    solved, record = with_record(_solve, (loop, z0), empty)
    values, first, end, failure, strictness = solved
    zs, event_ts, places = (x[:-1] for x in values)
    count = jnp.sum(places >= 0, dtype=jnp.int32)
    replay = Replay(first, record, loop, strictness, ~failure.failed, count)
    of_zs, of_events = replay.changes(z0, end, zs, event_ts)
    unsaved = jnp.arange(len(ts)) >= end.saved
    reached = ~unsaved | (has_come(ts, end.now.t) & ~end.failure.failed)
    reached &= (failure.reason != Reason.TIMING) | (ts < failure.t)
    zs = jnp.where(unsaved[:, None], end.z, zs) + of_zs
    zs, event_ts = jnp.where(reached[:, None], zs, jnp.inf), event_ts + of_events
    accepted, rejected, divided = end.now.steps
    ys = subject.for_user(eqx.filter_vmap(layout.unflatten)(zs[:, : layout.size]))
    keys = [key for _, key in system.settings]
    args = subject.given_at(ts) | dict(zip(keys, zs.T[layout.size :], strict=True))
    limits = request.max_steps, request.max_events, request.listed_events
    stats = dict(
        num_steps=accepted + rejected,
        num_accepted_steps=accepted,
        num_rejected_steps=rejected,
        num_divided_steps=divided,
        num_events=count,
    )
    names = Names.of(subject, system, t0, z, "simulation", *limits)
    return Simulation(
        ts=ts,
        ys=ys,
        result=failure.result(to_result(end.now.status)),
        stats=stats,
        event_ts=event_ts,
        event_indices=places,
        _failure=failure,
        _args=args,
        _names=names,
    )
