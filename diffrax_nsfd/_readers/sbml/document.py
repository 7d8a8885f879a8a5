"""Has libSBML parse a document, and refuses what the solvers cannot follow."""

import contextlib
import re
import textwrap
from collections.abc import Iterator
from typing import Any

from ..formulas.errors import ReactionError, quote
from .xml_text import on_line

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
