"""From a path, bytes or text to XML that is safe to hand to libSBML."""

import os
import re
from pathlib import Path
from xml.parsers import expat

from ..formulas.errors import ReactionError, quote
from ..formulas.syntax import NUMBER
from ..networks.system import MAX_REACTIONS, MAX_STATES
from .excerpt import Excerpt

MAX_BYTES = 100_000_000
MAX_ELEMENTS = 3_000_000
# libSBML recurses once for each level, and once for each term of a sum.
MAX_NESTING = 500
MAX_FORMULA = 10_000
_LIMITS = {"species": MAX_STATES, "reaction": MAX_REACTIONS}

_BLANK = "\ufeff \t\r\n"
_CN = re.compile(rf"\s*[-+]?(?:{NUMBER}|inf|infinity|nan)\s*", re.IGNORECASE)


def on_line(line: int, cause: str) -> ReactionError:
    return ReactionError(f"On line {line} of the SBML: {cause}.", line)


def read_source(source: object, is_text: bool, language: str) -> str | bytes:
    """From a path, bytes, or a string that `is_text` and is the name of no file."""
    if isinstance(source, str) and is_text and not os.path.isfile(source):
        content = source.lstrip("\ufeff")
    elif isinstance(source, bytes | bytearray | memoryview):
        content = bytes(source)
    elif isinstance(source, str | os.PathLike):
        with Path(source).open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    else:
        raise TypeError(
            f"`read_{language.lower()}` takes a path, bytes or text, not "
            f"{type(source).__name__}. For an open file, pass `file.read()`."
        )
    if len(content) > MAX_BYTES:
        raise ReactionError(f"The limit for {language} is {MAX_BYTES // 10**6} MB.")
    return content


def _content(source: object) -> str | bytes:
    string = isinstance(source, str)
    is_text = string and ("<" in source[:4096] or not source.strip(_BLANK))
    if string and not is_text and re.match(r"\w\w+://|.*\n", source):
        raise ReactionError(
            f"{quote(source)} is neither XML nor the path of a file. Download a URL "
            "first, and pass reaction text to `ReactionNetwork`."
        )
    return read_source(source, is_text, "SBML")


class _Inspector:
    """Refuses what libSBML would misread, follow to another file, or crash on."""

    def __init__(self, lines_before: int):
        self._lines_before = lines_before
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.buffer_text = True
        self.parser.StartDoctypeDeclHandler = self._doctype
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = self._characters
        self.excerpt = Excerpt()
        self._open: list[str] = []
        self._counts = dict.fromkeys(_LIMITS, 0)
        self._elements, self._number = 0, ""
        self._formula_start: int | None = None

    @property
    def line(self) -> int:
        return self._lines_before + self.parser.CurrentLineNumber

    def _refuse(self, cause: str) -> ReactionError:
        return on_line(self.line, cause)

    def _doctype(self, *_: object) -> None:
        raise self._refuse(
            "a DOCTYPE is not read, as its entities can name other files. Remove it"
        )

    def _root(self, name: str, attributes: dict[str, str]) -> None:
        if name != "sbml":
            raise self._refuse(f"the document is {quote(name)}, not 'sbml'")
        if attributes.get("level", "").strip() == "1":
            raise self._refuse("level 1 is not supported. Convert it to level 2 or 3")
        for key, value in attributes.items():
            if key.endswith(" required") and value.strip() not in ("false", "0"):
                found = re.search(r"(\w+)/version\d+ required", key)
                if (package := found[1] if found else key.partition(" ")[0]) != "comp":
                    cause = f"the required package {quote(package)} is not supported"
                    raise self._refuse(cause)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(" ")[2]
        if not self._open:
            self._root(name, attributes)
        elif self._open[-1] == "cn":
            self._check_number()
        if name == "externalModelDefinition":
            raise self._refuse(
                "a model in another file is not read. Copy its definition into this one"
            )
        self.excerpt.start(tag, attributes, self.line)
        self._open.append(name)
        self._elements += 1
        if name == "math" and self._formula_start is None:
            self._formula_start = self._elements
        if len(self._open) > MAX_NESTING:
            raise self._refuse(f"the limit is {MAX_NESTING} levels of nesting")
        if self._elements > MAX_ELEMENTS:
            raise self._refuse(f"the limit is {MAX_ELEMENTS:,} elements")
        if self._elements - (self._formula_start or self._elements) > MAX_FORMULA:
            raise self._refuse(f"the limit is {MAX_FORMULA:,} elements in a formula")
        if self.excerpt.skipping:
            return
        if name == "cn" and attributes.get("base", "10").strip() != "10":
            raise self._refuse("a number is not in base 10")
        if name in _LIMITS and len(self._open) == 4:
            self._counts[name] += 1
            if self._counts[name] > _LIMITS[name]:
                plural = name.removesuffix("s") + "s"
                raise self._refuse(f"the limit is {_LIMITS[name]:,} {plural}")

    def _characters(self, text: str) -> None:
        self.excerpt.characters(text)
        if self._open[-1:] == ["cn"]:
            self._number += text

    def _check_number(self) -> None:
        # libSBML reads `1,5` as 1.
        text, self._number = self._number, ""
        read = not self.excerpt.skipping and "annotation" not in self._open
        if read and not _CN.fullmatch(text):
            raise self._refuse(f"{quote(text.strip())} is not a number")

    def _end(self, tag: str) -> None:
        if (name := self._open[-1]) == "cn":
            self._check_number()
        self.excerpt.end(tag)
        self._open.pop()
        if name == "math" and "math" not in self._open:
            self._formula_start = None


def read_xml(source: object) -> str:
    """What bears on the equations, with the lines numbered as in `source`."""
    content = _content(source)
    # XML allows nothing before its declaration, but pasted text often has a blank line.
    stripped = content.lstrip()
    inspector = _Inspector(len(content.splitlines()) - len(stripped.splitlines()))
    try:
        inspector.parser.Parse(stripped, True)
    except ReactionError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:
        cause = f"this is not well-formed XML ({str(error).partition(':')[0]}). "
        cause += "If the text looks right, save it as UTF-8, and not compressed"
        raise on_line(inspector.line, cause) from None
    return str(inspector.excerpt)
