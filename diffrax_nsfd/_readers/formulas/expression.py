"""A formula as a tree, and formulas that refer to each other by name."""

import enum
import graphlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

from .errors import ReactionError, quote

# Formulas are walked recursively, within JAX's own deep stack.
MAX_DEPTH = 100
MAX_SIZE = 10_000


class Varies(enum.IntEnum):
    NEVER = 0
    WITH_TIME = 1
    WITH_STATE = 2


class Input(NamedTuple):
    """An entry of `args`, the time, or an entry of `y`."""

    varies: Varies
    key: str


TIME = Input(Varies.WITH_TIME, "")


class Call:
    """An operator on its operands. Sums and products take any number of them."""

    __slots__ = ("operator", "operands", "size", "depth", "_hash")

    def __init__(self, operator: str, *operands: "Expression"):
        self.operator, self.operands = operator, operands
        inner = [x for x in operands if isinstance(x, Call)]
        self.size: int = 1 + len(operands) + sum(x.size - 1 for x in inner)
        self.depth: int = 1 + max((x.depth for x in inner), default=0)
        self._hash = hash((operator, operands))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Call) or self._hash != other._hash:
            return False
        return self.operator == other.operator and self.operands == other.operands

    def __repr__(self) -> str:
        return f"{self.operator}{self.operands}"

    def __reduce__(self) -> tuple:
        return Call, (self.operator, *self.operands)


# A number is never negative, and a string is the name of a definition.
Expression: TypeAlias = float | str | Input | Call


def within_limits(operator: str, *operands: Expression) -> Call:
    call = Call(operator, *operands)
    if call.depth > MAX_DEPTH:
        raise ReactionError(f"the limit is {MAX_DEPTH} levels of nesting in a formula")
    if call.size > MAX_SIZE:
        raise ReactionError(
            f"the limit is {MAX_SIZE:,} symbols in a formula, with its functions "
            "expanded"
        )
    return call


def number(value: float) -> Expression:
    return Call("negative", -float(value)) if value < 0 else float(value) + 0.0


def product(factors: Iterable[Expression], over: Expression = 1.0) -> Expression:
    kept = [x for x in factors if x != 1.0] or [1.0]
    if over != 1.0:
        kept.append(Call("reciprocal", over))
    return kept[0] if len(kept) == 1 else Call("multiply", *kept)


def is_call(expression: Expression, *operators: str) -> bool:
    return isinstance(expression, Call) and expression.operator in operators


def operand_of(operator: str, expression: Expression) -> Expression | None:
    """What `expression` applies `operator` to, if it does."""
    if isinstance(expression, Call) and expression.operator == operator:
        return expression.operands[0]
    return None


def parts(expression: Expression) -> Iterator[Expression]:
    """The formula and all that is within it, from left to right."""
    stack = [expression]
    while stack:
        yield (part := stack.pop())
        if isinstance(part, Call):
            stack += part.operands[::-1]


def names_in(expression: Expression) -> list[str]:
    return [part for part in parts(expression) if isinstance(part, str)]


def substitute(
    expression: Expression, replace: Callable[[Expression], Expression]
) -> Expression:
    """With `replace` applied to each leaf."""
    if not isinstance(expression, Call):
        return replace(expression)
    operands = [substitute(x, replace) for x in expression.operands]
    return within_limits(expression.operator, *operands)


class Circular(ReactionError):
    def __init__(self, cycle: list[str]):
        path = " uses ".join(map(quote, cycle[:6])) + " ..." * (len(cycle) > 6)
        super().__init__(f"definitions go round in a circle: {path}")
        self.name = cycle[0]


def in_order_of_use(uses: Mapping[str, Iterable[str]]) -> list[str]:
    """Each name after those that it uses."""
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise Circular(error.args[1][::-1]) from None


class Definitions(dict[str, Expression]):
    """Named formulas, each after those that it uses. Every name must be defined."""

    def __init__(self, formulas: Mapping[str, Expression]):
        order = in_order_of_use({name: names_in(x) for name, x in formulas.items()})
        super().__init__((name, formulas[name]) for name in order)
        self._rank = {name: i for i, name in enumerate(order)}

    def used_by(self, expressions: Iterable[Expression]) -> list[str]:
        """In order. Going through them so, nothing need recurse into a definition."""
        pending = [name for x in expressions for name in names_in(x)]
        found: set[str] = set()
        while pending:
            if (name := pending.pop()) not in found:
                found.add(name)
                pending += names_in(self[name])
        return sorted(found, key=self._rank.__getitem__)

    def resolve(self, expression: Expression) -> Expression:
        """What a name stands for."""
        while isinstance(expression, str):
            expression = self[expression]
        return expression


class Variation:
    """What each formula varies with, if the `timed` parameters are functions."""

    def __init__(
        self,
        definitions: Definitions,
        timed: Collection[str] = (),
        names: Iterable[str] | None = None,
    ):
        self._timed = timed
        self._known: dict[Expression, Varies] = {}
        for name in definitions if names is None else names:
            self._known[name] = self(definitions[name])

    def __call__(self, expression: Expression) -> Varies:
        if isinstance(expression, float):
            return Varies.NEVER
        if isinstance(expression, Input):
            timed = expression.varies == Varies.NEVER and expression.key in self._timed
            return Varies.WITH_TIME if timed else expression.varies
        if isinstance(expression, Call) and expression not in self._known:
            self._known[expression] = max(map(self, expression.operands))
        return self._known[expression]
