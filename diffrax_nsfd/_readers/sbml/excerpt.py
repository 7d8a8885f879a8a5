"""Writes out the part of an SBML document that bears on its equations.

libSBML reports a fault in a diagram or a note as it does one in a rate law, and many
published files have such faults. So it is not shown those parts at all.
"""

import re
from xml.sax.saxutils import escape, quoteattr

_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_COMP = "http://www.sbml.org/sbml/level3/version1/comp/version1"
_DIAGRAMS = "layout", "render"
_PROSE_ELEMENTS = "notes", "annotation"
_PROSE_ATTRIBUTES = re.compile(r"metaid|sboTerm|name|units|\w+Units|compartmentType")
# In spite of its name, this one decides how formulas read a species.
_AS_AMOUNT = "hasOnlySubstanceUnits"


class Excerpt:
    """It takes expat's events, and keeps each element on its own line number."""

    def __init__(self) -> None:
        self._parts = ['<?xml version="1.0" encoding="UTF-8"?>']
        self._line, self._skipped = 1, 0
        self._namespaces: list[str] = []
        self._optional: set[str] = set()
        # Whether it uses `comp`, which may refer to a part by its `metaid` or its unit.
        self.composed = False

    @property
    def skipping(self) -> bool:
        return self._skipped > 0

    def _is_irrelevant(self, namespace: str, name: str) -> bool:
        if namespace == self._namespaces[0]:
            units = name == "listOfUnitDefinitions"
            return name in _PROSE_ELEMENTS or (units and not self.composed)
        package = _PACKAGE.fullmatch(namespace)
        diagram = package is not None and package[1] in _DIAGRAMS
        return diagram or namespace in self._optional

    def start(self, tag: str, attributes: dict[str, str], line: int) -> None:
        namespace, _, name = tag.rpartition(" ")
        if not self._namespaces:
            # Any other package that is required has been refused by now.
            marks = (key for key in attributes if key.endswith(" required"))
            packages = {key.removesuffix(" required") for key in marks}
            self._optional, self.composed = packages - {_COMP}, _COMP in packages
        elif self.skipping or self._is_irrelevant(namespace, name):
            self._skipped += 1
            return
        kept = {} if self._namespaces[-1:] == [namespace] else {"xmlns": namespace}
        if self.composed and not self._namespaces:
            # libSBML crashes in flattening if that package has any other prefix.
            kept["xmlns:comp"] = _COMP
        for key, value in attributes.items():
            owner, _, key = key.rpartition(" ")
            prose = _PROSE_ATTRIBUTES.fullmatch(key) and key != _AS_AMOUNT
            if prose and not (self.composed and key == "metaid"):
                continue
            if owner == _COMP:
                kept[f"comp:{key}"] = "true" if key == "required" else value
            elif owner in ("", namespace):
                kept[key] = value
        if namespace == _COMP:
            name, namespace = f"comp:{name}", self._namespaces[-1]
            kept.pop("xmlns", None)
        written = "".join(f" {key}={quoteattr(value)}" for key, value in kept.items())
        self._parts.append("\n" * (line - self._line) + f"<{name}{written}>")
        self._line = line
        self._namespaces.append(namespace)

    def characters(self, text: str) -> None:
        if not self.skipping:
            self._parts.append(escape(re.sub(r"[\r\n]", " ", text)))

    def end(self, tag: str) -> None:
        if self.skipping:
            self._skipped -= 1
        else:
            self._namespaces.pop()
            namespace, _, name = tag.rpartition(" ")
            self._parts.append(f"</{'comp:' * (namespace == _COMP)}{name}>")

    def __str__(self) -> str:
        return "".join(self._parts)
