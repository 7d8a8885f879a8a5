"""What each reaction changes and how fast, and the `rateOf` that follows."""

import math
from collections.abc import Iterator
from typing import Any

from ..formulas.errors import ReactionError
from ..formulas.expression import Call, Expression, names_in, number, product
from ..networks.system import Flow, net_changes
from .document import refuse, within
from .mathml import RATE
from .symbols import Symbols, at_start, references


def define_law(symbols: Symbols, reaction: Any) -> None:
    law, name, local = reaction.getKineticLaw(), reaction.getId(), {}
    if law is None or not law.isSetMath():
        raise ReactionError("it has no kinetic law")
    for parameter in map(law.getParameter, range(law.getNumParameters())):
        if (key := f"{name}.{parameter.getId()}") in symbols.formulas:
            refuse(parameter, "that id is already taken")
        local[parameter.getId()] = key
        symbols.formulas[at_start(key)] = symbols.declared(parameter, key, True)
        symbols.formulas[key] = at_start(key)
    scope = lambda x: local[x] if x in local else symbols.scope(x)
    symbols.formulas[name] = symbols.math.read(law.getMath(), scope)
    symbols.formulas[at_start(name)] = symbols.from_start(symbols.formulas[name])


def _stoichiometry(symbols: Symbols, reference: Any) -> float | tuple[Expression]:
    name = reference.getId()
    if symbols.changes(name) or name in symbols.assigned_at_start:
        return (name,)
    if name in symbols.supplied:
        return float(symbols.supplied[name])
    if reference.isSetStoichiometryMath():
        node = reference.getStoichiometryMath().getMath()
        if node is None:
            raise ReactionError("its stoichiometryMath is empty")
        return (symbols.math.read(node, symbols.scope),)
    value = reference.getStoichiometry() / reference.getDenominator()
    if not math.isfinite(value):
        fix = f". Give it one with `read_sbml(..., values={{{name!r}: ...}})`"
        raise ReactionError("it has no finite stoichiometry" + fix * bool(name))
    return value


def flows_of(symbols: Symbols, reaction: Any) -> Iterator[Flow]:
    law, fixed = symbols.formulas[reaction.getId()], []
    for sign, reference in references(reaction):
        with within(reference):
            species = symbols.find(reference.getSpecies(), "species")
            if species.getBoundaryCondition():
                continue
            if not symbols.reacts(species):
                raise ReactionError(
                    "a reaction cannot change a species that is constant or has a "
                    'rule. Set `boundaryCondition="true"`'
                )
            count = _stoichiometry(symbols, reference)
        if isinstance(count, tuple):
            scaled = product([*count, reaction.getId()])
            yield Flow(scaled, ((species.getId(), float(sign)),))
        else:
            fixed.append((species.getId(), sign * count))
    yield Flow(law, net_changes(fixed))


def _rate(symbols: Symbols, name: str, flows: list[Flow]) -> Expression:
    """`rateOf`. That of a concentration includes its dilution."""
    if name in symbols.assigned or name in {x.getId() for x in symbols.reactions}:
        cause = "SBML allows no `rateOf` of a reaction, or of what a rule assigns"
        refuse(symbols.elements[name], cause)
    if name in symbols.driven or name not in symbols.elements:
        return symbols.driven.get(name, 0.0)
    element = symbols.elements[name]
    volume, terms = symbols.volume(element), []
    if symbols.reacts(element):
        factor = element.getConversionFactor() or symbols.model.getConversionFactor()
        changes = [(n, law) for law, xs in flows for x, n in xs if x == name]
        terms = [product([number(n), law, factor or 1.0]) for n, law in changes]
    if volume is not None and symbols.has_rule(volume):
        terms.append(Call("negative", product([name, _rate(symbols, volume, flows)])))
    return product([Call("add", 0.0, *terms)], over=volume or 1.0)


def define_rates(symbols: Symbols, flows: list[Flow], others: list[Expression]) -> None:
    formulas = [*symbols.formulas.values(), *(x.law for x in flows), *others]
    used = {x.removesuffix(at_start("")) for f in formulas for x in names_in(f)}
    for rate in sorted(x for x in used if x.endswith(RATE)):
        symbols.formulas[rate] = _rate(symbols, rate.removesuffix(RATE), flows)
        symbols.formulas[at_start(rate)] = symbols.from_start(symbols.formulas[rate])
