"""From libSBML's syntax trees to formulas, with function definitions expanded."""

import functools as ft
import math
from collections.abc import Callable, Iterable
from typing import Any

from ..formulas.errors import ReactionError, quote
from ..formulas.expression import (
    MAX_DEPTH,
    TIME,
    Call,
    Circular,
    Expression,
    in_order_of_use,
    number,
    substitute,
    within_limits,
)
from ..formulas.functions import apply, check_count, divide
from .document import libsbml, refuse, within

# Functions may expand to this many symbols, and this many more for each one written.
# So reading takes time in proportion to the document.
MAX_EXPANDED, MAX_EXPANDED_PER_SYMBOL = 100_000, 50
# As SBML level 3 fixes it.
_AVOGADRO = 6.02214179e23
_CONSTANTS: dict[str, Expression] = {
    "CONSTANT_E": math.e,
    "CONSTANT_PI": math.pi,
    "CONSTANT_TRUE": 1.0,
    "CONSTANT_FALSE": 0.0,
    "NAME_AVOGADRO": _AVOGADRO,
    "NAME_TIME": TIME,
}
# After an id, this names its rate of change. No id can hold it.
RATE = "'"

# Gives the formula that an id stands for, or raises.
Scope = Callable[[str], Expression]


@ft.cache
def _kinds() -> dict[int, str]:
    members = vars(libsbml()).items()
    return {value: name[4:] for name, value in members if name.startswith("AST_")}


def _kind(node: Any) -> str:
    return _kinds().get(node.getType(), "UNKNOWN")


def _children(node: Any) -> list[Any]:
    return list(map(node.getChild, range(node.getNumChildren())))


def _called(node: Any) -> set[str]:
    names, stack = set(), [node]
    while stack:
        if _kind(node := stack.pop()) == "FUNCTION":
            names.add(node.getName())
        stack += _children(node)
    return names


class MathReader:
    def __init__(self, function_definitions: Iterable[Any]):
        self._functions: dict[str, tuple[list[str], Expression]] = {}
        self._allowance = MAX_EXPANDED
        elements = {x.getId(): x for x in function_definitions if x.getBody()}
        uses = {k: _called(x.getBody()) & elements.keys() for k, x in elements.items()}
        try:
            order = in_order_of_use({name: sorted(uses[name]) for name in uses})
        except Circular as error:
            refuse(elements[error.name], f"it is recursive, as its {error}")
            raise
        for name in order:
            with within(elements[name]):
                self._functions[name] = self._define(elements[name])

    def _define(self, element: Any) -> tuple[list[str], Expression]:
        arguments = map(element.getArgument, range(element.getNumArguments()))
        names = [argument.getName() for argument in arguments]
        if len(set(names)) < len(names):
            raise ReactionError("two arguments have one name")

        def scope(name: str) -> str:
            if name not in names:
                raise ReactionError(f"{quote(name)} is not one of its arguments")
            return name

        return names, self.read(element.getBody(), scope)

    def _expand(self, name: str, operands: list[Expression]) -> Expression:
        if name not in self._functions:
            raise ReactionError(f"the function {quote(name)} is not defined")
        names, body = self._functions[name]
        check_count(name, len(operands), len(names), len(names))
        given: dict[Any, Expression] = dict(zip(names, operands, strict=True))
        rates: dict[Any, Expression] = {x + RATE: given[x] for x in names}
        fill: Any = lambda x: _rate_of(rates[x]) if x in rates else given.get(x, x)
        expanded = substitute(body, fill)
        self._allowance -= expanded.size if isinstance(expanded, Call) else 1
        if self._allowance < 0:
            raise ReactionError(
                f"the limit for expanding functions is {MAX_EXPANDED:,} symbols, and "
                f"{MAX_EXPANDED_PER_SYMBOL} more for each that is written"
            )
        return expanded

    def read(self, node: Any, scope: Scope, depth: int = 0) -> Expression:
        if depth > MAX_DEPTH:
            raise ReactionError(f"the limit is {MAX_DEPTH} levels of nesting")
        self._allowance += MAX_EXPANDED_PER_SYMBOL
        kind = _kind(node)
        if kind == "NAME":
            return scope(node.getName())
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if node.isNumber():
            return number(_value(node, kind))
        if kind == "FUNCTION_DELAY":
            raise ReactionError("delays are not supported")
        read = ft.partial(self.read, scope=scope, depth=depth + 1)
        if kind in ("PLUS", "TIMES") or (kind == "MINUS" and node.getNumChildren() > 1):
            return _chain(node, kind, read)
        children = _children(node)
        while kind == "FUNCTION_PIECEWISE" and len(children) % 2:
            if _kind(children[-1]) != kind:
                break
            children += _children(children.pop())
        operands = list(map(read, children))
        if kind == "FUNCTION":
            return self._expand(node.getName(), operands)
        return _operation(kind, operands)


def _value(node: Any, kind: str) -> float:
    if kind == "REAL_E":
        # libSBML multiplies by a power of ten, which rounds twice.
        mantissa, _, shift = f"{node.getMantissa()!r}".partition("e")
        return float(f"{mantissa}e{node.getExponent() + int(shift or 0)}")
    return node.getValue()


def _chain(node: Any, kind: str, read: Callable[[Any], Expression]) -> Expression:
    """libSBML nests a long sum or product to the left, two operands at a time."""
    kinds = ("TIMES",) if kind == "TIMES" else ("PLUS", "MINUS")
    operands: list[Expression] = []
    while _kind(node) in kinds and node.getNumChildren() > 1:
        subtracts, (node, *rest) = _kind(node) == "MINUS", _children(node)
        check_count("minus", 1 + len(rest), 1, 2 if subtracts else math.inf)
        for operand in map(read, rest[::-1]):
            operands.append(
                within_limits("negative", operand) if subtracts else operand
            )
    if not operands:
        return (
            read(node.getChild(0)) if node.getNumChildren() else float(kind == "TIMES")
        )
    operator = "multiply" if kind == "TIMES" else "add"
    return within_limits(operator, read(node), *operands[::-1])


def _rate_of(operand: Expression) -> str:
    if not isinstance(operand, str) or operand.endswith(RATE):
        raise ReactionError("`rateOf` takes an id, and no other formula")
    return operand + RATE


def _operation(kind: str, operands: list[Expression]) -> Expression:
    name = kind.lower().removeprefix("function_")
    name = name.removeprefix("logical_").removeprefix("relational_")
    if name == "minus":
        check_count(name, len(operands), 1, 1)
        return within_limits("negative", *operands)
    if name == "rate_of":
        check_count("rateOf", len(operands), 1, 1)
        return _rate_of(*operands)
    if name == "piecewise":
        # Where no condition holds, SBML leaves the value undefined.
        return apply(name, operands + [math.nan] * (1 - len(operands) % 2))
    if name not in ("divide", "log", "root"):
        if not kind.startswith(("FUNCTION_", "LOGICAL_", "RELATIONAL_", "POWER")):
            raise ReactionError(f"MathML's {quote(name)} is not supported here")
        return apply(name, operands)
    check_count(name, len(operands), 2, 2)
    a, b = operands
    if name == "divide":
        return divide(a, b)
    if name == "log":
        natural = [apply("ln", [x]) for x in (b, a)]
        return apply("log10", [b]) if a == 10.0 else divide(*natural)
    if a == 2.0:
        return apply("sqrt", [b])
    root = lambda x: apply("power", [x, divide(1.0, a)])
    if isinstance(a, float) and a % 2 == 1:
        return within_limits("multiply", apply("sign", [b]), root(apply("abs", [b])))
    return root(b)
