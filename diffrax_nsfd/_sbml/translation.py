"""What each id of an SBML model stands for, at the start and at any time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from .._formulas.errors import ReactionError, nearest, quote
from .._formulas.expression import (
    TIME,
    Call,
    Circular,
    Definitions,
    Expression,
    Input,
    Variation,
    Varies,
    names_in,
    number,
    product,
    substitute,
)
from .._networks.inputs import parameters, refuse_other_keys
from .._networks.system import MAX_STATES, Flow, ReactionSystem, net_changes
from .document import refuse, within
from .events import Assignment, ModelEvent, assignments_in, events_in, read_event
from .mathml import RATE, MathReader

# The one state of a model that has none, so that it can be solved like any other.
CLOCK = "(time)"
_VARIABLES = "species", "compartment", "parameter", "speciesReference"
_CONSTANT = 'it is declared constant. Set `constant="false"`'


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


def _at_start(name: str) -> str:
    return f"{name}(0)"


def _references(reaction: Any) -> Iterator[tuple[int, Any]]:
    yield from ((-1, x) for x in reaction.getListOfReactants())
    yield from ((1, x) for x in reaction.getListOfProducts())


def _is(element: Any, kind: str) -> bool:
    return element.getElementName() == kind


class _Translator:
    def __init__(self, model: Any, supplied: Mapping[str, float]):
        self.model, self.supplied = model, supplied
        self.declared: set[str] = set()
        self.elements: dict[str, Any] = {}
        self.formulas: dict[str, Expression] = {}
        self.args: dict[str, float] = {}
        self.unset: dict[str, Any] = {}
        self.sizes: dict[str, Expression] = {}
        self.initial: dict[str, Expression] = {}

        self.reactions = list(model.getListOfReactions())
        references = [x for r in self.reactions for _, x in _references(r)]
        self.quantities = [
            *model.getListOfCompartments(),
            *model.getListOfSpecies(),
            *model.getListOfParameters(),
            *(x for x in references if x.isSetId() and model.getLevel() > 2),
        ]
        functions = list(model.getListOfFunctionDefinitions())
        for element in (*self.quantities, *self.reactions, *functions):
            if self.elements.setdefault(element.getId(), element) is not element:
                refuse(element, "that id is already taken")
        self.math = MathReader(functions)
        self.assigned, self.driven, self.assigned_at_start = {}, {}, {}
        for rule in model.getListOfRules():
            self._add_rule(rule, self.driven if rule.isRate() else self.assigned)
        for assignment in model.getListOfInitialAssignments():
            self._add_rule(assignment, self.assigned_at_start)
        self.events = events_in(model)
        self.reset = {x.getVariable() for e in self.events for x in assignments_in(e)}
        self.settings: dict[str, str] = {}
        # What is stored as an amount but read as a concentration, and its volume.
        self.amounts: dict[str, str] = {}

    def _scope(self, name: str) -> str:
        if name not in self.elements or _is(self.elements[name], "functionDefinition"):
            hint = nearest(name, self.elements, ". The nearest id is {!r}")
            raise ReactionError(f"{quote(name)} is not defined as a value{hint}")
        return name

    def _find(self, name: str, *kinds: str) -> Any:
        if not any(_is(self.elements[self._scope(name)], kind) for kind in kinds):
            raise ReactionError(f"{quote(name)} is not a {' or '.join(kinds)}")
        return self.elements[name]

    def _add_rule(self, rule: Any, rules: dict[str, Expression]) -> None:
        initial = rules is self.assigned_at_start
        name = rule.getSymbol() if initial else rule.getVariable()
        with within(rule):
            element = self._find(name, *_VARIABLES)
            if not rule.isSetMath():
                return  # Level 3 allows that, and it then has no effect.
            others = rules if initial else self.driven
            if name in self.assigned or name in others:
                raise ReactionError("another rule already sets it")
            if element.getConstant() and not initial:
                raise ReactionError(_CONSTANT)
            rules[name] = self.math.read(rule.getMath(), self._scope)

    def _has_rule(self, name: str) -> bool:
        return name in self.assigned or name in self.driven

    def _changes(self, name: str | None) -> bool:
        return name is not None and (self._has_rule(name) or name in self.reset)

    def _volume(self, element: Any) -> str | None:
        """The compartment, if formulas read this as a concentration in one."""
        if not _is(element, "species"):
            return None
        compartment = self._find(element.getCompartment(), "compartment")
        point = compartment.getSpatialDimensionsAsDouble() == 0
        as_amount = point or element.getHasOnlySubstanceUnits()
        return None if as_amount else compartment.getId()

    def _reacts(self, element: Any) -> bool:
        if not _is(element, "species") or self._has_rule(element.getId()):
            return False
        return not element.getBoundaryCondition() and not element.getConstant()

    def _constant(self, name: str, value: float, adjustable: bool) -> Expression:
        if not adjustable:
            return number(value)
        self.args[name] = value
        return Input(Varies.NEVER, name)

    def _declared(self, element: Any, name: str, adjustable: bool) -> Expression:
        """The element's own value, in the units that formulas read it in."""
        self.declared.add(name)
        if name in self.supplied:
            return self._constant(name, float(self.supplied[name]), adjustable)
        attributes = "InitialAmount", "InitialConcentration", "Size", "Value"
        for attribute in (*attributes, "Stoichiometry"):
            if getattr(element, f"isSet{attribute}", bool)():
                break
        else:
            self.unset[_at_start(name)] = element
            return math.nan
        value = getattr(element, f"get{attribute}")()
        formula = self._constant(name, value, adjustable)
        if not _is(element, "species"):
            return formula
        size = _at_start(element.getCompartment())
        if attribute == "InitialAmount":
            return product([formula], over=size) if self._volume(element) else formula
        return formula if self._volume(element) else product([formula, size])

    def _from_start(self, formula: Expression) -> Expression:
        start = lambda x: _at_start(x) if isinstance(x, str) else x
        return substitute(formula, lambda x: 0.0 if x == TIME else start(x))

    def _define(self, element: Any) -> None:
        name, volume = element.getId(), self._volume(element)
        is_state = name in self.driven or self._reacts(element)
        rule = self.assigned.get(name, self.assigned_at_start.get(name))
        if rule is None:
            adjustable = not is_state and not _is(element, "speciesReference")
            self.formulas[_at_start(name)] = self._declared(element, name, adjustable)
        else:
            self.formulas[_at_start(name)] = self._from_start(rule)
        if is_state:
            self.formulas[name] = Input(Varies.WITH_STATE, name)
            self.sizes[name], self.initial[name] = 1.0, _at_start(name)
        elif name in self.assigned:
            self.formulas[name] = self.assigned[name]
        elif name in self.reset:
            # It is constant between events, so each solve has it as a parameter.
            key = self.settings[name] = f"{name}(now)"
            self.formulas[name] = Input(Varies.NEVER, key)
            self.initial[key] = _at_start(name)
            if volume is not None and self._changes(volume):
                self._store_as_amount(name, volume)
        elif volume is not None and self._changes(volume):
            # It is the amount that stays as it is.
            amount = [_at_start(name), _at_start(volume)]
            self.formulas[name] = product(amount, over=volume)
        else:
            self.formulas[name] = _at_start(name)

    def _store_as_amount(self, name: str, volume: str) -> None:
        self.amounts[name] = volume
        self.formulas[name] = product([self.formulas[name]], over=volume)
        start = product([_at_start(name), _at_start(volume)])
        self.initial[self.settings.get(name, name)] = start

    def _assignment(self, name: str, formula: Expression) -> Assignment:
        if self._find(name, *_VARIABLES).getConstant():
            raise ReactionError(_CONSTANT)
        if name in self.assigned:
            raise ReactionError("a rule already sets it")
        return Assignment(self.settings.get(name, name), formula, 1.0)

    def _rate(self, name: str, flows: list[Flow]) -> Expression:
        """`rateOf`. That of a concentration includes its dilution."""
        if name in self.assigned or name in {x.getId() for x in self.reactions}:
            cause = "SBML allows no `rateOf` of a reaction, or of what a rule assigns"
            refuse(self.elements[name], cause)
        if name in self.driven or name not in self.elements:
            return self.driven.get(name, 0.0)
        element = self.elements[name]
        volume, terms = self._volume(element), []
        if self._reacts(element):
            factor = element.getConversionFactor() or self.model.getConversionFactor()
            changes = [(n, law) for law, xs in flows for x, n in xs if x == name]
            terms = [product([number(n), law, factor or 1.0]) for n, law in changes]
        if volume is not None and self._has_rule(volume):
            terms.append(Call("negative", product([name, self._rate(volume, flows)])))
        return product([Call("add", 0.0, *terms)], over=volume or 1.0)

    def _define_rates(self, flows: list[Flow], others: list[Expression]) -> None:
        formulas = [*self.formulas.values(), *(x.law for x in flows), *others]
        used = {x.removesuffix(_at_start("")) for f in formulas for x in names_in(f)}
        for rate in sorted(x for x in used if x.endswith(RATE)):
            self.formulas[rate] = self._rate(rate.removesuffix(RATE), flows)
            self.formulas[_at_start(rate)] = self._from_start(self.formulas[rate])

    def _define_law(self, reaction: Any) -> None:
        law, name, local = reaction.getKineticLaw(), reaction.getId(), {}
        if law is None or not law.isSetMath():
            raise ReactionError("it has no kinetic law")
        for parameter in map(law.getParameter, range(law.getNumParameters())):
            if (key := f"{name}.{parameter.getId()}") in self.formulas:
                refuse(parameter, "that id is already taken")
            local[parameter.getId()] = key
            self.formulas[_at_start(key)] = self._declared(parameter, key, True)
            self.formulas[key] = _at_start(key)
        scope = lambda x: local[x] if x in local else self._scope(x)
        self.formulas[name] = self.math.read(law.getMath(), scope)
        self.formulas[_at_start(name)] = self._from_start(self.formulas[name])

    def _stoichiometry(self, reference: Any) -> float | tuple[Expression]:
        name = reference.getId()
        if self._changes(name) or name in self.assigned_at_start:
            return (name,)
        if reference.isSetStoichiometryMath():
            node = reference.getStoichiometryMath().getMath()
            if node is None:
                raise ReactionError("its stoichiometryMath is empty")
            return (self.math.read(node, self._scope),)
        value = reference.getStoichiometry() / reference.getDenominator()
        if not math.isfinite(value):
            raise ReactionError("it has no finite stoichiometry")
        return value

    def _flows(self, reaction: Any) -> Iterator[Flow]:
        law, fixed = self.formulas[reaction.getId()], []
        for sign, reference in _references(reaction):
            with within(reference):
                species = self._find(reference.getSpecies(), "species")
                if species.getBoundaryCondition():
                    continue
                if not self._reacts(species):
                    raise ReactionError(
                        "a reaction cannot change a species that is constant or has a "
                        'rule. Set `boundaryCondition="true"`'
                    )
                count = self._stoichiometry(reference)
            if isinstance(count, tuple):
                scaled = product([*count, reaction.getId()])
                yield Flow(scaled, ((species.getId(), float(sign)),))
            else:
                fixed.append((species.getId(), sign * count))
        yield Flow(law, net_changes(fixed))

    def _definitions(self) -> Definitions:
        try:
            return Definitions(self.formulas)
        except Circular as error:
            name = error.name.removesuffix(_at_start("")).removesuffix(RATE)
            refuse(self.elements[name], str(error).replace(_at_start(""), ""))
            raise

    def _choose_units(self, species: Any, varies: Variation) -> None:
        """A state is what formulas read, but an amount if its compartment varies."""
        name, volume = species.getId(), self._volume(species)
        if volume is not None and varies(volume):
            self._store_as_amount(name, volume)
        elif volume is not None:
            self.sizes[name] = volume
        if factor := species.getConversionFactor() or self.model.getConversionFactor():
            self._find(factor, "parameter")
            if varies(factor):
                raise ReactionError(f"its conversion factor {quote(factor)} varies")
            self.sizes[name] = product([self.sizes[name]], over=factor)

    def translate(self) -> Translation:
        for element in self.quantities:
            with within(element):
                self._define(element)
        flows = [Flow(law, ((name, 1.0),)) for name, law in self.driven.items()]
        for reaction in self.reactions:
            with within(reaction):
                self._define_law(reaction)
                flows += self._flows(reaction)
        read = lambda node: self.math.read(node, self._scope)
        numbered = enumerate(self.events, start=1)
        events = [read_event(x, i, read, self._assignment) for i, x in numbered]
        in_events = [formula for event in events for formula in event.formulas]
        self._define_rates(flows, in_events)
        kind = "quantity that the file gives by a number"
        refuse_other_keys(self.supplied, self.declared, "values", kind)
        varies = Variation(self._definitions())
        for species in filter(self._reacts, self.quantities):
            with within(species):
                self._choose_units(species, varies)
        if len(self.sizes) > MAX_STATES:
            raise ReactionError(f"The limit is {MAX_STATES:,} states.")
        if not self.sizes:
            self.sizes[CLOCK], self.initial[CLOCK] = 1.0, 0.0
            flows.append(Flow(1.0, ((CLOCK, 1.0),)))

        definitions, flows = self._definitions(), [x for x in flows if x.changes]
        needed = [*self.assigned, *(x.law for x in flows), *in_events]
        needed += [self.initial[state] for state in self.sizes]
        needed += [self.sizes[state] for x in flows for state, _ in x.changes]
        needed += map(_at_start, self.assigned_at_start)
        read_settings = self.settings.keys() & definitions.used_by(needed)
        needed += [self.initial[self.settings[name]] for name in sorted(read_settings)]
        for name in definitions.used_by(needed):
            if name in self.unset:
                key = name.removesuffix(_at_start(""))
                fix = f"Give it one with `read_sbml(..., values={{{key!r}: ...}})`"
                refuse(self.unset[name], f"it is used but has no value. {fix}")
        values = tuple(element.getId() for element in self.quantities)
        reserved = {
            name: "that is a state. Set it in `y0`"
            if name in self.sizes
            else "the model works that out from others. Change those instead"
            for name in values
            if name not in self.args
        }
        system = ReactionSystem(
            self.sizes,
            tuple(flows),
            definitions,
            (*self.args, *self.settings.values()),
            reserved=reserved,
            has_defaults=True,
            stoichiometric=not self.driven,
        )
        species = frozenset(x.getId() for x in self.model.getListOfSpecies())
        parts = system, self.args, self.initial, values, species
        return Translation(*parts, *self._for_events(events))

    def _for_events(self, events: list[ModelEvent]) -> tuple[Any, Any, Any]:
        """The last fields of a `Translation`, once every state has its units."""
        factors = {self.settings.get(x, x): size for x, size in self.amounts.items()}
        stored = lambda x: x._replace(factor=factors.get(x.target, 1.0))
        events = [
            x._replace(assignments=tuple(map(stored, x.assignments))) for x in events
        ]
        states = self.sizes.keys() - self.amounts.keys() - {CLOCK}
        volumes = {name: self._volume(self.elements[name]) for name in sorted(states)}
        diluted = {name: x for name, x in volumes.items() if self._changes(x)}
        return tuple(events), self.settings, diluted


def translate(model: Any, supplied: Mapping[str, float]) -> Translation:
    return _Translator(model, supplied).translate()
