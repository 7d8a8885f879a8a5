"""What happens at one instant: an event occurs, and may trigger others."""

import functools as ft
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._core.failures import Failure, Reason
from ..._core.instants import has_come
from ..._core.reductions import any_of
from ..._core.rounding import ULPS
from ..._core.trees import choose_lazily
from ..._problem.region import Region
from ..._program.tables import evaluate
from .rules import Rules

# Each event may trigger others while earlier ones still wait. There is room for one
# such round for each event and a few more, up to this many.
_MAX_ROUNDS = 16
_SPARE_ROUNDS = 3


def count_rounds(rules: Rules) -> int:
    return min(len(rules.triggers) + _SPARE_ROUNDS, _MAX_ROUNDS)


class Cause(NamedTuple):
    """The solution at the moment when some triggers turned true."""

    z: Array
    # The rest is for the derivative of that moment.
    reached: Array  # Whether the solution came to it, rather than an event.
    modes: tuple[Array, ...]  # Those of the triggers, before it.
    drift: Array  # See `Motion`, for this and the next.
    slide: Array | None


class Queue(NamedTuple):
    true: Array  # Which triggers were true when they were last looked at.
    waiting: Array  # A row for each round, and a column for each trigger.
    causes: Cause  # A row for each round,
    ages: Array  # and how many events had occurred by then.
    overflowed: Array

    @classmethod
    def empty(cls, rules: Rules, t0: Array, like: Cause) -> "Queue":
        rounds = count_rounds(rules)
        rows = lambda x: jnp.zeros((rounds, *x.shape), x.dtype)
        # A simulation that goes on from another must not repeat an event at its start.
        true = jnp.array(rules.true_before_start, bool) | (t0 != 0)
        causes, ages = jax.tree.map(rows, like), jnp.zeros(rounds, jnp.int32)
        return cls(true, rows(true), causes, ages, jnp.asarray(False))

    @property
    def busy(self) -> Array:
        return any_of(self.waiting)

    def noticing(
        self, rules: Rules, true: Array, cause: Cause, age: Array
    ) -> tuple["Queue", Array]:
        """Adds the events whose triggers have turned `true`. Also marks their round."""
        fired = true & ~self.true
        waiting = self.waiting & (true | np.array(rules.persistent, bool))
        free = ~jnp.any(waiting, axis=1)
        here = (jnp.arange(len(free)) == jnp.argmax(free)) & any_of(fired)
        put = lambda rows, x: jnp.where(here.reshape(-1, *[1] * x.ndim), x, rows)
        overflowed = self.overflowed | (any_of(fired) & ~any_of(free))
        causes = jax.tree.map(put, self.causes, cause)
        waiting, ages = put(waiting, fired), put(self.ages, age)
        return Queue(true, waiting, causes, ages, overflowed), here

    def head(
        self, rules: Rules, t: Array, z: Array, count: Array
    ) -> tuple[Array, Array]:
        """The round and the trigger of the next to occur, after `count` events."""
        due = jnp.any(self.waiting, axis=0)
        event = jnp.argmax(due)
        if rules.priorities is not None:
            priorities, t, z = lax.stop_gradient((rules.priorities, t, z))
            values = jnp.where(due, priorities(t, z), -jnp.inf)
            highest = (values == jnp.nanmax(values)) & (values > -jnp.inf)
            # SBML asks for a fair draw among equal priorities. This one is repeatable.
            key = jax.random.fold_in(jax.random.key(0), count)
            draws = jax.random.uniform(key, due.shape, jnp.float32)
            drawn = jnp.argmax(jnp.where(highest, draws, -1))
            event = jnp.where(any_of(highest), drawn, event)
        ages = jnp.where(self.waiting[:, event], self.ages, count + 1)
        return jnp.argmin(ages), event

    def without(self, round: Array, event: Array, occurred: Array) -> "Queue":
        rounds, events = map(jnp.arange, self.waiting.shape)
        done = occurred & (rounds == round)[:, None] & (events == event)
        return self._replace(waiting=self.waiting & ~done)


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
    branches = [ft.partial(evaluate, update) for update in rules.updates]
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
    if (upper := region.upper) is not None:
        rose, slack = after > before, _OVERSHOOT * region.eps * abs(upper)
        high = rose & (after > upper + slack)
        fault = Failure.of(Reason.HIGH_UPDATE, t, jnp.argmax(high), event=event)
        failure = failure.or_else(any_of(high), fault)
        after = jnp.where(rose & ~high, jnp.minimum(after, upper), after)
    return jnp.where(lowered & ~negative, 0, after), failure
