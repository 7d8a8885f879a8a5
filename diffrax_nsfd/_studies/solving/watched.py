"""A solver that ends its solve in the step where a trigger may change.

Diffrax's own events look only at the ends of each step, and so miss a condition that
rises and falls again within one.
"""

import dataclasses
import functools as ft
from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
import jax.tree_util as jtu
from jax import lax
from jaxtyping import Array, PyTree

from ..._core.layout import Layout
from ..._core.observer import AbstractObserver
from ..._core.promotion import standard_promotion
from ..._core.trees import stop_gradient_of_arrays
from ..._guard.following import History, Populations
from ..._loop.events.triggers import Curve, beyond_change
from ..._loop.search import Watch
from ..._problem.regrowth import Roles
from ..._solvers.base import AbstractGuardedSolver
from ..._solvers.controller import guarded_within
from ..._solvers.state import SolverState
from .strictness import Following
from .tolerances import Peaks

# The only way for a solver to stop `diffeqsolve` early is to report a failure. This
# result is used for that, since nothing else here can cause it.
CUT_SHORT = dfx.RESULTS.max_steps_rejected


class Step(NamedTuple):
    t0: Array
    t1: Array
    dense_info: PyTree


class WatchedState(NamedTuple):
    inner: Any
    start: Array
    first_step: Array  # Its length, or zero before it.
    peaks: Peaks
    last: Step | None  # Kept only if there is something to watch.
    beyond: Array  # A time in that step by which a comparison has changed, or infinity.


def handed_on(state: WatchedState, earlier: History) -> History:
    """What the next solve resumes from. It has the same form whatever the solver."""
    inner = state.inner
    followed = isinstance(inner, SolverState) and inner.populations
    return followed.history if followed else earlier


class Watched(AbstractObserver):
    solver: dfx.AbstractSolver
    watches: list[Watch]
    layout: Layout
    settings: Array  # The rest of `z`, which is constant within a solve.
    # What the last solve knew of small populations, and the states changed since.
    history: History
    changed: Array
    following: Array  # A `Following`.
    # Whether that can come to `EVERY_STATE`, even in a field that has no populations.
    events_read_state: bool = False
    autonomous: bool = False  # Whether the time is known to have no effect.

    @classmethod
    def with_no_events(
        cls,
        solver: dfx.AbstractSolver,
        layout: Layout,
        history: History,
        following: Array,
        autonomous: bool = False,
    ) -> "Watched":
        nothing = [], layout, jnp.zeros(0), history, jnp.asarray(False)
        return cls(solver, *nothing, following, autonomous=autonomous)

    def _resumed(self, state: SolverState, y0: Array) -> SolverState:
        guarded = guarded_within(self.solver)
        floor = guarded and guarded.population_floor
        if floor is None or not (state.populations or self.events_read_state):
            return state
        nobody = jnp.zeros(y0.shape, bool)
        roles = state.populations.roles if state.populations else Roles(nobody, nobody)
        everyone = self.following == Following.EVERY_STATE
        roles = roles._replace(
            populations=roles.populations | everyone, followed=roles.followed | everyone
        )
        floor = jnp.where(self.following == Following.TO_FLOOR, floor, 0)
        fresh = Populations.starting_at(y0, roles, floor)
        return dataclasses.replace(
            state, populations=fresh.resuming(self.history, self.changed)
        )

    def curve(self, step: Step) -> Curve:
        t0, t1, dense_info = step
        interpolant = self.solver.interpolation_cls(t0=t0, t1=t1, **dense_info)
        state = lambda t: self.layout.flatten(interpolant.evaluate(t))
        # Bounds on an infinite number would be NaN.
        far = jnp.finfo(self.settings.dtype).max / 2
        return lambda t: jnp.concatenate([state(t), self.settings.clip(-far, far)])

    @standard_promotion()
    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> Any:
        init, last = self.solver.init, None
        if (guarded := guarded_within(self.solver)) is not None:
            # With no domain, `Guarded` would otherwise follow no population.
            init = ft.partial(AbstractGuardedSolver.init, guarded)
        inner = init(terms, t0, t1, y0, args)
        if isinstance(inner, SolverState):
            inner = self._resumed(inner, self.layout.flatten(y0))
            if self.autonomous:
                inner = dataclasses.replace(inner, horizon=None)
        if self.watches:
            step = self.solver.step
            info = eqx.filter_eval_shape(step, terms, t0, t1, y0, args, inner, False)[2]
            last = Step(t0, t1, jtu.tree_map(jnp.zeros_like, info))
        return WatchedState(
            inner=inner,
            start=lax.stop_gradient(t0),
            first_step=jnp.zeros_like(t0),
            peaks=Peaks.starting_at(self.layout.flatten(y0)),
            last=last,
            beyond=jnp.full_like(t0, jnp.inf),
        )

    @standard_promotion()
    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: PyTree,
        solver_state: WatchedState,
        made_jump: Any,
    ) -> Any:
        inner, start, first_step, peaks, last, beyond = solver_state
        y1, error, info, inner, result = self.solver.step(
            terms, t0, t1, y0, args, inner, made_jump
        )
        first_step = jnp.where(first_step > 0, first_step, lax.stop_gradient(t1 - t0))
        peaks = peaks.after(self.layout.flatten(y1), (t1 - t0) / (t1 - start))
        if self.watches:
            last = Step(t0, t1, info)
            beyond = self._look(last)
            beyond = jnp.where(result == dfx.RESULTS.successful, beyond, jnp.inf)
            result = dfx.RESULTS.where(jnp.isfinite(beyond), CUT_SHORT, result)
        state = WatchedState(inner, start, first_step, peaks, last, beyond)
        return y1, error, info, state, result

    # Diffrax traces each step three times or more, which `jit` makes once.
    @eqx.filter_jit
    def _look(self, step: Step) -> Array:
        self, step = stop_gradient_of_arrays((self, step))
        return beyond_change(self.watches, self.curve(step), step.t0, step.t1)
