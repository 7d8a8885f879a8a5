"""Events in the one form that the loop runs, whoever wrote them."""

import functools as ft
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._core.instants import instants
from ..._core.trees import namespace
from ..._program.tracing import Traced, trace
from .kinds import At, Dose, Event, When
from .system import System, entries_named


class Triggered(NamedTuple):
    """An event that is due once its trigger turns true. The defaults are `When`'s."""

    trigger: Callable[[Array, Array], Array]  # Of `t` and `z`.
    # Of `t`, `z`, and `z` as it was when the trigger turned true.
    update: Callable[[Array, Array, Array], Array]
    priority: Callable[[Array, Array], Array] | None = None
    true_before_start: bool = True  # It speaks only of a start at time 0.
    persistent: bool = True  # Whether it stays due if its trigger turns false again.


class Listed(NamedTuple):
    """An event, or several doses as one, and the place of each in the user's list."""

    event: Event
    places: Any  # One for each of its times.


def merge_doses(events: Sequence[Event]) -> list[Listed]:
    """Doses of one state become one event, so that their number is not compiled in."""
    listed: list[Listed] = []
    doses: dict[Any, list[tuple[int, Dose]]] = {}
    for place, event in enumerate(events):
        if isinstance(event, Dose):
            key = event.state, event.amounts.shape[1:]
            doses.setdefault(key, []).append((place, event))
        elif isinstance(event, At):
            listed.append(Listed(event, np.full(event.times.shape, place)))
        elif isinstance(event, When):
            listed.append(Listed(event, place))
        else:
            raise TypeError(
                "`events` must be a list of `Dose`, `At` and `When`, but holds a "
                f"`{type(event).__name__}`."
            )
    join = lambda arrays: namespace(*arrays).concatenate(arrays)
    for (state, _), group in doses.items():
        times = join([dose.times for _, dose in group])
        amounts = join([dose.amounts for _, dose in group])
        places = join([np.full(dose.times.shape, place) for place, dose in group])
        listed.append(Listed(Dose(state, times, amounts), places))
    return listed


class Timetable(NamedTuple):
    """Every occurrence at a known time, in order, and then one at infinity."""

    times: Array
    places: Array
    updates: Array  # Which of the `Rules.updates` each makes,
    rows: Array  # and which of that event's own times it is.


class Rules(eqx.Module):
    schedule: Timetable
    # Of `t`, `z`, the earlier `z` and a row. Those of triggered events come first.
    updates: tuple[Traced, ...]
    triggers: tuple[Traced, ...]
    priorities: Traced | None
    places: tuple[int, ...] = eqx.field(static=True)
    true_before_start: tuple[bool, ...] = eqx.field(static=True)
    persistent: tuple[bool, ...] = eqx.field(static=True)
    only_doses: bool = eqx.field(static=True)


def _from_when(system: System, event: When) -> Triggered:
    def trigger(t: Array, z: Array) -> Array:
        value = system.call(event.condition, t, z)
        if not eqx.is_array_like(value) or jnp.shape(value) != ():
            raise ValueError(
                f"The `condition` of a `When` must return one number, not {value!r:.60}"
                ". Write one `When` for each condition."
            )
        return value if jnp.result_type(value) == jnp.bool_ else value >= 0

    return Triggered(trigger, lambda t, z, _: system.updated(event.update, t, z))


def _scheduled_update(system: System, event: Dose | At) -> Callable[..., Array]:
    if isinstance(event, At):
        return lambda t, z, *_: system.updated(event.update, t, z)
    try:
        entries = entries_named(system.layout, event.state, system.labels)
    except KeyError as error:
        is_parameter = isinstance(system.args, Mapping) and event.state in system.args
        fix = " To change a parameter, stop and `simulate` again from that `t0`."
        raise ValueError(
            f"`Dose` adds to a state, but {error.args[0]}{fix * is_parameter}"
        ) from None
    if event.amounts.shape[1:] not in ((), entries.shape):
        raise ValueError(
            f"The state {event.state!r} has shape {entries.shape}, but each amount of "
            f"its `Dose` has shape {event.amounts.shape[1:]}."
        )

    def add(t: Array, z: Array, _: Array, row: Array) -> Array:
        amount = jnp.asarray(event.amounts, z.dtype).at[row].get(mode="clip")
        return z.at[entries].add(amount)

    return add


def _schedule(scheduled: Sequence[Listed], first_update: int, dtype: Any) -> Timetable:
    parts: list[tuple] = [(jnp.full(1, jnp.inf, dtype), *[np.zeros(1, int)] * 3)]
    for index, (event, places) in enumerate(scheduled, first_update):
        assert not isinstance(event, When)
        count = len(event.times)
        columns = places, np.full(count, index), np.arange(count)
        parts.append((jnp.asarray(event.times, dtype), *columns))
    times, *columns = map(jnp.concatenate, zip(*parts, strict=True))
    fixed = lax.stop_gradient(times)
    order = jnp.argsort(fixed)
    # Events at one instant occur in the order of the list, however their times round.
    order = order[jnp.lexsort((columns[0][order], instants(fixed[order])))]
    return Timetable(times[order], *(x[order].astype(jnp.int32) for x in columns))


def rules_of(
    system: System,
    listed: Sequence[Listed],
    own: Sequence[tuple[int, Triggered]],
    t: Array,
    z: Array,
) -> Rules:
    """`own` are the model's own events, with their places."""
    whens = [(i, _from_when(system, x)) for x, i in listed if isinstance(x, When)]
    places, triggered = [[pair[k] for pair in [*whens, *own]] for k in (0, 1)]
    scheduled = [x for x in listed if np.size(x.places) and np.ndim(x.places)]
    without_row = lambda update, t, z, earlier, _: update(t, z, earlier)
    updates = [ft.partial(without_row, x.update) for x in triggered]
    updates += [_scheduled_update(system, x.event) for x in scheduled]  # pyright: ignore

    def priorities(t: Array, z: Array) -> Array:
        values = [x.priority(t, z) if x.priority else -jnp.inf for x in triggered]
        return jnp.asarray(values, z.dtype)

    as_number = lambda trigger, t, z: jnp.asarray(trigger(t, z), z.dtype)
    return Rules(
        _schedule(scheduled, len(triggered), t.dtype),
        tuple(trace(update, t, z, z, jnp.int32(0)) for update in updates),
        tuple(trace(ft.partial(as_number, x.trigger), t, z) for x in triggered),
        trace(priorities, t, z) if any(x.priority for x in triggered) else None,
        tuple(places),
        tuple(x.true_before_start for x in triggered),
        tuple(x.persistent for x in triggered),
        only_doses=not triggered and all(isinstance(x.event, Dose) for x in scheduled),
    )
