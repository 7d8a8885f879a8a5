"""`read_antimony`: the `antimony` package turns the text into SBML, which we read."""

import contextlib
import os
import re
import textwrap
import threading
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from ..formulas.errors import ReactionError
from .document import MAX_CAUSE, parse, without_lines
from .model import SBMLModel, model_of
from .xml_text import read_source, read_xml

# The package keeps what it has loaded in global variables.
_LOCK = threading.Lock()
# Its name for the model that is made of the lines outside any other.
_TOP_LEVEL = "__main"
# Antimony would open the file that an `import` names. So the word is spoilt wherever it
# stands, which is harmless in a comment and a syntax error anywhere else.
# A number may run straight into it, but within an id it is no word.
_WORD = re.compile(r"\d+\.?\d*(?:[eE][-+]?\d+)?|[A-Za-z_][A-Za-z0-9_]*")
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


def _spoilt(text: str) -> str:
    return _WORD.sub(lambda word: word[0] + "_" * (word[0] == "import"), text)


def _text(source: object) -> str:
    # Even the shortest model has one of these marks. A path may too, as `dose=2.ant`.
    is_text = isinstance(source, str) and bool(re.search(r"[\n;=]|->|^\s*$", source))
    is_text &= not re.fullmatch(r"[^\n;#]*\.(ant|antimony|txt)", str(source))
    text = read_source(source, is_text, "Antimony")
    text = text if isinstance(text, str) else text.decode("utf-8-sig", "replace")
    text = re.sub("\r\n?", "\n", text).replace("\xa0", " ")
    if text.lstrip().startswith("<"):
        raise ReactionError("On line 1: this is XML. For SBML, use `read_sbml`.", 1)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        cause = "there is a null character. Save the file as UTF-8"
        raise ReactionError(f"On line {line}: {cause}.", line)
    return text


@contextlib.contextmanager
def _borrowed(antimony: Any) -> Iterator[None]:
    """Leaves the package with the models that its other users had loaded and chosen."""
    with _LOCK:
        count = antimony.getNumFiles()
        chosen = antimony.getAntimonyString(None) if count else None
        try:
            yield
        finally:
            if not count:
                antimony.clearPreviousLoads()
            # It does not say which set of models was chosen, so each is tried.
            for index in range(count, 0, -1):
                if (
                    antimony.revertTo(index)
                    and antimony.getAntimonyString(None) == chosen
                ):
                    break


def _refuse_stray_lines(antimony: Any) -> None:
    """Antimony would keep either the model or the lines outside it, and not say so."""
    models = [name for name in antimony.getModuleNames() if name != _TOP_LEVEL]
    outside = antimony.getSymbolNamesOfType(_TOP_LEVEL, 0)
    if not models or not outside:
        return
    uses_model = "listOfSubmodels" in antimony.getCompSBMLString(_TOP_LEVEL)
    if antimony.getMainModuleName() != _TOP_LEVEL or not uses_model:
        raise ReactionError(
            f"In the Antimony, {outside[0]!r} is outside the model {models[-1]!r}. "
            "Move its line between `model` and `end`."
        )


def _to_sbml(text: str) -> str:
    antimony, sbml = _antimony(), None
    with _borrowed(antimony):
        if antimony.loadAntimonyString(_NOT_ASCII.sub("?", _spoilt(text)) + "\n") >= 0:
            _refuse_stray_lines(antimony)
            sbml = antimony.getSBMLString(antimony.getMainModuleName())
        error = antimony.getLastError()
    if sbml:
        return sbml
    found = re.search(r"line (\d+):\s*(.*)", error, re.DOTALL)
    if found is None:
        raise ReactionError(f"Antimony cannot read this: {error}")
    line, cause = int(found[1]), textwrap.shorten(found[2], MAX_CAUSE).rstrip(".")
    written = _COMMENT_OR_STRING.sub("", "".join(text.split("\n")[line - 1 : line]))
    if letter := _NOT_ASCII.search(written):
        cause = f"{letter[0]!r} cannot be read. Outside comments, write only ASCII"
    elif _spoilt(written) != written:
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
        with without_lines("In the Antimony"):
            document = parse(read_xml(sbml))
            model = document.getModel()
            if not model.getNumSpecies() + model.getNumParameters():
                raise ReactionError(
                    "The text holds no model. Write one such as `A -> ; k*A`."
                )
            return model_of(model, signed, _defaults(model) | dict(values or {}))
    except ReactionError as error:
        raise ReactionError(
            str(error).replace("read_sbml(", "read_antimony(")
        ) from None
