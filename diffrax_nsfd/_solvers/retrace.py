"""Takes the steps of a `diffeqsolve` again, to record and differentiate them."""

import dataclasses
import functools as ft
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core.loops import as_one_function, loop_while, write
from .._core.private import SaveState, clip_to_end, standard_promotion, while_loop
from .._core.trees import choose, floats_of, stop_gradient_of_arrays, zeros_like
from .._loop.recorded import AbstractRecordedSolve, changes_in, with_record
from .._loop.rows import Corrections
from .._loop.saltation import changes_of
from .._loop.sweep import Read, Record, Rule
from .._methods.wrapped import with_stage_loop
from .base import AbstractGuardedSolver
from .moving_times import MovingTimes
from .state import Decisions, SolverState

_ROWS = 1024
# Diffrax moves the end of a step onto `t1` from this many units in the last place.
_SNAP = 100
# Ours are retaken bare if they were whole. Any other step is taken again as it was.
_WHOLE, _AGAIN = range(2)


def _moved(tree: PyTree, change: PyTree) -> PyTree:
    return eqx.combine(jtu.tree_map(jnp.add, floats_of(tree), change), tree)


def _leaves_of(kind: type, tree: PyTree) -> list:
    return jtu.tree_leaves(tree, is_leaf=lambda x: isinstance(x, kind))


class Grid(NamedTuple):
    """The accepted steps, kept where each of them is saved."""

    starts: Any
    ends: Any
    jumps: Any


class _State(NamedTuple):
    """Diffrax's own, without what it saves."""

    t: Float[Array, ""]
    next_t: Float[Array, ""]
    y: PyTree
    made_jump: Bool[Array, ""]
    solver_state: PyTree
    controller_state: PyTree
    failed: Bool[Array, ""]
    attempts: Int[Array, ""]
    accepted: Int[Array, ""]
    # For each `SubSaveAt`, how many of its `ts` have passed, and how much it has saved.
    saves: tuple[tuple[Int[Array, ""], Int[Array, ""]], ...]

    @classmethod
    def of(cls, state: Any) -> "_State":
        count = lambda x: jnp.asarray(x, jnp.int32)
        saves = _leaves_of(SaveState, state.save_state)
        return cls(
            t=state.tprev,
            next_t=state.tnext,
            y=state.y,
            made_jump=jnp.asarray(state.made_jump),
            solver_state=state.solver_state,
            controller_state=state.controller_state,
            failed=~jnp.asarray(dfx.is_okay(state.result)),
            attempts=count(state.num_steps),
            accepted=count(state.num_accepted_steps),
            saves=tuple((count(x.saveat_ts_index), count(x.save_index)) for x in saves),
        )


class _Row(NamedTuple):
    t0: Float[Array, ""]
    t1: Float[Array, ""]
    next_t: Float[Array, ""]  # It is later than `t1` across a jump.
    number: Int[Array, ""]
    saves: tuple[tuple, tuple]  # Before and after it.
    y0: PyTree
    known: Any  # What the row's kind needs of the step.


def _deciding(state: PyTree, decisions: Decisions | None) -> PyTree:
    ours = isinstance(state, SolverState)
    return dataclasses.replace(state, decisions=decisions) if ours else state


def _rows(before: _State, after: _State, t1: Array) -> list[_Row | None]:
    """One of each kind that the step could leave."""
    saves, state = (before.saves, after.saves), before.solver_state
    row = _Row(before.t, t1, after.t, before.accepted, saves, before.y, None)
    again = row._replace(known=(_deciding(state, None), before.made_jump))
    if (decisions := getattr(after.solver_state, "decisions", None)) is None:
        return [None, again]
    return [row._replace(known=decisions), None if decisions.divided is None else again]


def _noting(record: Record, before: _State, after: _State, t1: Array) -> Record:
    kept = (after.accepted > before.accepted) & ~after.failed
    whole, again = _rows(before, after, t1)
    if whole is not None:
        bare = kept if again is None else kept & ~whole.known.divided
        record, kept = record.adding(_WHOLE, whole, bare), kept & ~bare
    return record if again is None else record.adding(_AGAIN, again, kept)


class _Change(NamedTuple):
    y: PyTree
    solver_state: PyTree
    dense_info: PyTree  # Of the last step, for an event.


class Solve(NamedTuple):
    """The arguments of Diffrax's loop. They hold the user's functions."""

    terms: Any
    solver: dfx.AbstractSolver
    stepsize_controller: dfx.AbstractStepSizeController
    args: PyTree
    saveat: dfx.SaveAt
    event: dfx.Event | None
    t0: Array
    t1: Array
    dt0: Array | None
    max_steps: int | None

    @property
    def subs(self) -> list[dfx.SubSaveAt]:
        return _leaves_of(dfx.SubSaveAt, self.saveat.subs)

    @property
    def saves_steps(self) -> bool:
        return self.saveat.dense or any(x.steps for x in self.subs)

    def with_stage_loop(self, kind: str) -> "Solve":
        return self._replace(solver=with_stage_loop(self.solver, kind))

    def _step(self, now: _State, t1: Array) -> tuple:
        solver, state = self.with_stage_loop("lax").solver, now.solver_state
        return solver.step(
            self.terms, now.t, t1, now.y, self.args, state, now.made_jump
        )

    def noting_decisions(self, start: _State) -> _State:
        """The start of a solve whose steps can be retaken bare, if any can."""
        state, ours = start.solver_state, isinstance(self.solver, AbstractGuardedSolver)
        if not ours or not isinstance(state, SolverState):
            return start
        plain = all(sub.fn is dfx.SubSaveAt(t1=True).fn for sub in self.subs)
        asked = Decisions(Corrections(None, None), None, None if plain else start.t)
        asking = start._replace(solver_state=_deciding(state, asked))
        *_, info, like, _ = eqx.filter_eval_shape(lambda: self._step(asking, start.t))
        if "first_slope" in info:  # The field switches.
            return start
        return start._replace(solver_state=_deciding(state, zeros_like(like.decisions)))

    def attempt(self, now: _State, t1: Array, listed: bool) -> _State:
        """The step up to `t1`. If it is `listed` in a `Grid`, it is always kept."""
        t0, made_jump = now.t, now.made_jump
        y, error, _, solver_state, result = self._step(now, t1)
        error = jtu.tree_map(lambda x: jnp.where(jnp.isnan(x), jnp.inf, x), error)
        order: Any = self.solver.error_order(self.terms)
        controller = self.stepsize_controller
        keep, t, next_t, jumped, controller_state, _ = controller.adapt_step_size(
            t0, t1, now.y, y, self.args, error, order, now.controller_state
        )
        if listed:
            keep, t = True, jnp.where(keep, t, t1)
        keep, t = jnp.asarray(keep), jnp.minimum(t, self.t1)
        floor = self.t1 - _SNAP * jnp.spacing(jnp.nan_to_num(abs(self.t1)))
        y, solver_state, made_jump = choose(
            keep, (y, solver_state, jumped), (now.y, now.solver_state, made_jump)
        )
        accepted = now.accepted + keep
        pairs = zip(self.subs, now.saves, strict=True)
        return _State(
            t=t,
            next_t=clip_to_end(t, next_t, self.t1, floor, keep),
            y=y,
            made_jump=made_jump,
            solver_state=solver_state,
            controller_state=controller_state,
            failed=keep & ~dfx.is_okay(result),
            attempts=now.attempts + 1,
            accepted=accepted,
            saves=tuple(_saved_by(sub, *x, t1, keep, accepted) for sub, x in pairs),
        )


def _saved_by(
    sub: dfx.SubSaveAt, passed: Array, saved: Array, t: Array, keep: Array, steps: Array
) -> tuple[Array, Array]:
    now = passed
    if (ts := sub.ts) is not None:
        running = lambda i: keep & (i < len(ts)) & (ts[i] <= t)
        now = lax.while_loop(running, lambda i: i + 1, passed)
    return now, saved + (now - passed) + (sub.steps and keep & (steps % sub.steps == 0))


class _Retracing(AbstractRecordedSolve):
    """Its functions are traced, so all that they close over is among its arrays."""

    attempt: Callable
    advances: tuple[Callable | None, ...]
    values: tuple[Callable, ...]
    first: _State
    record: Record
    grid: Grid | None
    # How the solve ended: at what time, after how many steps, and in what last step.
    end: Float[Array, ""]
    steps: Int[Array, "2"]
    last_step: tuple[Array, Array] | None
    succeeded: Bool[Array, ""]
    dense: bool = eqx.field(static=True)

    @property
    def states(self) -> int:
        return sum(x.size for x in jtu.tree_leaves(self.first.y))

    @property
    def rules(self) -> Sequence[Rule | None]:
        spans: list[Callable] = [
            lambda row, i=i: (row.saves[0][i][1], row.saves[1][i][1])
            for i in range(len(self.first.saves))
        ]
        spans += [lambda row: (row.number, row.number + 1)] * self.dense
        bare = lambda row: row._replace(y0=None, known=None)
        reads = tuple(
            Read(lambda self, x, row, j, i=i: self.values[i](x, bare(row), j), span)
            for i, span in enumerate(spans)
        )
        return [
            advance and Rule(lambda self, *x, i=i: self.advances[i](*x), reads)
            for i, advance in enumerate(self.advances)
        ]

    def _unfinished(self, state: _State) -> Bool[Array, ""]:
        if self.grid is not None:
            return state.accepted < self.steps[0]
        return state.t < self.end

    def running(self, state: _State) -> Bool[Array, ""]:
        # Rounding could make this solve longer than the first, but not by much.
        patient = state.attempts < 2 * self.steps.sum() + 2
        return self._unfinished(state) & ~state.failed & patient

    def went_astray(self, state: _State) -> Bool[Array, ""]:
        return self.succeeded & (state.failed | self._unfinished(state))

    def _advance(self, now: _State, record: Record) -> tuple[_State, Record]:
        t1 = jnp.minimum(now.next_t, self.end)
        if self.grid is not None:
            t0, t1, made_jump = (x[now.accepted] for x in self.grid)
            now = now._replace(t=t0, made_jump=made_jump)
        elif self.last_step is not None:
            # An event is located within the last step, so that must be the same one.
            start, end = self.last_step
            t1 = jnp.where(now.t >= start, end, jnp.minimum(now.next_t, start))
        after = self.attempt(now, t1)
        return after, _noting(record, now, after, t1)

    def resume(self, state: _State, record: Record) -> tuple[_State, Record]:
        def run(self: _Retracing, start: tuple) -> tuple[_State, Record]:
            running = lambda now: self.running(now[0]) & now[1].has_room
            advance = lambda now: self._advance(*now)
            return loop_while(running, advance, start, lambda now: now[1].rows)

        return as_one_function(self.states, run, self, (state, record))


class _Rules(NamedTuple):
    """How each row is done again, before that has been traced."""

    solve: Solve
    times: MovingTimes
    spline: Any  # That of a step which was not divided.

    def _after(self, change: _Change, y: PyTree, state: PyTree, info: Any) -> tuple:
        kept = None if change.dense_info is None else floats_of(info)
        state = None if change.solver_state is None else floats_of(state)
        return _Change(y, state, kept), (y, info)

    def whole(self, change: _Change, row: _Row) -> tuple:
        solve, (t0, t1) = self.solve, map(self.times, (row.t0, row.t1))
        assert isinstance(solve.solver, AbstractGuardedSolver)
        y0 = _moved(row.y0, change.y)
        info = solve.solver._retake(solve.terms, t0, t1, y0, solve.args, row.known)
        info = info | dict(spline=self.spline)
        return self._after(change, info["layout"].unflatten(info["y1"]), None, info)

    def again(self, change: _Change, row: _Row) -> tuple:
        solve, (state, made_jump) = self.solve.with_stage_loop("bounded"), row.known
        t0, t1, y0 = self.times(row.t0), self.times(row.t1), _moved(row.y0, change.y)
        if change.solver_state is not None:
            state = _moved(state, change.solver_state)
        y, _, info, state, result = solve.solver.step(
            solve.terms, t0, t1, y0, solve.args, state, made_jump
        )
        # If rounding fails the step this time, its derivative is that of no step.
        spoilt = lambda x: (
            x * jnp.where(dfx.is_okay(result), 1, jnp.nan).astype(x.dtype)
        )
        return self._after(change, jtu.tree_map(spoilt, y), state, info)

    def saved(self, number: int, source: tuple, row: _Row, index: Array) -> tuple:
        sub, (y, info), t = self.solve.subs[number], source, self.times(row.next_t)
        if sub.ts is not None:
            (passed, saved), (now, _) = row.saves[0][number], row.saves[1][number]
            t0, t1, entry = (
                self.times(row.t0),
                self.times(row.t1),
                passed + index - saved,
            )
            curve = self.solve.solver.interpolation_cls(t0=t0, t1=t1, **info)
            between = sub.ts[entry], curve.evaluate(sub.ts[entry])
            t, y = choose(entry < now, between, (t, y)) if sub.steps else between
        return t, floats_of(sub.fn(t, y, self.solve.args))

    def dense(self, source: tuple, row: _Row, index: Array) -> PyTree:
        return floats_of(source[1])


def _traced(function: Callable, *like: Any) -> Callable:
    return eqx.filter_closure_convert(lambda *x: function(*x), *like)


def _loop(
    solve: Solve, loop: Callable, advance: Callable, start: Any, record: Record | None
) -> tuple[tuple[Any, Grid | None], Record | None]:
    """Diffrax's own, which also fills a record if it is given one."""

    def note_and_advance(now: tuple) -> tuple:
        (state, grid, record), after = now, advance(now[0])
        row = Grid(state.tprev, state.tnext, jnp.asarray(state.made_jump))
        put = lambda x, rows: write(rows, state.num_accepted_steps, x)
        if record is not None:
            record = _noting(record, _State.of(state), _State.of(after), row.ends)
        return after, grid and jtu.tree_map(put, row, grid), record

    grid, state = None, start.solver_state
    if solve.saves_steps and solve.max_steps is not None:
        times = jnp.zeros(solve.max_steps, start.tprev.dtype)
        grid = Grid(times, times, jnp.zeros(solve.max_steps, bool))
    if record is not None:
        state = solve.noting_decisions(_State.of(start)).solver_state
    start = dataclasses.replace(start, solver_state=state)
    end, grid, record = loop(note_and_advance, (start, grid, record))
    end = dataclasses.replace(end, solver_state=_deciding(end.solver_state, None))
    return (end, grid), record


def _run(inputs: tuple, record: Record | None) -> tuple:
    plain, recording, start = inputs
    states = sum(x.size for x in jtu.tree_leaves(start.y))
    loop = plain if record is None else recording
    return as_one_function(states, lambda f, *x: f(*x), loop, start, record)


def take_steps(
    solve: Solve,
    running: Callable,
    advance: Callable,
    start: Any,
    *,
    max_steps: int | None,
    buffers: Callable,
) -> Any:
    """Stands in for Diffrax's loop over the steps."""
    start = jtu.tree_map(jnp.asarray, start)
    first = lax.stop_gradient(solve.noting_decisions(_State.of(start)))
    empty = Record.empty(_rows(first, first, first.t), _ROWS)
    written = lambda x: (buffers(x[0]), x[1], *([x[2].rows] if x[2] else ()))
    options: Any = dict(max_steps=max_steps, buffers=written, kind="lax")
    while_running = ft.partial(while_loop, lambda x: running(x[0]), **options)
    run = ft.partial(_loop, solve, while_running, advance)
    loops = [_traced(run, start, record) for record in (None, empty)]
    (end, grid), record = with_record(_run, (*loops, start), empty)
    with standard_promotion():
        return _with_derivatives(solve, start, end, first, record, grid)


def _with_derivatives(
    solve: Solve, start: Any, end: Any, first: _State, record: Record, grid: Grid | None
) -> Any:
    """The `end` of Diffrax's loop, with the derivatives that it has from `start`."""
    event, rows = solve.event is not None, _rows(first, first, first.t)
    info = zeros_like(jax.eval_shape(lambda: solve._step(first, first.t)[2]))
    times = MovingTimes.of(solve.stepsize_controller, solve.t0, solve.t1, solve.dt0)
    rules = _Rules(solve, times, info.get("spline"))
    # In a smooth field, nothing that our solvers remember has a derivative.
    memory = None if rows[_WHOLE] else changes_of(start.solver_state)
    change = _Change(changes_of(start.y), memory, floats_of(info) if event else None)
    pairs = zip((rules.whole, rules.again), rows, strict=True)
    row = next(filter(None, rows))._replace(y0=None, known=None)
    values = [ft.partial(rules.saved, i) for i in range(len(first.saves))]
    values += [rules.dense] * solve.saveat.dense
    attempt = ft.partial(solve.attempt, listed=grid is not None)
    steps = jnp.int32([end.num_accepted_steps, end.num_rejected_steps])
    retracing = _Retracing(
        attempt=stop_gradient_of_arrays(_traced(attempt, first, first.t)),
        advances=tuple(row and _traced(f, change, row) for f, row in pairs),
        values=tuple(_traced(f, (first.y, info), row, row.number) for f in values),
        first=first,
        record=record,
        grid=grid,
        end=end.tprev,
        steps=steps,
        last_step=(end.event_tprev, end.event_tnext) if event else None,
        succeeded=dfx.is_okay(end.result),
        dense=solve.saveat.dense,
    )

    def saved(state: Any) -> tuple:
        pairs = [(x.ts, x.ys) for x in _leaves_of(SaveState, state.save_state)]
        return *pairs, *[state.dense_infos] * solve.saveat.dense

    last, outputs = changes_in(retracing, change, floats_of(saved(end)))
    # What was saved before the first step has its derivative already.
    outputs = jtu.tree_map(jnp.add, outputs, changes_of(saved(start)))
    moved = dict(y=_moved(end.y, last.y), tprev=times(end.tprev))
    if memory is not None:
        moved["solver_state"] = _moved(end.solver_state, last.solver_state)
    if solve.saveat.dense:
        moved["dense_infos"] = _moved(end.dense_infos, outputs[-1])
        moved["dense_ts"] = jax.vmap(times)(end.dense_ts)
    if event:
        moved["event_tprev"], moved["event_tnext"] = map(
            times, (end.event_tprev, end.event_tnext)
        )
        moved["event_dense_info"] = _moved(end.event_dense_info, last.dense_info)
    changes = iter(outputs)

    def with_changes(x: Any) -> Any:
        ts, ys = _moved((x.ts, x.ys), next(changes))
        return dataclasses.replace(x, ts=ts, ys=ys)

    is_save = lambda x: isinstance(x, SaveState)
    moved["save_state"] = jtu.tree_map(with_changes, end.save_state, is_leaf=is_save)
    return dataclasses.replace(end, **moved)
