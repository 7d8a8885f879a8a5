"""An SBML model as a system of reactions, with its events."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..formulas.errors import ReactionError
from ..formulas.expression import Expression, Variation
from ..networks.inputs import parameters, refuse_other_keys
from ..networks.system import MAX_STATES, Flow, ReactionSystem
from .document import refuse, within
from .events import Equalities, ModelEvent, read_event
from .reactions import define_law, define_rates, flows_of
from .symbols import Symbols, at_start

# The one state of a model that has none, so that it can be solved like any other.
CLOCK = "(time)"


class Translation(NamedTuple):
    system: ReactionSystem
    args: dict[str, float]
    initial: dict[str, Expression]  # For each state and setting.
    values: tuple[str, ...]
    species: frozenset[str]
    events: tuple[ModelEvent, ...] = ()
    # For each id that events set and that is no state, its key in the system's `args`.
    settings: Mapping[str, str] = {}
    # The states that are concentrations in a compartment that can change, and those.
    diluted: Mapping[str, str] = {}

    def start(self, args: Any, names: Sequence[str] | None = None) -> dict[str, Any]:
        """Each of these states or settings at time 0. The default is every state."""
        names = self.system.states if names is None else names
        if self.settings and isinstance(args, Mapping):
            args = {**args, **dict.fromkeys(self.settings.values(), math.nan)}
        program = self.system.program([self.initial[x] for x in names], frozenset())
        values = program.constants(parameters(self.system, args))
        return dict(zip(names, values, strict=True))


def translate(model: Any, supplied: Mapping[str, float]) -> Translation:
    symbols = Symbols(model, supplied)
    for element in symbols.quantities:
        with within(element):
            symbols.define(element)
    flows = [Flow(law, ((name, 1.0),)) for name, law in symbols.driven.items()]
    for reaction in symbols.reactions:
        with within(reaction):
            define_law(symbols, reaction)
            flows += flows_of(symbols, reaction)
    read = lambda node: symbols.math.read(node, symbols.scope)
    numbered = enumerate(symbols.events, start=1)
    events = [read_event(x, i, read, symbols.assignment) for i, x in numbered]
    in_events = [formula for event in events for formula in event.formulas]
    define_rates(symbols, flows, in_events)
    kind = "quantity that has a value of its own"
    refuse_other_keys(supplied, symbols.given, "values", kind)
    varies = Variation(symbols.definitions())
    for species in filter(symbols.reacts, symbols.quantities):
        with within(species):
            symbols.choose_units(species, varies)
    if len(symbols.sizes) > MAX_STATES:
        raise ReactionError(f"The limit is {MAX_STATES:,} states.")
    if not symbols.sizes:
        symbols.sizes[CLOCK], symbols.initial[CLOCK] = 1.0, 0.0
        flows.append(Flow(1.0, ((CLOCK, 1.0),)))

    definitions, flows = symbols.definitions(), [x for x in flows if x.changes]
    moving = {state for x in flows for state, _ in x.changes} - {CLOCK}
    equalities = Equalities(definitions, moving)
    for i, (element, event) in enumerate(zip(symbols.events, events, strict=True)):
        with within(element):
            events[i] = event._replace(trigger=equalities.in_trigger(event.trigger))

    needed = [*symbols.assigned, *(x.law for x in flows), *in_events]
    needed += [symbols.initial[state] for state in symbols.sizes]
    needed += [symbols.sizes[state] for x in flows for state, _ in x.changes]
    needed += map(at_start, symbols.assigned_at_start)
    read_settings = symbols.settings.keys() & definitions.used_by(needed)
    needed += [
        symbols.initial[symbols.settings[name]] for name in sorted(read_settings)
    ]
    for name in definitions.used_by(needed):
        if name in symbols.unset:
            key = name.removesuffix(at_start(""))
            fix = f"Give it one with `read_sbml(..., values={{{key!r}: ...}})`"
            refuse(symbols.unset[name], f"it is used but has no value. {fix}")
    values = tuple(element.getId() for element in symbols.quantities)
    reserved = {
        name: _why_reserved(symbols, name)
        for name in values
        if name not in symbols.args and name not in symbols.overridable
    }
    system = ReactionSystem(
        symbols.sizes,
        tuple(flows),
        definitions,
        (*symbols.args, *symbols.settings.values()),
        reserved=reserved,
        has_defaults=True,
        overridable=tuple(symbols.overridable),
        stoichiometric=not symbols.driven,
    )
    species = frozenset(x.getId() for x in model.getListOfSpecies())
    parts = system, symbols.args, symbols.initial, values, species
    return Translation(*parts, *_for_events(symbols, events))


def _why_reserved(symbols: Symbols, name: str) -> str:
    if name in symbols.sizes:
        return "that is a state. Set it in `y0`"
    if name in symbols.assigned:
        return "a rule works that out from others. Change those instead"
    return "that is a stoichiometry. Set it in `values`, when the model is read"


def _for_events(symbols: Symbols, events: list[ModelEvent]) -> tuple[Any, Any, Any]:
    """The last fields of a `Translation`, once every state has its units."""
    factors = {symbols.settings.get(x, x): size for x, size in symbols.amounts.items()}
    stored = lambda x: x._replace(factor=factors.get(x.target, 1.0))
    events = [x._replace(assignments=tuple(map(stored, x.assignments))) for x in events]
    states = symbols.sizes.keys() - symbols.amounts.keys() - {CLOCK}
    volumes = {name: symbols.volume(symbols.elements[name]) for name in sorted(states)}
    diluted = {name: x for name, x in volumes.items() if symbols.changes(x)}
    return tuple(events), symbols.settings, diluted
