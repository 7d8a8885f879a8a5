"""A failure as numbers, which a batch can hold, and the words for it."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import diffrax as dfx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from .reductions import any_of
from .trees import choose


class Reason(enum.IntEnum):
    NONE = 0
    SAVED_TIMES = enum.auto()
    EVENT_TIME = enum.auto()
    NONFINITE_STATE = enum.auto()
    NEGATIVE_START = enum.auto()
    HIGH_START = enum.auto()
    OVERFULL_START = enum.auto()
    MALFORMED_CAP = enum.auto()
    RATE = enum.auto()
    NONFINITE_FIELD = enum.auto()
    STEPS = enum.auto()
    CHATTER = enum.auto()
    LOST_POPULATION = enum.auto()
    ABSORBED = enum.auto()
    TIMING = enum.auto()
    LEAKING_STATE = enum.auto()
    LEAKING_CAP = enum.auto()
    LEAKING_UPPER = enum.auto()
    STUCK = enum.auto()
    NONFINITE_UPDATE = enum.auto()
    NEGATIVE_UPDATE = enum.auto()
    HIGH_UPDATE = enum.auto()
    OVERFULL_UPDATE = enum.auto()
    EVENTS = enum.auto()
    ROUNDS = enum.auto()
    TIMED = enum.auto()
    RESTLESS = enum.auto()
    PATH_DEPENDENT = enum.auto()
    STILL_INFECTED = enum.auto()
    NOT_INFECTIONS = enum.auto()
    UNENDING = enum.auto()
    # These are no failures. Each is why a steady state lacks one of its derivatives.
    BREAKS_TOTAL = enum.auto()
    BRINGS_TIME = enum.auto()
    SEEDS_INVADER = enum.auto()


_SIGNED = (
    "If it may be negative, mark it in `Domain(signed=...)` or a reader's `signed=`."
)
_IN_FLOAT64 = 'Work in float64, with `jax.config.update("jax_enable_x64", True)`.'
_IN_LOGARITHMS = "Solve for its logarithm."
MESSAGES = {
    Reason.SAVED_TIMES: "`ts` must be finite and increasing, and not before `t0`.",
    Reason.EVENT_TIME: (
        "{event} has a time that is NaN. To pad a short schedule, use `inf`."
    ),
    Reason.NONFINITE_STATE: (
        "{state} is NaN or infinite. Check `y0` and `args`, and if the steps are "
        "fixed, lower `dt0`."
    ),
    Reason.NEGATIVE_START: (
        "{state} is negative in `y0`, which is outside the domain. " + _SIGNED
    ),
    Reason.HIGH_START: (
        "{state} is above its `upper` bound in `y0`, or that bound is NaN. Lower the "
        "state or raise the bound."
    ),
    Reason.OVERFULL_START: (
        "the state is outside the domain: it exceeds cap {entry}, or that cap is NaN. "
        "Raise its bound, or write it as `None` or `AtLeast(bound)` so that it follows "
        "the state."
    ),
    Reason.MALFORMED_CAP: (
        "cap {entry} of the domain has a NaN bound, or a negative or NaN weight."
    ),
    Reason.RATE: (
        "the rate {rate} is negative or not finite. When fitting rates, optimise "
        "their logarithms."
    ),
    Reason.NONFINITE_FIELD: (
        "the rate of change of {state} is NaN or infinite. Check `args` for NaN "
        "rates, and the model for a division by zero."
    ),
    Reason.STEPS: (
        "it needs more than `max_steps` = {max_steps} steps, and {state} is changing "
        "fastest. Raise `max_steps`, or loosen `rtol` or `atol`. If you chose the "
        "solver and the model is stiff, leave `solver` and `dt0` out. If a rate loses "
        "its digits, as `1 - exp(-x)` does for a tiny `x`, write it in a form that "
        "keeps them, such as `-expm1(-x)`. {precision}"
    ),
    Reason.CHATTER: (
        "the state crosses a threshold to and fro, until `max_steps` = {max_steps} "
        "runs out. It can slide along one threshold, if the switch acts at once on "
        "what is compared. It cannot slide along two, or where the switch acts through "
        "another state. Write the switch as a steep sigmoid, or as two events with a "
        "gap between their thresholds. If it only oscillates, raise `max_steps`."
    ),
    Reason.LOST_POPULATION: (
        "{state} has fallen below the smallest number that can be stored, but would "
        "grow back. {deeper} Or add a small inflow, if the population is never truly "
        "cut off. To let it die out, pass a solver with `population_floor=None`."
    ),
    Reason.ABSORBED: (
        "a slow rate is lost in the rounding of fast ones that it is added to. "
        "{precision}"
    ),
    Reason.TIMING: (
        "an input to {state} is too brief for times of this size, whose rounding "
        "changes its length or cuts off its start. Give it as a `Dose`, or count time "
        "from a nearer start. {precision}"
    ),
    Reason.LEAKING_STATE: (
        "{state} keeps falling when it is zero, and so leaves the domain. Check for "
        "negative rates, and for a loss that does not stop at zero. " + _SIGNED
    ),
    Reason.LEAKING_CAP: (
        "the model does not respect cap {entry} of its domain, with {state} rising "
        "fastest. Check for negative rates, and raise the bound (with births and "
        "deaths, to at least births / death rate) or drop the cap."
    ),
    Reason.LEAKING_UPPER: (
        "{state} keeps rising at its `upper` bound, and so leaves the domain. The "
        "bound is checked, not imposed: make the gain stop there, or raise the bound."
    ),
    Reason.STUCK: (
        "no step can be taken, and {state} is changing fastest. The solution may blow "
        "up here, or the model may stop being defined: check its formulas and `args`. "
        "If the steps are fixed, lower `dt0`."
    ),
    Reason.NONFINITE_UPDATE: (
        "{event} makes {state} NaN or infinite. Check its amounts or its update."
    ),
    Reason.NEGATIVE_UPDATE: (
        "{event} makes {state} negative, which is outside the domain. Take away no "
        "more than there is. " + _SIGNED
    ),
    Reason.HIGH_UPDATE: (
        "{event} raises {state} past its `upper` bound. Add no more than there is room "
        "for, or raise the bound."
    ),
    Reason.OVERFULL_UPDATE: (
        "{event} raises {state} past cap {entry} of the domain. Raise that bound, or "
        "write it as `None` or `AtLeast(bound)` so that it follows the state."
    ),
    Reason.EVENTS: (
        "{event} is due after the limit of `max_events` = {max_events} triggered "
        "events. If its update sets off the next one without end, move the state "
        "further from the threshold. Otherwise raise `max_events`."
    ),
    Reason.ROUNDS: (
        "{event} is part of a cascade in which too many rounds of events wait at "
        "once. Break the cycle of events that trigger each other."
    ),
    Reason.TIMED: (
        "the rate of change of {state} depends on time, so no state need stay at rest. "
        "Set the size of that input to zero in `args`, or `simulate` to a late time."
    ),
    Reason.RESTLESS: (
        "{state} has not come to rest. It may cycle, or grow without bound as a "
        "counter does: `simulate` the model to see. If it is only slow to settle, "
        "raise `max_steps` from {max_steps}."
    ),
    Reason.PATH_DEPENDENT: (
        "the equilibrium is not fixed by the field and its conserved totals, so "
        "`nsfd.steady_state` has no derivative to give. It depends on the path, as an "
        "epidemic's final size does, or it lies on a threshold. Differentiate "
        "`nsfd.simulate` at a late time instead. In float32, a stiff model may just "
        "need float64."
    ),
    Reason.STILL_INFECTED: (
        "{state} does not stay empty, so there is no equilibrium without infection. "
        "Set any import of cases to zero, and list every infected state."
    ),
    Reason.NOT_INFECTIONS: (
        "the new infections of {state} are negative, or are more than it gains. Check "
        "`infected`, and give in `new_infections` only terms that the field has."
    ),
    Reason.UNENDING: (
        "{state} would not die out even with no new infections. Leave out of "
        "`infected` any state that cases never leave, and check that `new_infections` "
        "has every flow that makes more of them."
    ),
    Reason.BREAKS_TOTAL: (
        "moving it would break a conserved total, as a death rate of exactly zero "
        "does. Hold it fixed. If several must move together to keep a total, as the "
        "entries of a rate matrix do, work them out within the vector field, or use "
        "`jax.jacfwd`."
    ),
    Reason.BRINGS_TIME: (
        "moving it would make a rate depend on time, as the size of a stimulus that is "
        "off does. Hold it fixed."
    ),
    Reason.SEEDS_INVADER: (
        "moving it would seed an absent population, of which the least trace changes "
        "the outcome. Hold it fixed."
    ),
}


class Failure(NamedTuple):
    reason: Array
    t: Array
    state: Array  # Its flat position.
    entry: Array  # Of a cap or a rate.
    event: Array  # Its place in the list of events.

    @classmethod
    def of(
        cls,
        reason: Reason,
        t: Array,
        state: ArrayLike = 0,
        entry: ArrayLike = 0,
        event: ArrayLike = 0,
    ) -> "Failure":
        code, *places = (
            jnp.asarray(x, jnp.int32) for x in (reason, state, entry, event)
        )
        return cls(code, lax.stop_gradient(t), *places)

    @property
    def failed(self) -> Array:
        return self.reason != Reason.NONE

    def or_else(self, found: Array, other: "Failure") -> "Failure":
        """The first failure stands."""
        return choose(~self.failed & found, other, self)

    def result(self, of_solve: dfx.RESULTS) -> dfx.RESULTS:
        """The solve's own result if it failed, and otherwise the nearest one."""
        result: Any = dfx.RESULTS.nonfinite
        nearest: Any
        for reasons, nearest in (
            ([Reason.NONE], dfx.RESULTS.successful),
            (
                [
                    Reason.NEGATIVE_UPDATE,
                    Reason.HIGH_UPDATE,
                    Reason.OVERFULL_UPDATE,
                    Reason.LOST_POPULATION,
                    Reason.TIMING,
                ],
                dfx.RESULTS.dt_min_reached,
            ),
            (
                [
                    Reason.STEPS,
                    Reason.CHATTER,
                    Reason.EVENTS,
                    Reason.ROUNDS,
                    Reason.RESTLESS,
                ],
                dfx.RESULTS.max_steps_reached,
            ),
            ([Reason.TIMED], dfx.RESULTS.nonlinear_divergence),
            ([Reason.PATH_DEPENDENT], dfx.RESULTS.singular),
        ):
            among = any_of(self.reason == jnp.array(reasons))
            result = dfx.RESULTS.where(among, nearest, result)
        return dfx.RESULTS.where(dfx.is_okay(of_solve), result, of_solve)


class Vocabulary(NamedTuple):
    """What the numbers in a `Failure` stand for."""

    work: str
    states: Sequence[str]
    rates: Sequence[str]
    events: Sequence[str]
    limits: dict[str, int]
    in_float32: bool

    def explain(self, failure: Failure) -> str:
        reason, t, state, entry, event = (x.item() for x in failure)
        name = lambda names, i: names[i] if i < len(names) else ""
        cause = MESSAGES[Reason(reason)].format(
            state=f"`{name(self.states, state)}`",
            rate=f"`{name(self.rates, entry)}`",
            event=name(self.events, event),
            entry=entry,
            precision=_IN_FLOAT64 * self.in_float32,
            deeper=_IN_FLOAT64 if self.in_float32 else _IN_LOGARITHMS,
            **self.limits,
        )
        if reason >= Reason.BREAKS_TOTAL:
            return f"The derivative for one of the values does not exist, as {cause}"
        return f"The {self.work} failed at t = {t:.6g}: {cause}".rstrip()
