"""An SBML model's events, as functions that the loop can run."""

import functools as ft
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._loop.events.rules import Triggered
from ..._loop.events.system import System
from ..._readers.formulas.expression import Expression
from ..._readers.networks.inputs import parameters
from ..._readers.sbml.events import ModelEvent
from ..._readers.sbml.translation import Translation


def triggered_events(translation: Translation, system: System) -> list[Triggered]:
    reactions = translation.system
    keys = [*reactions.states, *translation.settings.values()]
    position = {key: i for i, key in enumerate(keys)}

    def evaluate(formulas: Sequence[Expression], t: Array, z: Array) -> Array:
        program = reactions.program(formulas, frozenset())
        at = program.bind(parameters(reactions, system.arguments(z)), z.dtype)
        return jnp.asarray(at(t, z[: system.layout.size]))

    def scalar(formula: Expression, t: Array, z: Array) -> Array:
        return evaluate([formula], t, z)[0]

    def update(event: ModelEvent, t: Array, z: Array, at_trigger: Array) -> Array:
        if not event.assignments:
            return z
        targets, formulas, factors = zip(*event.assignments, strict=True)
        source = at_trigger if event.uses_values_from_trigger else z
        values = evaluate(formulas, t, source) * evaluate(factors, t, z)
        new = z.at[np.array([position[x] for x in targets])].set(values)
        if not translation.diluted:
            return new
        # A compartment that is resized keeps its amounts, even those just assigned.
        volumes = ft.partial(evaluate, list(translation.diluted.values()), t)
        rows = np.array([position[x] for x in translation.diluted])
        return new.at[rows].set(new[rows] * (volumes(z) / volumes(new)))

    return [
        Triggered(
            ft.partial(scalar, event.trigger),
            ft.partial(update, event),
            None if event.priority is None else ft.partial(scalar, event.priority),
            event.true_before_start,
            event.persistent,
        )
        for event in translation.events
    ]
