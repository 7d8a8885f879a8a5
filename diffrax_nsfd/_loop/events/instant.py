"""What happens at one instant: an event occurs, and may trigger others."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core.reductions import any_of
from ..._core.rounding import ULPS, round_to
from ..._core.status import NONFINITE, status_if
from ..._core.trees import choose_lazily
from ..._problem.region import Region
from ..._program.tracing import Traced
from ..derivative_rules import mask_failed_derivative
from ..failures import Failure, Reason
from ..saltation import change_of
from .motion import Motion
from .queue import Cause, Queue
from .rules import Rules

# An event that is meant to empty a state can take away slightly too much, because its
# own time is rounded. Up to this many last places of the state are forgiven.
_OVERSHOOT = ULPS**2


class Occurrence(NamedTuple):
    occurs: Array
    triggered: Array  # Whether it comes from the queue, and not from the schedule.
    place: Array
    update: Array
    row: Array
    delay: Array
    cause: Cause | None
    queue: Queue  # Without it.


def next_occurrence(
    rules: Rules, queue: Queue, cursor: Array, t: Array, z: Array, count: Array
) -> Occurrence:
    """Of the events that are due, the first in the list. `cursor` is the schedule's."""
    time, place, update, row = (column[cursor] for column in rules.schedule)
    due = time <= t
    delay = change_of(jnp.where(due, time, 0))
    if not rules.triggers:
        return Occurrence(due, due & False, place, update, row, delay, None, queue)
    round, event = queue.head(rules, t, z, count)
    cause = jax.tree.map(lambda rows: rows[round], queue.causes)
    its_place = jnp.array(rules.places, jnp.int32)[event]
    triggered = queue.busy & (~due | (its_place < place))
    return Occurrence(
        due | triggered,
        triggered,
        jnp.where(triggered, its_place, place),
        jnp.where(triggered, event, update),
        row,
        jnp.where(triggered, cause.delays[event], delay),
        cause,
        queue.without(round, event, triggered),
    )


class _Updated(NamedTuple):
    z: Array
    status: Array


def _update(
    updates: tuple[Traced, ...], size: int, index: Array, *inputs: Array
) -> _Updated:
    """An `index` past the last of the `updates` leaves `z` as it is."""
    branches = [update.__call__ for update in updates]
    z = lax.switch(index, [*branches, lambda t, z, *_: z], *inputs)
    return _Updated(z, status_if(any_of(~jnp.isfinite(z[:size])), NONFINITE))


def occur(
    rules: Rules, event: Occurrence, motion: Motion, z: Array, size: int
) -> tuple[Array, Failure]:
    """`z` after the event. If that fails, it is left as it was.

    Its first `size` entries are states. The rest may be infinite, as a next time can.
    """
    t, delay, velocity = motion.t, event.delay, motion.velocity
    earlier = moved = motion.carry(z, delay)
    if event.cause is not None:
        earlier = Motion(velocity, t, event.cause.drift).carry(event.cause.z, delay)
    index = jnp.where(event.occurs, event.update, len(rules.updates))
    inputs = t + delay, moved, earlier, event.row
    new = mask_failed_derivative(_update, rules.updates, size, index, *inputs).z
    broken = (jnp.isfinite(z) & ~jnp.isfinite(new))[:size] & event.occurs
    failure = Failure.of(Reason.NONE, t).or_else(
        any_of(broken),
        Failure.of(Reason.NONFINITE_UPDATE, t, jnp.argmax(broken), event=event.place),
    )
    new = jnp.where(failure.failed, z, new)
    new = Motion(velocity, t, jnp.zeros_like(z)).carry(new, -delay)
    return jnp.where(event.occurs, new, z), failure


def error_after(
    rules: Rules, event: Occurrence, t: Array, z: Array, error: Array
) -> Array:
    """What an `error` in the states becomes in the event."""
    updates, event, t, z = lax.stop_gradient((rules.updates, event, t, z))
    earlier = z if event.cause is None else event.cause.z

    def updated(shift: Array) -> Array:
        shift = jnp.pad(shift, (0, z.size - error.size))
        inputs = t, z + shift, earlier + shift, event.row
        return _update(updates, error.size, event.update, *inputs).z[: error.size]

    def difference() -> Array:
        exact, moved = lax.map(updated, jnp.stack([jnp.zeros_like(error), error]))
        return jnp.nan_to_num(jnp.abs(moved - exact))

    return choose_lazily(event.occurs & any_of(error > 0), difference, error)


def check_domain(
    region: Region, t: Array, before: Array, y: Array, event: Array
) -> tuple[Array, Failure]:
    """Fails if the events of one instant took the state out of the domain.

    They changed it from `before` to `y`. An overshoot that is only rounding is removed.
    """
    before, after = lax.stop_gradient((before, y))
    # Diffrax's own solvers may have left the domain already, which is no event's fault.
    lowered = region.unsigned(after < jnp.minimum(before, 0))
    negative = lowered & (after < -_OVERSHOOT * region.eps * jnp.abs(before))
    raised = region.overfull(after) & (region.totals(after) > region.totals(before))
    failure = Failure.of(Reason.NONE, t).or_else(
        any_of(negative),
        Failure.of(Reason.NEGATIVE_UPDATE, t, jnp.argmax(negative), event=event),
    )
    if raised.size:
        cap = jnp.argmax(raised)
        state = jnp.argmax(region.weights[cap] * (after - before))
        overfull = Failure.of(Reason.OVERFULL_UPDATE, t, state, cap, event)
        failure = failure.or_else(any_of(raised), overfull)
    return round_to(y, jnp.where(lowered & ~negative, 0, after)), failure
