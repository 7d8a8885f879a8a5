"""Has libSBML parse a document, and refuses what the solvers cannot follow."""

import contextlib
import re
import textwrap
from collections.abc import Iterator
from typing import Any

from ..formulas.errors import ReactionError, quote
from ..formulas.expression import Circular, in_order_of_use
from .xml_text import on_line

# A model that holds two copies of another, and so on, doubles with each level.
_MAX_FLATTENED = 1_000_000


def flattened(document: Any) -> str:
    """It must name no other file, since libSBML would open that."""
    if _flattened_size(document) > _MAX_FLATTENED:
        raise ReactionError(f"The limit is {_MAX_FLATTENED:,} parts, once flattened.")
    options = libsbml().ConversionProperties()
    options.addOption("flatten comp", True)
    # Its checks would refuse a file for a fault in a note or in a unit.
    options.addOption("performValidation", False)
    document.getErrorLog().clearLog()
    status = document.convert(options)
    # It reports success even if it had to skip a reference that leads nowhere.
    errors = map(document.getError, range(document.getNumErrors()))
    messages = [x.getMessage().strip() for x in errors if x.isError() or x.isFatal()]
    if messages or status != libsbml().LIBSBML_OPERATION_SUCCESS:
        lines = dict.fromkeys(x.splitlines()[-1] for x in messages)
        cause = textwrap.shorten(" ".join(lines), MAX_CAUSE)
        raise ReactionError(f"The `comp` model cannot be flattened. {cause}".strip())
    return libsbml().writeSBMLToString(document)


def _flattened_size(document: Any) -> int:
    definitions = document.getPlugin("comp").getListOfModelDefinitions()
    models = {x.getId(): x for x in [*definitions, document.getModel()]}
    uses = {
        name: [x.getModelRef() for x in model.getPlugin("comp").getListOfSubmodels()]
        for name, model in models.items()
    }
    sizes: dict[str, int] = {}
    try:
        order = in_order_of_use(uses)
    except Circular as error:
        raise ReactionError(
            f"The model {error.name!r} holds a copy of itself."
        ) from None
    for name in order:
        if name not in models:
            raise ReactionError(f"The submodel {name!r} is not defined in this file.")
        own = models[name].getListOfAllElements().getSize()
        sizes[name] = 1 + own + sum(sizes[x] for x in uses[name])
    return sizes[document.getModel().getId()]


# libSBML and Antimony can quote pages of the specification, so their errors are cut.
MAX_CAUSE = 400


def libsbml() -> Any:
    try:
        import libsbml
    except ImportError:
        raise ImportError(
            "`read_sbml` needs libSBML: run `pip install python-libsbml`."
        ) from None
    return libsbml


def _describe(element: Any) -> str:
    kind = element.getElementName()
    for getter in ("getVariable", "getSymbol", "getSpecies", "getId"):
        if name := getattr(element, getter, str)():
            return f"the {kind} {'' if getter == 'getId' else 'for '}{quote(name)}"
    return f"the {kind}"


@contextlib.contextmanager
def within(element: Any) -> Iterator[None]:
    """Gives an error the line and the id of the innermost such element."""
    try:
        yield
    except ReactionError as error:
        if error.line is not None:
            raise
        line = element.getLine()
        place = f"On line {line} of the SBML, in {_describe(element)}"
        raise ReactionError(f"{place}: {error}.", line) from None


@contextlib.contextmanager
def without_lines(place: str) -> Iterator[None]:
    """For SBML that the user never sees, whose line numbers would only mislead."""
    try:
        yield
    except ReactionError as error:
        raise ReactionError(
            re.sub(r"^On line \d+ of the SBML", place, str(error))
        ) from None


def refuse(element: Any, cause: str) -> None:
    with within(element):
        raise ReactionError(cause)


def parse(text: str) -> Any:
    """The document. It is never validated, which can open other files."""
    document = libsbml().readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            # The rule that is broken comes first, and what broke it last.
            lines = [x.strip() for x in error.getMessage().splitlines() if x.strip()]
            detail = [x for x in lines if not x.startswith("Reference:")][-1:]
            cause = ". ".join([error.getShortMessage().rstrip("."), *detail])
            cause = textwrap.shorten(cause, MAX_CAUSE).rstrip(".")
            raise on_line(error.getLine(), cause)
    if (model := document.getModel()) is None:
        raise ReactionError("The SBML document holds no model.")
    for species in model.getListOfSpecies():
        if species.isSetInitialAmount() and species.isSetInitialConcentration():
            refuse(species, "it has both an initial amount and a concentration")
    for constraint in model.getListOfConstraints():
        refuse(constraint, "constraints are not supported. Remove it")
    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            refuse(rule, "algebraic rules are not supported. Use an assignment rule")
    for reaction in model.getListOfReactions():
        if reaction.getFast():
            refuse(reaction, "fast reactions are not supported. Give it a high rate")
    return document
