"""The events that have been triggered at this instant, and have yet to occur."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._core.reductions import any_of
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
    drift: Array  # See `Motion`.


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
