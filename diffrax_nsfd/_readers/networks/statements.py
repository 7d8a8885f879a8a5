"""Checks the lines of a network against each other, and makes a system of them."""

import contextlib
import math
import unicodedata
from collections.abc import Iterator

from ..formulas.errors import ReactionError, quote
from ..formulas.expression import (
    TIME,
    Call,
    Circular,
    Definitions,
    Expression,
    Input,
    Variation,
    Varies,
    names_in,
    product,
)
from ..formulas.syntax import write_formula
from .parser import MAX_COEFFICIENT, MAX_LINE, Definition, Reaction, Statement
from .system import MAX_REACTIONS, MAX_STATES, Flow, ReactionSystem, net_changes

MAX_REACTANTS = 64
# A chain such as `a < b < c` repeats its middle, so short text can hold many.
MAX_SYMBOLS = 2_000_000

# What these names mean, in a network that gives them no meaning of its own.
_BUILT_IN: dict[str, tuple[Expression, str]] = {
    "t": (TIME, "the time"),
    "time": (TIME, "the time"),
    "pi": (math.pi, "3.14159..."),
}
_NOT_NUMBERS = ("nan", "inf", "infinity")
_BOTH_FORMS = (
    "After a comma comes a constant, which is multiplied by the reactants: "
    "`A + B -> C, k`. For the whole rate use a semicolon: `A + B -> C; k * A * B`"
)


class Statements:
    """Each comes with its line's number, if it has one, and words that point to it."""

    def __init__(self) -> None:
        self.all: list[Statement] = []
        self._sources: list[tuple[int | None, str]] = []
        self._kinds: dict[str, str] = {}
        self._spellings: dict[str, str] = {}
        self._bare_rates: set[str] = set()
        self._symbols = 0
        self.species: list[str] = []

    @contextlib.contextmanager
    def at(self, line: int | None, place: str) -> Iterator[None]:
        self._source = line, place
        try:
            yield
        except ReactionError as error:
            raise ReactionError(f"{place}: {error}.", line) from None

    def add(self, statement: Statement) -> None:
        """Within `at`."""
        if len(self.all) == MAX_REACTIONS:
            raise ReactionError(
                f"the limit is {MAX_REACTIONS:,} reactions and definitions"
            )
        if isinstance(statement, Definition):
            self._declare(statement.name, "definition")
        else:
            if statement.label is not None:
                self._declare(statement.label, "label")
            for reaction in statement.directions():
                self._add_reaction(reaction)
        formulas = _formulas(statement)
        symbols = sum(x.size for x in formulas if isinstance(x, Call))
        self._symbols += symbols
        if self._symbols > MAX_SYMBOLS:
            raise ReactionError(f"the limit is {MAX_SYMBOLS:,} symbols in all")
        for name in (name for formula in formulas for name in names_in(formula)):
            self._spell(name)
        if symbols and len(str(statement)) > MAX_LINE:
            raise ReactionError(
                f"the limit is {MAX_LINE:,} characters a line, once it is spaced out. "
                "Move part of the formula to a definition"
            )
        self.all.append(statement)
        self._sources.append(self._source)

    def _add_reaction(self, reaction: Reaction) -> None:
        reactants, products, rate = reaction[:3]
        if not reactants and not products:
            raise ReactionError("both sides are empty")
        for name, count in reactants + products:
            if count > MAX_COEFFICIENT:
                raise ReactionError(
                    f"the limit for a coefficient is {MAX_COEFFICIENT:,}"
                )
            self.add_species(name)
        if not reaction.mass_action:
            return
        for name, count in reactants:
            if count % 1:
                raise ReactionError(
                    f"the coefficient of the reactant {quote(name)} is not a whole "
                    "number, as mass action needs. Write the whole rate after a "
                    "semicolon"
                )
        if sum(count for _, count in reactants) > MAX_REACTANTS:
            raise ReactionError(f"the limit is {MAX_REACTANTS} reactants in a reaction")
        if isinstance(rate, float) and not 0 <= rate < math.inf:
            raise ReactionError(f"the rate {rate} is negative or not finite")
        if isinstance(rate, str):
            self._bare_rates.add(rate)
            self._refuse_as_both(rate)

    def add_species(self, name: str) -> None:
        if self._kinds.get(name) != "species":
            self._declare(name, "species")
            self._refuse_as_both(name)
            self.species.append(name)
        if len(self.species) > MAX_STATES:
            raise ReactionError(f"the limit is {MAX_STATES:,} species")

    def _refuse_as_both(self, name: str) -> None:
        if name in self._bare_rates and self._kinds.get(name) == "species":
            raise ReactionError(
                f"{quote(name)} names both a species and a rate. {_BOTH_FORMS}"
            )

    def _declare(self, name: str, kind: str) -> None:
        if name in self._kinds:
            raise ReactionError(
                f"{quote(name)} is already the name of a {self._kinds[name]}"
            )
        self._spell(name)
        self._kinds[name] = kind

    def _spell(self, name: str) -> None:
        first = self._spellings.setdefault(unicodedata.normalize("NFKC", name), name)
        if first != name:
            raise ReactionError(
                f"{name!a} and {first!a} look alike but differ. Use one spelling"
            )

    def _leaves(self) -> dict[str, Expression]:
        """What each name that is not defined by a formula stands for."""
        leaves: dict[str, Expression] = {
            name: Input(Varies.WITH_STATE, name) for name in self.species
        }
        for statement, source in zip(self.all, self._sources, strict=True):
            for name in (n for x in _formulas(statement) for n in names_in(x)):
                if name in self._kinds or name in leaves:
                    continue
                if name.lower() in _NOT_NUMBERS:
                    with self.at(*source):
                        raise ReactionError(
                            f"{quote(name)} is not a rate, as it is not finite"
                        )
                built_in = name in _BUILT_IN and name not in self._bare_rates
                leaves[name] = (
                    _BUILT_IN[name][0] if built_in else Input(Varies.NEVER, name)
                )
        return leaves

    def system(self) -> ReactionSystem:
        leaves = self._leaves()
        formulas, sources, flows, constants = dict(leaves), {}, [], {}
        for statement, source in zip(self.all, self._sources, strict=True):
            if isinstance(statement, Definition):
                formulas[statement.name] = statement.formula
                sources[statement.name] = source
                continue
            laws = []
            for left, right, law, mass_action, *_ in statement.directions():
                if mass_action and not isinstance(law, float):
                    # The constant becomes a definition, named by its own text. A solve
                    # can then check its sign, and quote it in an error.
                    name = write_formula(law)
                    formulas.update({} if name == law else {name: law})
                    constants.setdefault(name, source)
                    law = name
                factors = [s for s, n in left if mass_action for _ in range(int(n))]
                laws.append(product([law, *factors]))
                changes = net_changes([*((s, -n) for s, n in left), *right])
                flows.append(Flow(laws[-1], changes))
            if (label := statement.label) is not None:
                backward = [Call("negative", law) for law in laws[1:]]
                formulas[label] = Call("add", laws[0], *backward)
                sources[label] = source
        try:
            definitions = Definitions(formulas)
        except Circular as error:
            with self.at(*(sources | constants)[error.name]):
                raise
        self._require_constant(definitions, constants)

        inputs = {k: x for k, x in leaves.items() if isinstance(x, Input)}
        parameters = tuple(k for k, x in inputs.items() if x.varies == Varies.NEVER)
        built_in = leaves.keys() & _BUILT_IN.keys() - {*parameters, *self.species}
        reserved = {
            name: f"the formulas read `{name}` as {_BUILT_IN[name][1]}. If it is meant "
            "for a parameter, rename it"
            for name in sorted(built_in)
        } | {
            name: "the reaction text defines it. Remove one or the other"
            for name, kind in self._kinds.items()
            if kind == "definition"
        }
        sizes = dict.fromkeys(self.species, 1.0)
        return ReactionSystem(
            sizes, tuple(flows), definitions, parameters, tuple(constants), reserved
        )

    def _require_constant(
        self, definitions: Definitions, constants: dict[str, tuple[int | None, str]]
    ) -> None:
        varies = Variation(definitions)
        for name, source in constants.items():
            if varies(name) == Varies.WITH_STATE:
                used = definitions.used_by([name])
                species = next(x for x in used if self._kinds.get(x) == "species")
                with self.at(*source):
                    raise ReactionError(
                        f"the rate {quote(name)} depends on the species "
                        f"{quote(species)}. {_BOTH_FORMS}"
                    )


def _formulas(statement: Statement) -> list[Expression]:
    if isinstance(statement, Definition):
        return [statement.formula]
    return [reaction.rate for reaction in statement.directions()]
