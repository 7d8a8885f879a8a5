"""A step in a field that switches: whole if it meets no switch, and otherwise divided.

Diffrax's times can carry derivatives. Those of `PIDController` grow with each step that
is clipped to a jump, and would multiply the error of every later step. So a step is
taken here between fixed times, and only its result is moved with the end of the step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.instants import inside, shortest_step
from .._core.reductions import any_of
from .._core.status import OK, OUTSIDE, status_if
from .._core.trees import choose
from .._guard.pieces import MAX_PIECES, Pieces
from .._guard.proposal import AbstractMethod
from .._guard.trial import Outcome
from .._problem.modes import Modes
from .._problem.region import Region
from . import adaptive
from .backsolve import Backsolve
from .crossing import Crossing, Flow
from .derivative_rules import mask_failed_derivative
from .division import Divided, Division
from .policies import Policy, UnderControl, attempt_whole, locked
from .position import Arrival, Position, enter
from .saltation import change_of, move_in_time, with_nan_derivative_if
from .search import hull

# An error above 1 rejects a step, however the controller's norm rounds.
_REJECTED = 2
# A step that got nowhere counts as having got this far, so that its error is finite.
_LEAST_COVERED = 1 / 100


class SwitchMemory(NamedTuple):
    """What one step leaves for the next."""

    t: Array
    # Its `y` has the derivative at a fixed time.
    position: Position
    kept: Array  # See `Modes`.

    @classmethod
    def starting_at(cls, modes: Modes, t: Array, y: Array) -> "SwitchMemory":
        mode = jnp.zeros(modes.switches.size)
        nowhere, never = jnp.full_like(y, jnp.inf), jnp.full_like(t, jnp.inf)
        position = Position(nowhere, mode, mode != 0, jnp.zeros(2, jnp.int32))
        return cls(never, position, modes.knots_to_keep(t, y))


class Switching(NamedTuple):
    """What a step needs to know of the solve, beyond what any other field needs."""

    memory: SwitchMemory
    made_jump: Array
    # How many knots of data, or thresholds, are located in one solve. Any after that
    # are left to error control, so that they cannot use up `max_steps`.
    budget: float
    dense: bool
    error_order: int
    backsolve: Backsolve | None


class Switched(NamedTuple):
    """In the outcome, and in `y0`, derivatives are those at fixed times."""

    out: Outcome
    y0: Array
    y1: Array  # With the derivative that the end of the step gives it.
    pieces: Pieces | None
    memory: SwitchMemory
    divided: Array


def _resume(
    method: AbstractMethod, t: Array, h: Array, y: Array, solve: Switching
) -> Position:
    """The position before any switch at the start of the step."""
    flow, (last, at, _) = Flow.of(method.field), solve.memory
    switches, shift = flow.modes.switches, change_of(t)
    t = lax.stop_gradient(t)
    # Whether this step starts where the last one ended. At a declared jump, a
    # controller leaves a gap of a few units in the last place of `t`.
    continues = ~any_of(y != at.y) & (jnp.abs(t - last) <= shortest_step(t))
    # A switch on `t0` belongs to this solve, and one on `t1` to the next. The adjoint
    # retraces a solve backwards, and so has it the other way round.
    after = t + jnp.sign(h) * shortest_step(t)
    before = t - jnp.sign(h) * shortest_step(jnp.maximum(jnp.abs(t), jnp.abs(h)))
    own = flow.modes.own(jnp.where(continues | bool(solve.backsolve), after, before), y)
    mode = jnp.where(continues & ~at.released, at.mode, own)

    # At a declared jump the field may also switch in some way that we cannot see. The
    # derivative of that time then does what `cross` does for the others.
    unmoved = move_in_time(flow, mode, after, y, -shift)
    y = jnp.where(continues & ~solve.made_jump, at.y, unmoved)
    knots, thresholds = at.crossed > solve.budget
    released = (knots & switches.each("knot")) | (
        thresholds & switches.each("on_state")
    )
    if switches.each("on_state").any():
        y = with_nan_derivative_if(y, thresholds)
        if solve.backsolve is not None:
            resting = Crossing(flow, mode, mode, t, h, jnp.zeros_like(y))
            y = jnp.where(solve.backsolve.is_lost(resting, y), jnp.nan, y)
    return Position(y, mode, released, at.crossed)


def switched_step(
    methods: tuple[AbstractMethod, AbstractMethod],
    region: Region | None,
    times: tuple[Array, Array],
    y0: Array,
    status: Array,
    policy: Policy,
    solve: Switching,
    estimate: bool = True,
    marker: Array | None = None,
) -> Switched:
    """The `methods` are for a whole step and for a piece. `status` is the solve's."""
    t0, t1 = lax.stop_gradient(times)
    flow, h, running = Flow.of(methods[0].field), t1 - t0, status == OK
    start = _resume(methods[0], times[0], h, y0, solve)
    first, last = inside(t0, t1, jnp.sign(h))
    watch = start.watch(flow.modes)
    on_state = flow.modes.on_state
    controlled = isinstance(policy, UnderControl)
    span = jnp.stack([first, last])

    divided = jnp.asarray(False) if controlled else policy.parts != 1
    if not on_state.all():
        divided |= ~watch.only(~on_state).stays(span, jnp.stack([start.y, start.y]))
    length = jnp.where(running & ~divided, h, 0)
    inputs = locked(methods[0], start, first, last), region, t0, length, start.y
    out = mask_failed_derivative(attempt_whole, policy, inputs, estimate, marker=marker)
    curve = out.curve_from(start.y)
    failed = ~divided & (out.status != OK)
    if on_state.any():
        divided |= ~watch.only(on_state).stays(span, hull(curve))
    if on_state.any() or not controlled:
        divided |= failed
    divided &= running

    options = len(curve) - 1, solve.dense, solve.backsolve
    unlocked = failed & controlled & bool(on_state.any())
    division = Division(methods[1], region, t0, t1, start, policy, unlocked, *options)
    parts = division.run(divided)
    out = choose(divided, _outcome(parts, out, policy, start.y, solve), out)
    if controlled:
        out = adaptive.conclude(out, t0, h, start.y, status)
    else:
        out = out._replace(status=status_if(running, out.status, status))
    end = choose(divided, parts.end, start)._replace(y=out.y1)
    if solve.backsolve is not None:
        in_time = end._replace(released=end.released | on_state)
        end = enter(flow, in_time, t1, h, solve.backsolve, Arrival.unknown(y0))

    mode = jnp.where(end.released, jnp.nan, end.mode)
    y1 = move_in_time(flow, mode, last, end.y, change_of(times[1]))
    pieces = parts.pieces
    if pieces is not None:
        pieces = pieces._replace(
            used=jnp.where(divided & (out.status == OK), pieces.used, 0)
        )
    return Switched(
        out, start.y, y1, pieces, SwitchMemory(t1, end, solve.memory.kept), divided
    )


def _outcome(
    parts: Divided, like: Outcome, policy: Policy, y0: Array, solve: Switching
) -> Outcome:
    """Of the same form as a whole step's."""
    y1, error = jnp.where(parts.status == OK, parts.end.y, y0), like.error
    out = like._replace(y1=y1, status=parts.status)
    if not isinstance(policy, UnderControl):
        return out._replace(error=None if error is None else jnp.full_like(y0, jnp.inf))

    # A step can hold only `MAX_PIECES` pieces. If we just rejected one that had more,
    # the controller would go to and fro between steps too long and too short. So we
    # report an error that reaches the tolerance when the step is just full.
    crowding = (parts.taken - 1) / MAX_PIECES
    overflowed = parts.status == OUTSIDE
    order, covered = solve.error_order, jnp.maximum(parts.covered, _LEAST_COVERED)
    shortfall = jnp.maximum(1 / covered, _REJECTED ** (1 / order))
    ratio = jnp.where(overflowed, shortfall, crowding).astype(y0.dtype) ** order
    error = jnp.maximum(parts.error, ratio * policy.control.scale(y0, y1))
    error = lax.stop_gradient(error)
    if parts.populations is None:
        return out._replace(error=error)
    return out._replace(
        error=error,
        population_ratio=parts.population_ratio,
        populations=parts.populations,
    )
