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

from .._core.loops import as_one_function, loop_while
from .._core.private import SaveState, clip_to_end
from .._core.trees import choose, floats_of, stop_gradient_of_arrays, zeros_like
from .._loop.record import Record
from .._loop.recorded import AbstractRecordedSolve, changes_in
from .._loop.saltation import change_of
from .._loop.sweep import Read, Rule
from .._methods.wrapped import with_stage_loop
from .base import AbstractGuardedSolver
from .moving_times import MovingTimes

_ROWS = 1024
# Diffrax moves the end of a step onto `t1` from this many units in the last place.
_SNAP = 100
# Ours are retaken bare if they were whole. Any other step is taken again as it was.
_WHOLE, _AGAIN = range(2)


def _moved(tree: PyTree, change: PyTree) -> PyTree:
    return eqx.combine(jtu.tree_map(jnp.add, floats_of(tree), change), tree)


def _changes(tree: PyTree) -> PyTree:
    return jtu.tree_map(change_of, floats_of(tree))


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


class _Row(NamedTuple):
    t0: Float[Array, ""]
    t1: Float[Array, ""]
    next_t: Float[Array, ""]  # It is later than `t1` across a jump.
    number: Int[Array, ""]
    saves: tuple[tuple, tuple]  # Before and after it.
    y0: PyTree
    known: Any  # What the row's kind needs of the step.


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

    def attempt(self, now: _State, end: Array, grid: Grid | None) -> tuple:
        """The next state, whether the step was kept, and its `dense_info`.

        No step passes the `end`. With a `grid`, they are those that it lists.
        """
        t0, t1, made_jump = now.t, jnp.minimum(now.next_t, end), now.made_jump
        if grid is not None:
            t0, t1, made_jump = (x[now.accepted] for x in grid)
        solver = self.with_stage_loop("lax").solver
        y, error, info, solver_state, result = solver.step(
            self.terms, t0, t1, now.y, self.args, now.solver_state, made_jump
        )
        error = jtu.tree_map(lambda x: jnp.where(jnp.isnan(x), jnp.inf, x), error)
        order: Any = solver.error_order(self.terms)
        controller = self.stepsize_controller
        keep, t, next_t, jumped, controller_state, _ = controller.adapt_step_size(
            t0, t1, now.y, y, self.args, error, order, now.controller_state
        )
        if grid is not None:
            keep, t = True, jnp.where(keep, t, t1)
        keep, t = jnp.asarray(keep), jnp.minimum(t, self.t1)
        floor = self.t1 - _SNAP * jnp.spacing(jnp.nan_to_num(abs(self.t1)))
        y, solver_state, made_jump = choose(
            keep, (y, solver_state, jumped), (now.y, now.solver_state, made_jump)
        )
        accepted = now.accepted + keep
        pairs = zip(self.subs, now.saves, strict=True)
        return (
            _State(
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
            ),
            keep,
            (t0, t1),
            info,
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
    grid: Grid | None
    # How the solve ended: at what time, after how many steps, and in what last step.
    end: Float[Array, ""]
    steps: Int[Array, "2"]
    last_step: tuple[Array, Array] | None
    succeeded: Bool[Array, ""]
    dense: bool = eqx.field(static=True)
    ours: bool = eqx.field(static=True)  # Whether the solver is, with no wrapper.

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

    def start(self) -> _State:
        return self.first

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

    def take(self, now: _State) -> tuple[_State, Array, list[_Row | None], Array]:
        """The next state, whether its step was kept, its rows, and which to use."""
        end = self.end
        if self.last_step is not None:
            # An event is located within the last step, so that must be the same one.
            last = now.t >= self.last_step[0]
            now = now._replace(next_t=jnp.where(last, self.last_step[1], now.next_t))
            end = jnp.where(last, self.last_step[1], self.last_step[0])
        state, keep, (t0, t1), info = self.attempt(now, end, self.grid)
        row = _Row(t0, t1, state.t, now.accepted, (now.saves, state.saves), now.y, None)
        whole = again = None
        if "corrections" in info and self.ours:
            whole = row._replace(known=info | dict(y0=None, spline=None))
        if whole is None or "divided" in info:
            again = row._replace(known=(now.solver_state, now.made_jump))
        kind = (
            _AGAIN
            if whole is None
            else jnp.where(info.get("divided", False), _AGAIN, _WHOLE)
        )
        return state, keep & ~state.failed, [whole, again], jnp.asarray(kind)

    def resume(self, state: _State) -> tuple[_State, Record]:
        def run(
            self: _Retracing, start: tuple[_State, Record]
        ) -> tuple[_State, Record]:
            def advance(now: tuple[_State, Record]) -> tuple[_State, Record]:
                (state, keep, rows, kind), record = self.take(now[0]), now[1]
                for i, row in enumerate(rows):
                    record = (
                        record
                        if row is None
                        else record.adding(i, row, keep & (kind == i))
                    )
                return state, record

            running = lambda now: self.running(now[0]) & now[1].has_room
            return loop_while(running, advance, start, lambda now: now[1].rows)

        forms = zeros_like(jax.eval_shape(lambda: self.take(state)[2]))
        return as_one_function(
            self.states, run, self, (state, Record.empty(forms, _ROWS))
        )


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


def attach_derivatives(solve: Solve, start: Any, end: Any, grid: Grid | None) -> Any:
    """The `end` of Diffrax's loop, with the derivatives that it has from `start`."""
    saves = _leaves_of(SaveState, start.save_state)
    counts: Any = lambda *xs: tuple(jnp.asarray(x, jnp.int32) for x in xs)
    first = _State(
        start.tprev,
        start.tnext,
        start.y,
        jnp.asarray(start.made_jump),
        start.solver_state,
        start.controller_state,
        jnp.asarray(False),
        attempts=jnp.int32(0),
        accepted=jnp.int32(0),
        saves=tuple(counts(x.saveat_ts_index, x.save_index) for x in saves),
    )
    first, event = lax.stop_gradient(first), solve.event is not None
    traced = lambda f, *like: eqx.filter_closure_convert(lambda *x: f(*x), *like)
    retracing = _Retracing(
        attempt=stop_gradient_of_arrays(traced(solve.attempt, first, end.tprev, grid)),
        advances=(),
        ours=isinstance(solve.solver, AbstractGuardedSolver),
        values=(),
        first=first,
        grid=grid,
        end=end.tprev,
        steps=jnp.stack(counts(end.num_accepted_steps, end.num_rejected_steps)),
        last_step=(end.event_tprev, end.event_tnext)
        if event and grid is None
        else None,
        succeeded=dfx.is_okay(end.result),
        dense=solve.saveat.dense,
    )
    rows = zeros_like(jax.eval_shape(lambda: retracing.take(first)[2]))
    info = zeros_like(
        jax.eval_shape(lambda: retracing.attempt(first, end.tprev, grid)[3])
    )
    times = MovingTimes.of(solve.stepsize_controller, solve.t0, solve.t1, solve.dt0)
    rules = _Rules(solve, times, info.get("spline"))
    # In a smooth field, nothing that our solvers remember has a derivative.
    memory = None if rows[_WHOLE] else _changes(start.solver_state)
    change = _Change(_changes(start.y), memory, floats_of(info) if event else None)
    pairs = zip((rules.whole, rules.again), rows, strict=True)
    advances = tuple(row and traced(f, change, row) for f, row in pairs)
    row = (rows[_WHOLE] or rows[_AGAIN])._replace(y0=None, known=None)
    values = [ft.partial(rules.saved, i) for i in range(len(saves))]
    values += [rules.dense] * solve.saveat.dense
    values = tuple(traced(f, (first.y, info), row, row.number) for f in values)
    retracing = dataclasses.replace(retracing, advances=advances, values=values)

    def saved(state: Any) -> tuple:
        pairs = [(x.ts, x.ys) for x in _leaves_of(SaveState, state.save_state)]
        return *pairs, *[state.dense_infos] * solve.saveat.dense

    last, outputs = changes_in(retracing, change, floats_of(saved(end)))
    # What was saved before the first step has its derivative already.
    outputs = jtu.tree_map(jnp.add, outputs, _changes(saved(start)))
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
