"""Reads and writes one line of reaction text."""

import re
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from ..formulas.errors import ReactionError, quote
from ..formulas.expression import Expression
from ..formulas.syntax import (
    DECIMAL,
    NAME,
    NUMBER,
    is_name,
    read_formula,
    read_number,
    write_formula,
)

MAX_LINE = 10_000
MAX_COEFFICIENT = 1_000

Side: TypeAlias = tuple[tuple[str, float], ...]


class Reaction(NamedTuple):
    reactants: Side
    products: Side
    rate: Expression
    mass_action: bool = True  # Otherwise `rate` is the whole rate.
    label: str | None = None
    # A labelled reaction that runs both ways stays as one. Any other becomes two.
    backward: Expression | None = None

    def __str__(self) -> str:
        def write(side: Side) -> str:
            count = lambda n: np.format_float_positional(float(n), trim="-")
            return (
                " + ".join(s if n == 1 else f"{count(n)} {s}" for s, n in side) or "0"
            )

        bare = lambda x: str(x) if isinstance(x, float) else write_formula(x)
        arrow, rates = "->", f"; {write_formula(self.rate)}"
        if self.mass_action:
            rates = f", {bare(self.rate)}"
        if self.backward is not None:
            arrow, rates = "<->", f"{rates}, {bare(self.backward)}"
        label = f"{self.label}: " if self.label else ""
        return f"{label}{write(self.reactants)} {arrow} {write(self.products)}{rates}"

    def directions(self) -> list["Reaction"]:
        if self.backward is None:
            return [self]
        forward = self._replace(backward=None)
        return [forward, Reaction(self.products, self.reactants, self.backward)]


class Definition(NamedTuple):
    name: str
    formula: Expression

    def __str__(self) -> str:
        return f"{self.name} := {write_formula(self.formula)}"


Statement: TypeAlias = Reaction | Definition

# What editors and word processors put in place of the plain characters.
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\ufeff\u200b\u2060\u200e\u200f")
    | dict.fromkeys("\u2010\u2011\u2013\u2014\u2212", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("→⟶➔⇒", "->")
    | dict.fromkeys("⇌⇋⇄⇆↔⟷⇔", "<->")
    | dict(zip("＋，；：（）", "+,;:()", strict=True))
    | {"≤": "<=", "≥": ">=", "≠": "!=", "≔": ":="}
)
_ARROW = re.compile(r"<?(?:--?|==?)>")
_EMPTY = ("", "0", "∅", "Ø", "⌀")
# `2E1` is two of E1, and `2E+3S` is two of E and three of S. So a positive exponent
# needs a leading zero, as programs print it, or a gap before the name.
_PRINTED = r"[eE](?:-[0-9]{1,3}|\+0[0-9]{1,2})"
# Even then, `2E+3 S` is far likelier to hold an enzyme than two thousand of S.
_TYPED = r"(?:e|(?<!\b[2-9])E|(?<=\.[0-9])E|E(?!\+))\+?[0-9]{1,3}(?=[\s*]+[^\W\d])"
_ITEM, _MASS_ACTION_ITEM = (
    re.compile(rf"(?:^|\+)\s*([0-9]+/[0-9]+|(?:{DECIMAL})(?:{exponent})?)?([^+]*)")
    # No mass-action reactant comes in tens, so there `1e+3 B` is a species e and 3 B.
    for exponent in (f"{_PRINTED}|{_TYPED}", _PRINTED)
)
_SIGNED_NUMBER = re.compile(rf"[-+]?{NUMBER}")
_LEADING_NAME = re.compile(rf"({NAME})\s*(:=|:|=(?![=>]))")
# Enough for any float, written without an exponent.
_MAX_DIGITS = 400


def is_species(text: str) -> bool:
    return is_name(text) and text not in _EMPTY


def _read_coefficient(digits: str, item: str) -> float:
    if len(digits) > _MAX_DIGITS:
        return MAX_COEFFICIENT + 1
    try:
        value = float(min(Fraction(digits), MAX_COEFFICIENT + 1))
    except ZeroDivisionError:
        raise ReactionError(f"{quote(item)} divides by zero") from None
    if value == 0:
        raise ReactionError(f"the coefficient in {quote(item)} is zero")
    return value


def _read_side(text: str, items: re.Pattern = _ITEM) -> Side:
    if text.strip() in _EMPTY:
        return ()
    counts: dict[str, float] = {}
    for digits, rest in items.findall(text):
        item, name = (digits + rest).strip(), rest.strip()
        name = name.removeprefix("*").lstrip() if digits else name
        if not item:
            raise ReactionError("a `+` has no species beside it")
        if name.startswith("$"):
            raise ReactionError(
                f"{quote(name)} is not a species. For one that is held fixed, leave it "
                "out of the reaction, and name it in the rate"
            )
        if not is_species(name):
            raise ReactionError(
                f"{quote(item)} is not a species. Write names of letters, digits and "
                "`_`, with `+` between them and a comma or semicolon before the rate"
            )
        counts[name] = counts.get(name, 0) + _read_coefficient(digits or "1", item)
    return tuple(counts.items())


def _read_formula(text: str, kind: str = "rate") -> Expression:
    if not text:
        raise ReactionError(f"a {kind} is missing")
    try:
        return read_formula(text)
    except ReactionError as error:
        raise ReactionError(f"{quote(text)} is not a {kind}: {error}") from None


def _read_constant(text: str) -> Expression:
    return read_number(text) if _SIGNED_NUMBER.fullmatch(text) else _read_formula(text)


def _split_at_commas(text: str) -> list[str]:
    """At those outside brackets."""
    depth, cuts = 0, [-1]
    for match in re.finditer("[(),]", text):
        depth += {"(": 1, ")": -1, ",": 0}[match.group()]
        if match.group() == "," and depth <= 0:
            cuts.append(match.start())
    fields = [text[a + 1 : b] for a, b in pairwise([*cuts, len(text)])]
    for before, after in pairwise(fields):
        plain = _SIGNED_NUMBER.fullmatch(before.strip()) or is_name(before.strip())
        whole = re.search(r"(?<![\w.])[0-9]+\s*$", before)
        if (before.strip().isdigit() or whole and not plain) and after[:1].isdigit():
            raise ReactionError(
                f"{quote(f'{before.strip()},{after.strip()}')} looks like a decimal "
                "comma. Write a decimal point, or a space after a comma between rates"
            )
    return list(map(str.strip, fields))


def _read_reaction(line: str, label: str | None) -> Reaction:
    arrows = _ARROW.findall(line)
    if len(arrows) != 1:
        raise ReactionError(
            f"found {len(arrows)} arrows. Write one reaction a line, with `->` or `<->`"
        )
    left, rest = _ARROW.split(line)
    rest, semicolon, law = rest.partition(";")
    right, comma, constants = rest.partition(",")
    fields = _split_at_commas(constants) if comma else []
    if "," in left:
        raise ReactionError("a comma comes before the arrow. Join species with `+`")
    sides = (
        _read_side(left, _ITEM if semicolon else _MASS_ACTION_ITEM),
        _read_side(right),
    )
    if semicolon and not comma:
        return Reaction(*sides, _read_formula(law.strip()), False, label)
    if semicolon:
        raise ReactionError(
            "there is both a comma and a semicolon. Write `A -> B, constant` or "
            "`A -> B; whole rate`, and a decimal point in a coefficient"
        )
    reversible = arrows[0].startswith("<")
    if len(fields) != 1 + reversible:
        example = "A <-> B, forward, back" if reversible else "A -> B, rate"
        cause = "a rate is missing" if len(fields) <= reversible else "too many rates"
        raise ReactionError(f"{cause}. Write `{example}`")
    rate, *backward = map(_read_constant, fields)
    return Reaction(*sides, rate, True, label, *backward)


def read_line(raw: str) -> list[Statement]:
    if len(raw) > MAX_LINE:
        raise ReactionError(f"the limit is {MAX_LINE:,} characters a line")
    line = raw.partition("#")[0].translate(_LOOKALIKES).strip().removesuffix(";")
    if not line:
        return []
    name, mark, rest = None, None, line
    if (match := _LEADING_NAME.match(line)) and is_name(match[1]):
        name, mark, rest = match[1], match[2], line[match.end() :].strip()
    if name and mark == ":=":
        return [Definition(name, _read_formula(rest, "formula"))]
    if mark == "=" and not _ARROW.search(line):
        raise ReactionError(
            "found 0 arrows. Write a reaction with `->`, and a definition with `:=`. "
            "Values go in `y0` and `args`"
        )
    if mark == ":":
        return [_read_reaction(rest, name)]
    return list(_read_reaction(line, None).directions())
