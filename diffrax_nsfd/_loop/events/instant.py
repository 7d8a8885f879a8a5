"""What happens at one instant: an event occurs, and may trigger others."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core.instants import has_come
from ..._core.reductions import any_of
from ..._core.rounding import ULPS
from ..._core.trees import choose_lazily
from ..._problem.region import Region
from ..failures import Failure, Reason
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
    round: Array  # In the queue.
    cause: Cause | None


def next_occurrence(
    rules: Rules, queue: Queue | None, cursor: Array, t: Array, z: Array, count: Array
) -> Occurrence:
    """Of the events that are due, the first in the list. `cursor` is the schedule's."""
    time, place, update, row = (column[cursor] for column in rules.schedule)
    due = has_come(time, t)
    if queue is None:
        return Occurrence(due, due & False, place, update, row, 0 * row, None)
    round, event = (x.astype(jnp.int32) for x in queue.head(rules, t, z, count))
    its_place = jnp.array(rules.places, jnp.int32)[event]
    triggered = queue.busy & (~due | (its_place < place))
    return Occurrence(
        occurs=due | triggered,
        triggered=triggered,
        place=jnp.where(triggered, its_place, place),
        update=jnp.where(triggered, event, update),
        row=row,
        round=round,
        cause=jax.tree.map(lambda rows: rows[round], queue.causes),
    )


def updated(
    rules: Rules, event: Occurrence, t: Array, z: Array, earlier: Array
) -> Array:
    branches = [update.__call__ for update in rules.updates]
    index = jnp.where(event.occurs, event.update, len(branches))
    return lax.switch(index, [*branches, lambda t, z, *_: z], t, z, earlier, event.row)


def occur(
    rules: Rules, event: Occurrence, t: Array, z: Array, size: int
) -> tuple[Array, Failure]:
    """`z` after the event. If that fails, it is left as it was.

    Its first `size` entries are states. The rest may be infinite, as a next time can.
    """
    new = updated(rules, event, t, z, z if event.cause is None else event.cause.z)
    broken = (jnp.isfinite(z) & ~jnp.isfinite(new))[:size]
    failure = Failure.of(Reason.NONE, t).or_else(
        any_of(broken),
        Failure.of(Reason.NONFINITE_UPDATE, t, jnp.argmax(broken), event=event.place),
    )
    return jnp.where(failure.failed, z, new), failure


def error_after(
    rules: Rules, event: Occurrence, t: Array, z: Array, error: Array
) -> Array:
    """What an `error` in the states becomes in the event."""
    earlier = z if event.cause is None else event.cause.z

    def shifted(shift: Array) -> Array:
        shift = jnp.pad(shift, (0, z.size - error.size))
        return updated(rules, event, t, z + shift, earlier + shift)[: error.size]

    def difference() -> Array:
        exact, moved = lax.map(shifted, jnp.stack([jnp.zeros_like(error), error]))
        return jnp.nan_to_num(jnp.abs(moved - exact))

    return choose_lazily(event.occurs & any_of(error > 0), difference, error)


def check_domain(
    region: Region, t: Array, before: Array, after: Array, event: Array
) -> tuple[Array, Failure]:
    """Fails if the events of one instant took the state out of the domain.

    They changed it from `before` to `after`. An overshoot by rounding is removed.
    """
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
    return jnp.where(lowered & ~negative, 0, after), failure
