"""`read_antimony`: the `antimony` package turns the text into SBML, which we read."""

import os
import re
import textwrap
import threading
from collections.abc import Collection, Mapping
from typing import Any

from .._formulas.errors import ReactionError
from .document import MAX_CAUSE, parse
from .model import SBMLModel, model_of
from .xml_text import read_source, read_xml

# The package keeps what it has loaded in global variables.
_LOCK = threading.Lock()
# Antimony would open the file that an `import` names. So the word is spoilt wherever it
# stands, which is harmless in a comment and a syntax error anywhere else.
_IMPORT = re.compile(r"(?<![A-Za-z_])import(?![A-Za-z0-9_])")
_SPOILT = "import_"
# Antimony reads only ASCII, and skips some other letters in silence. So each is given
# to it as a question mark, which is also harmless in a comment and an error elsewhere.
_NOT_ASCII = re.compile(r"[^\0-\x7f]")
_COMMENT_OR_STRING = re.compile(r'"[^"]*"|/\*.*?\*/|(#|//).*')


def _antimony() -> Any:
    try:
        import antimony
    except ImportError:
        raise ImportError(
            "`read_antimony` needs the `antimony` extra: run `pip install antimony "
            "python-libsbml`."
        ) from None
    return antimony


def _text(source: object) -> str:
    # A path has none of the marks that even the shortest model has.
    is_text = isinstance(source, str) and re.search(r"[\n;=]|->|^\s*$", source)
    text = read_source(source, bool(is_text), "Antimony").replace("\xa0", " ")
    if text.lstrip().startswith("<"):
        raise ReactionError("On line 1: this is XML. For SBML, use `read_sbml`.", 1)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ReactionError(f"On line {line}: there is a null character.", line)
    return text


def _to_sbml(text: str) -> str:
    antimony, safe = _antimony(), _NOT_ASCII.sub("?", _IMPORT.sub(_SPOILT, text))
    with _LOCK:
        loaded = antimony.loadAntimonyString(safe + "\n") >= 0
        sbml = antimony.getSBMLString(antimony.getMainModuleName()) if loaded else None
        error = antimony.getLastError()
        antimony.clearPreviousLoads()
    if sbml:
        return sbml
    found = re.search(r"line (\d+):\s*(.*)", error, re.DOTALL)
    if found is None:
        raise ReactionError(f"Antimony cannot read this: {error}")
    line, cause = int(found[1]), textwrap.shorten(found[2], MAX_CAUSE).rstrip(".")
    written = _COMMENT_OR_STRING.sub("", "".join(text.split("\n")[line - 1 : line]))
    if letter := _NOT_ASCII.search(written):
        cause = f"{letter[0]!r} cannot be read. Outside comments, write only ASCII"
    elif _IMPORT.search(written):
        cause = (
            "`import` is not supported, as no other file is read. Paste that model in"
        )
    raise ReactionError(f"On line {line} of the Antimony: {cause}.", line)


def _defaults(model: Any) -> dict[str, float]:
    """It is usual to leave out species that start empty, and sizes of 1."""
    empty = lambda x: not (x.isSetInitialAmount() or x.isSetInitialConcentration())
    values = {x.getId(): 0.0 for x in model.getListOfSpecies() if empty(x)}
    values |= {
        x.getId(): 1.0 for x in model.getListOfCompartments() if not x.isSetSize()
    }
    has_formula = lambda x: model.getInitialAssignment(x) or model.getAssignmentRule(x)
    return {name: value for name, value in values.items() if not has_formula(name)}


def read_antimony(
    source: str | bytes | os.PathLike,
    *,
    signed: bool | Collection[str] | Mapping[str, bool] = (),
    values: Mapping[str, float] | None = None,
) -> SBMLModel:
    """Reads a model in the Antimony language. It needs the `antimony` extra.

    The arguments and errors are as for [`read_sbml`][diffrax_nsfd.read_sbml]. A species
    with no initial value starts at 0, and a compartment with no size has size 1.
    `import` is refused, so no other file is ever opened.
    """
    sbml = _to_sbml(_text(source))
    try:
        document = parse(read_xml(sbml))
        model = document.getModel()
        if not model.getNumSpecies() + model.getNumParameters():
            raise ReactionError(
                "The text holds no model. Write one such as `A -> ; k*A`."
            )
        return model_of(model, signed, _defaults(model) | dict(values or {}))
    except ReactionError as error:
        # The user never sees that SBML, so its line numbers would only mislead.
        cause = re.sub(r"^On line \d+ of the SBML", "In the Antimony", str(error))
        raise ReactionError(cause.replace("read_sbml(", "read_antimony(")) from None
