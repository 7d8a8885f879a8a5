"""Reads and writes reactions as text. Nothing here is evaluated as code."""

import math
import re
import unicodedata
from typing import NamedTuple, TypeAlias

MAX_CHARACTERS = 5_000_000
MAX_LINE = 10_000
MAX_REACTIONS = 50_000
MAX_SPECIES = 5_000
MAX_COEFFICIENT = 1_000
MAX_REACTANTS = 64

Side: TypeAlias = tuple[tuple[str, int], ...]
Rate: TypeAlias = str | float


class ReactionError(ValueError):
    """A reaction network is malformed. `line` counts from 1, or is `None`."""

    def __init__(self, cause: str, line: int | None = None):
        super().__init__(cause)
        self.line = line


class Reaction(NamedTuple):
    reactants: Side
    products: Side
    rate: Rate

    def __str__(self) -> str:
        def write(side: Side) -> str:
            return " + ".join(s if n == 1 else f"{n} {s}" for s, n in side) or "0"

        return f"{write(self.reactants)} -> {write(self.products)}, {self.rate}"


# What editors and word processors put in place of the plain characters.
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\ufeff\u200b\u2060\u200e\u200f")
    | dict.fromkeys("\u2010\u2011\u2013\u2014\u2212", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("→⟶➔⇒", "->")
    | dict.fromkeys("⇌⇋⇄⇆↔⟷⇔", "<->")
    | {"＋": "+", "，": ","}
)
_ARROW = re.compile(r"<?(?:--?|==?)>")
_EMPTY = ("", "0", "∅", "Ø", "⌀")
_NAME = re.compile(r"\w[\w\u0300-\u036f]*")
_COUNT = re.compile(r"[0-9]+")
_NUMBER = re.compile(r"[-+]?([0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")


def is_name(text: str) -> bool:
    valid = _NAME.fullmatch(text) and (text[0].isalpha() or text[0] == "_")
    return bool(valid) and text not in _EMPTY


def _quote(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _read_side(text: str) -> Side:
    if text.strip() in _EMPTY:
        return ()
    counts: dict[str, int] = {}
    for item in map(str.strip, text.split("+")):
        digits = match.group() if (match := _COUNT.match(item)) else ""
        name = item[len(digits) :].lstrip()
        name = name.removeprefix("*").lstrip() if digits else name
        if not item:
            raise ReactionError("a `+` has no species beside it")
        if name.startswith((".", "/")):
            raise ReactionError(
                f"the coefficient in {_quote(item)} is not a whole number"
            )
        if not is_name(name):
            raise ReactionError(
                f"{_quote(item)} is not a species. Write names of letters, digits and "
                "`_`, with `+` between them and a comma before the rate"
            )
        count = int(digits[-9:] or 1) if len(digits) <= 9 else MAX_COEFFICIENT + 1
        if count == 0:
            raise ReactionError(f"the coefficient in {_quote(item)} is zero")
        counts[name] = counts.get(name, 0) + count
    return tuple(counts.items())


def _read_rate(text: str) -> Rate:
    if not text:
        raise ReactionError("a rate is missing after a comma")
    if match := _NUMBER.fullmatch(text):
        if float(text) == 0 and match.group(1).strip("0."):
            raise ReactionError(f"the rate {_quote(text)} is too small to represent")
        return float(text) + 0.0
    if not is_name(text) or text.lower() in ("nan", "inf", "infinity"):
        raise ReactionError(
            f"{_quote(text)} is not a rate. Write one name or one finite number, and "
            "compute anything else in `args`"
        )
    return text


def _read_line(line: str) -> list[Reaction]:
    arrows = _ARROW.findall(line)
    if len(arrows) != 1:
        raise ReactionError(
            f"found {len(arrows)} arrows. Write one reaction a line, with `->` or `<->`"
        )
    left, rest = _ARROW.split(line)
    right, *fields = rest.split(",")
    for before, after in zip(fields, fields[1:], strict=False):
        if before.strip().isdigit() and _COUNT.match(after):
            raise ReactionError(
                f"{_quote(f'{before.strip()},{after.strip()}')} looks like a decimal "
                "comma. Write a decimal point, or a space after a comma between rates"
            )
    if "," in left:
        raise ReactionError("a comma comes before the arrow. Join species with `+`")
    reactants, products = _read_side(left), _read_side(right)
    reversible = arrows[0].startswith("<")
    if len(fields) != 1 + reversible:
        example = "A <-> B, forward, back" if reversible else "A -> B, rate"
        cause = "a rate is missing" if len(fields) <= reversible else "too many rates"
        raise ReactionError(f"{cause}. Write `{example}`")
    directions = [(reactants, products), (products, reactants)]
    rates = [_read_rate(field.strip()) for field in fields]
    return [Reaction(*way, rate) for way, rate in zip(directions, rates, strict=False)]


class Checker:
    """Checks reactions one at a time, against the limits and against each other."""

    def __init__(self) -> None:
        self.count = 0
        self.species: dict[str, None] = {}
        self.rates: dict[str, None] = {}
        self._spellings: dict[str, str] = {}

    def add(self, reaction: Reaction) -> None:
        reactants, products, rate = reaction
        self.count += 1
        if self.count > MAX_REACTIONS:
            raise ReactionError(f"the limit is {MAX_REACTIONS:,} reactions")
        if not reactants and not products:
            raise ReactionError("both sides are empty")
        for name, count in reactants + products:
            if count > MAX_COEFFICIENT:
                raise ReactionError(
                    f"the limit for a coefficient is {MAX_COEFFICIENT:,}"
                )
            self.add_species(name)
        if sum(count for _, count in reactants) > MAX_REACTANTS:
            raise ReactionError(f"the limit is {MAX_REACTANTS} reactants in a reaction")
        if isinstance(rate, str):
            self._declare(rate, self.rates, self.species)
        elif not 0 <= rate < math.inf:
            raise ReactionError(f"the rate {rate} is negative or not finite")

    def add_species(self, name: str) -> None:
        self._declare(name, self.species, self.rates)
        if len(self.species) > MAX_SPECIES:
            raise ReactionError(f"the limit is {MAX_SPECIES:,} species")

    def _declare(
        self, name: str, kind: dict[str, None], other: dict[str, None]
    ) -> None:
        if name in other:
            raise ReactionError(f"{_quote(name)} names both a species and a rate")
        first = self._spellings.setdefault(unicodedata.normalize("NFKC", name), name)
        if first != name:
            raise ReactionError(
                f"{name!a} and {first!a} look alike but differ. Use one spelling"
            )
        kind[name] = None


def parse(text: str) -> tuple[tuple[str, ...], tuple[Reaction, ...]]:
    """The species, in order of appearance, and the one-way reactions."""
    if not isinstance(text, str):
        raise TypeError(
            f"Expected the reactions as a string, not {type(text).__name__}. For a "
            "file, pass `path.read_text(encoding='utf-8')`."
        )
    if len(text) > MAX_CHARACTERS:
        raise ReactionError(f"The limit is {MAX_CHARACTERS:,} characters of text.")
    checker, reactions = Checker(), []
    for number, raw in enumerate(text.splitlines(), start=1):
        try:
            if len(raw) > MAX_LINE:
                raise ReactionError(f"the limit is {MAX_LINE:,} characters a line")
            if line := raw.partition("#")[0].translate(_LOOKALIKES).strip():
                for reaction in _read_line(line):
                    checker.add(reaction)
                    reactions.append(reaction)
        except ReactionError as error:
            message = f"On line {number}, {_quote(raw.strip())}: {error}."
            raise ReactionError(message, number) from None
    if not reactions:
        raise ReactionError("There are no reactions. Write one such as `A -> B, k`.")
    return tuple(checker.species), tuple(reactions)
