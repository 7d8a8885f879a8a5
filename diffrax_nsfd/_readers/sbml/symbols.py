"""What each id of an SBML model stands for, at the start and at any time."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from ..formulas.errors import ReactionError, nearest, quote
from ..formulas.expression import (
    TIME,
    Circular,
    Definitions,
    Expression,
    Input,
    Variation,
    Varies,
    number,
    product,
    substitute,
    within_limits,
)
from ..networks.system import override_flag
from .document import refuse, within
from .events import Assignment, assignments_in, events_in
from .mathml import RATE, MathReader

_VARIABLES = "species", "compartment", "parameter", "speciesReference"
_CONSTANT = 'it is declared constant. Set `constant="false"`'


def at_start(name: str) -> str:
    return f"{name}(0)"


def references(reaction: Any) -> Iterator[tuple[int, Any]]:
    yield from ((-1, x) for x in reaction.getListOfReactants())
    yield from ((1, x) for x in reaction.getListOfProducts())


def _is(element: Any, kind: str) -> bool:
    return element.getElementName() == kind


class Symbols:
    def __init__(self, model: Any, supplied: Mapping[str, float]):
        self.model, self.supplied = model, supplied
        self.given: set[str] = set()
        self.elements: dict[str, Any] = {}
        self.formulas: dict[str, Expression] = {}
        self.args: dict[str, float] = {}
        self.overridable: list[str] = []  # See `ReactionSystem`.
        self.unset: dict[str, Any] = {}
        self.sizes: dict[str, Expression] = {}
        self.initial: dict[str, Expression] = {}

        self.reactions = list(model.getListOfReactions())
        mentions = [x for r in self.reactions for _, x in references(r)]
        self.quantities = [
            *model.getListOfCompartments(),
            *model.getListOfSpecies(),
            *model.getListOfParameters(),
            *(x for x in mentions if x.isSetId() and model.getLevel() > 2),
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
        for name in supplied:
            self.assigned_at_start.pop(name, None)
        self.events = events_in(model)
        self.reset = {x.getVariable() for e in self.events for x in assignments_in(e)}
        self.settings: dict[str, str] = {}
        # What is stored as an amount but read as a concentration, and its volume.
        self.amounts: dict[str, str] = {}

    def scope(self, name: str) -> str:
        if name not in self.elements or _is(self.elements[name], "functionDefinition"):
            hint = nearest(name, self.elements, ". The nearest id is {!r}")
            raise ReactionError(f"{quote(name)} is not defined as a value{hint}")
        return name

    def find(self, name: str, *kinds: str) -> Any:
        if not any(_is(self.elements[self.scope(name)], kind) for kind in kinds):
            raise ReactionError(f"{quote(name)} is not a {' or '.join(kinds)}")
        return self.elements[name]

    def _add_rule(self, rule: Any, rules: dict[str, Expression]) -> None:
        initial = rules is self.assigned_at_start
        name = rule.getSymbol() if initial else rule.getVariable()
        with within(rule):
            element = self.find(name, *_VARIABLES)
            if not rule.isSetMath():
                return  # Level 3 allows that, and it then has no effect.
            others = rules if initial else self.driven
            if name in self.assigned or name in others:
                raise ReactionError("another rule already sets it")
            if element.getConstant() and not initial:
                raise ReactionError(_CONSTANT)
            rules[name] = self.math.read(rule.getMath(), self.scope)

    def has_rule(self, name: str) -> bool:
        return name in self.assigned or name in self.driven

    def changes(self, name: str | None) -> bool:
        return name is not None and (self.has_rule(name) or name in self.reset)

    def volume(self, element: Any) -> str | None:
        """The compartment, if formulas read this as a concentration in one."""
        if not _is(element, "species"):
            return None
        compartment = self.find(element.getCompartment(), "compartment")
        point = compartment.getSpatialDimensionsAsDouble() == 0
        as_amount = point or element.getHasOnlySubstanceUnits()
        return None if as_amount else compartment.getId()

    def reacts(self, element: Any) -> bool:
        if not _is(element, "species") or self.has_rule(element.getId()):
            return False
        return not element.getBoundaryCondition() and not element.getConstant()

    def _constant(self, name: str, value: float, adjustable: bool) -> Expression:
        if not adjustable:
            return number(value)
        self.args[name] = value
        return Input(Varies.NEVER, name)

    def declared(self, element: Any, name: str, adjustable: bool) -> Expression:
        """The element's own value, in the units that formulas read it in."""
        self.given.add(name)
        if name in self.supplied:
            return self._constant(name, float(self.supplied[name]), adjustable)
        attributes = "InitialAmount", "InitialConcentration", "Size", "Value"
        for attribute in (*attributes, "Stoichiometry"):
            if getattr(element, f"isSet{attribute}", bool)():
                break
        else:
            self.unset[at_start(name)] = element
            return math.nan
        value = getattr(element, f"get{attribute}")()
        formula = self._constant(name, value, adjustable)
        if not _is(element, "species"):
            return formula
        size = at_start(element.getCompartment())
        if attribute == "InitialAmount":
            return product([formula], over=size) if self.volume(element) else formula
        return formula if self.volume(element) else product([formula, size])

    def from_start(self, formula: Expression) -> Expression:
        start = lambda x: at_start(x) if isinstance(x, str) else x
        return substitute(formula, lambda x: 0.0 if x == TIME else start(x))

    def define(self, element: Any) -> None:
        name, volume = element.getId(), self.volume(element)
        is_state = name in self.driven or self.reacts(element)
        rule = self.assigned.get(name, self.assigned_at_start.get(name))
        adjustable = not is_state and not _is(element, "speciesReference")
        if rule is None:
            self.formulas[at_start(name)] = self.declared(element, name, adjustable)
        elif adjustable and name not in self.assigned:
            self.overridable.append(name)
            given, flag = (Input(Varies.NEVER, x) for x in (name, override_flag(name)))
            start = within_limits("piecewise", given, flag, self.from_start(rule))
            self.formulas[at_start(name)] = start
        else:
            self.formulas[at_start(name)] = self.from_start(rule)
        if is_state:
            self.formulas[name] = Input(Varies.WITH_STATE, name)
            self.sizes[name], self.initial[name] = 1.0, at_start(name)
        elif name in self.assigned:
            self.formulas[name] = self.assigned[name]
        elif name in self.reset:
            # It is constant between events, so each solve has it as a parameter.
            key = self.settings[name] = f"{name}(now)"
            self.formulas[name] = Input(Varies.NEVER, key)
            self.initial[key] = at_start(name)
            if volume is not None and self.changes(volume):
                self.store_as_amount(name, volume)
        elif volume is not None and self.changes(volume):
            # It is the amount that stays as it is.
            amount = [at_start(name), at_start(volume)]
            self.formulas[name] = product(amount, over=volume)
        else:
            self.formulas[name] = at_start(name)

    def store_as_amount(self, name: str, volume: str) -> None:
        self.amounts[name] = volume
        self.formulas[name] = product([self.formulas[name]], over=volume)
        start = product([at_start(name), at_start(volume)])
        self.initial[self.settings.get(name, name)] = start

    def assignment(self, name: str, formula: Expression) -> Assignment:
        if self.find(name, *_VARIABLES).getConstant():
            raise ReactionError(_CONSTANT)
        if name in self.assigned:
            raise ReactionError("a rule already sets it")
        return Assignment(self.settings.get(name, name), formula, 1.0)

    def definitions(self) -> Definitions:
        try:
            return Definitions(self.formulas)
        except Circular as error:
            name = error.name.removesuffix(at_start("")).removesuffix(RATE)
            refuse(self.elements[name], str(error).replace(at_start(""), ""))
            raise

    def choose_units(self, species: Any, varies: Variation) -> None:
        """A state is what formulas read, but an amount if its compartment varies."""
        name, volume = species.getId(), self.volume(species)
        if volume is not None and varies(volume):
            self.store_as_amount(name, volume)
        elif volume is not None:
            self.sizes[name] = volume
        if factor := species.getConversionFactor() or self.model.getConversionFactor():
            self.find(factor, "parameter")
            if varies(factor):
                raise ReactionError(f"its conversion factor {quote(factor)} varies")
            self.sizes[name] = product([self.sizes[name]], over=factor)
