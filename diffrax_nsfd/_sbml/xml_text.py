"""From a path, bytes or text to XML that is safe to hand to libSBML."""

import codecs
import os
import re
from pathlib import Path
from xml.parsers import expat

from .._formulas.errors import ReactionError, quote
from .._formulas.syntax import NUMBER
from .._networks.system import MAX_REACTIONS, MAX_STATES
from .excerpt import Excerpt

MAX_BYTES = 100_000_000
MAX_ELEMENTS = 3_000_000
# libSBML recurses once for each level, and once for each term of a sum.
MAX_NESTING = 500
MAX_FORMULA = 10_000
_LIMITS = {"species": MAX_STATES, "reaction": MAX_REACTIONS}

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Where the zeros fall in the first four bytes of a file that has no mark.
_ZEROS = {
    "x000": "utf-32-le",
    "000x": "utf-32-be",
    "x0x0": "utf-16-le",
    "0x0x": "utf-16-be",
}
_COMPRESSED = b"\x1f\x8b", b"PK\x03\x04", b"BZh"
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.: -]+)["']""")
_DECLARATION = re.compile(r"\s*<\?xml\s[^>]*\?>")
_BLANK = "\ufeff \t\r\n"
_CN = re.compile(rf"\s*[-+]?(?:{NUMBER}|inf|infinity|nan)\s*", re.IGNORECASE)


def on_line(line: int, cause: str) -> ReactionError:
    return ReactionError(f"On line {line} of the SBML: {cause}.", line)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if wide := _ZEROS.get("".join("x" if byte else "0" for byte in data[:4])):
        return wide
    declared = match[1].decode() if (match := _DECLARED.match(data)) else "utf-8"
    # An editor that changes the encoding leaves the declaration as it was.
    return "utf-8" if re.match("utf.?(16|32)", declared, re.IGNORECASE) else declared


def _decode(data: bytes) -> str:
    if data.startswith(_COMPRESSED):
        raise ReactionError("This file is compressed. Unpack it, and pass the SBML.")
    encoding = _encoding(data)
    try:
        return data.decode(encoding)
    except LookupError:
        raise on_line(1, f"the encoding {quote(encoding)} is not known") from None
    except UnicodeError as error:
        before = data[: getattr(error, "start", 0)].decode(encoding, "ignore")
        raise on_line(
            len(re.findall("\r\n?|\n", before)) + 1,
            f"the text is not valid {encoding}. Save the file as UTF-8, or name its "
            "encoding in the first line",
        ) from None


def read_source(source: object, is_text: bool, language: str) -> str:
    """From a path, bytes, or a string that `is_text`, with plain line endings."""
    if isinstance(source, str) and is_text:
        content = source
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
    text = content if isinstance(content, str) else _decode(content)
    return re.sub("\r\n?", "\n", text.lstrip("\ufeff"))


def _text(source: object) -> str:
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

    def __init__(self) -> None:
        self.parser = expat.ParserCreate("utf-8", namespace_separator=" ")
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

    def _refuse(self, cause: str) -> ReactionError:
        return on_line(self.parser.CurrentLineNumber, cause)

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
                package = found[1] if found else key.partition(" ")[0]
                raise self._refuse(
                    f"the required package {quote(package)} is not supported"
                    + ". Flatten the model first" * (package == "comp")
                )

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(" ")[2]
        if not self._open:
            self._root(name, attributes)
        elif self._open[-1] == "cn":
            self._check_number()
        self.excerpt.start(tag, attributes, self.parser.CurrentLineNumber)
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
    text = _text(source)
    if match := _DECLARATION.match(text):
        text = "\n" * match.group().count("\n") + text[match.end() :]
    inspector = _Inspector()
    try:
        inspector.parser.Parse(text.encode(errors="surrogatepass"), True)
    except expat.ExpatError as error:
        cause = f"this is not well-formed XML ({expat.ErrorString(error.code)})"
        raise on_line(error.lineno, cause) from None
    return str(inspector.excerpt)
