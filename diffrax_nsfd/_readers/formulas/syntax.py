"""Reads and writes a formula as text. Nothing here is evaluated as code."""

import math
import re
from itertools import pairwise

from .errors import ReactionError, quote
from .expression import MAX_DEPTH, Call, Expression, operand_of, within_limits
from .functions import COMPARISONS, all_of, apply

NAME = r"\w[\w\u0300-\u036f]*"
DECIMAL = r"[0-9]+(?:\.[0-9]*)?|\.[0-9]+"
NUMBER = rf"(?:{DECIMAL})(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"{NUMBER}|{NAME}|\*\*|&&|\|\||[<>=!]=|\S")
_NUMBER = re.compile(NUMBER)
_END = ""

# How tightly each operator binds, as in Python. But `!` binds as a sign does.
_IF, _OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(10)
_COMPARING = {symbol: name for name, symbol in COMPARISONS.items()}
_PRECEDENCE = {
    "if": _IF,
    **dict.fromkeys(["or", "||"], _OR),
    **dict.fromkeys(["and", "&&"], _AND),
    **dict.fromkeys(_COMPARING, _COMPARISON),
    **dict.fromkeys("+-", _SUM),
    **dict.fromkeys("*/%", _PRODUCT),
    **dict.fromkeys(["^", "**"], _POWER),
}
_CHAINS = {_OR: "or", _AND: "and", _SUM: "add", _PRODUCT: "multiply"}
_INVERSES = {"-": "negative", "/": "reciprocal"}
_HINTS = {
    ",": "Write a decimal point in a number, and one formula for the whole rate",
    "=": "Write `==` to compare",
    "&": "Write `and`",
    "|": "Write `or`",
    "[": "Write a species by its name alone, and group with round brackets",
    "?": "Write `piecewise(value, condition, otherwise)`",
}


def is_name(text: str) -> bool:
    return bool(re.fullmatch(NAME, text)) and (text[0].isalpha() or text[0] == "_")


def read_number(text: str) -> float:
    if float(text) == 0 and re.split("[eE]", text)[0].strip("-+0."):
        raise ReactionError(f"the number {quote(text)} is too small to represent")
    if math.isinf(float(text)):
        raise ReactionError(f"the number {quote(text)} is not finite")
    return float(text) + 0.0


class _Parser:
    """By precedence climbing."""

    def __init__(self, text: str):
        self._matches = list(_TOKEN.finditer(text))
        self._tokens = [*(match.group() for match in self._matches), _END]
        self._at = 0

    @property
    def _next(self) -> str:
        return self._tokens[self._at]

    def _take(self) -> str:
        self._at += 1
        return self._tokens[self._at - 1]

    def _touches(self, index: int) -> bool:
        """Whether no space follows this token."""
        return self._matches[index].end() == self._matches[index + 1].start()

    def _unexpected(self, wanted: str) -> ReactionError:
        token = self._next
        if token == _END:
            return ReactionError(f"it ends where {wanted} should be")
        hint = _HINTS.get(token)
        if token == "(" or is_name(token) or _NUMBER.fullmatch(token):
            hint = "Write `*` for a product"
        cause = f"{quote(token)} stands where {wanted} should be"
        return ReactionError(f"{cause}. {hint}" if hint else cause)

    def expect(self, token: str) -> None:
        if self._next != token:
            raise self._unexpected(f"`{token}`" if token else "an operator")
        self._at += 1

    def formula(self, least: int, depth: int) -> Expression:
        """As much as binds at least this tightly."""
        # A level of the tree may be written as an operator and a bracket.
        if depth > 2 * MAX_DEPTH:
            raise ReactionError(f"the limit is {MAX_DEPTH} levels of nesting")
        left = self._operand(least, depth + 1)
        while (level := _PRECEDENCE.get(self._next, -1)) >= least:
            left = self._continue(left, level, depth + 1)
        return left

    def _operand(self, least: int, depth: int) -> Expression:
        token = self._next
        if token not in ("(", "-", "+", "!") and not is_name(token):
            if not _NUMBER.fullmatch(token):
                raise self._unexpected("a name or a number")
            return read_number(self._take())
        self._take()
        follows = self._next in ("(", "!") or re.match(r"[\w.]", self._next)
        if token == "!" or (token == "not" and follows):
            return within_limits("not", self._negated(token, least, depth))
        if token in ("-", "+"):
            inner = self.formula(_SIGN, depth)
            return inner if token == "+" else within_limits("negative", inner)
        if token == "(":
            inner = self.formula(_IF, depth)
            self.expect(")")
            return inner
        return apply(token, self._arguments(depth)) if self._next == "(" else token

    def _negated(self, token: str, least: int, depth: int) -> Expression:
        """`not` binds as in Python, and `!` as in C. Where those differ, it may refuse.

        Python has no `not` within arithmetic, and `not(x)` looks like a function.
        """
        called = self._next == "(" and self._touches(self._at - 1)
        if token == "not" and least <= _NOT and not called:
            return self.formula(_NOT, depth)
        operand = self.formula(_SIGN, depth)
        following = _PRECEDENCE.get(self._next, -1)
        if following == _COMPARISON or (token == "not" and following > _COMPARISON):
            raise ReactionError(
                f"it is not clear how far `{token}` reaches. Write `({token} a) "
                f"{self._next} b` or `{token} (a {self._next} b)`"
            )
        return operand

    def _arguments(self, depth: int) -> list[Expression]:
        arguments, commas = [], []
        while not arguments or self._next == ",":
            commas.append(self._at)
            self._take()
            arguments.append(self.formula(_IF, depth))
        self.expect(")")
        if not all(map(self._touches, commas[1:])):
            for i in commas[1:]:
                before, _, after = self._tokens[i - 1 : i + 2]
                if self._touches(i) and before.isdigit() and after[0].isdigit():
                    raise ReactionError(
                        f"'{before},{after}' looks like a decimal comma. Write a "
                        "decimal point, or a space after the comma"
                    )
        return arguments

    def _continue(self, left: Expression, level: int, depth: int) -> Expression:
        if level == _POWER:
            self._take()
            return within_limits("power", left, self.formula(_SIGN, depth))
        if level == _IF:
            self._take()
            condition = self.formula(_OR, depth)
            self.expect("else")
            return apply("where", [condition, left, self.formula(_IF, depth)])
        if self._next == "%":
            self._take()
            return within_limits("mod", left, self.formula(_SIGN, depth))
        symbols, operands = [], [left]
        while _PRECEDENCE.get(self._next) == level and self._next != "%":
            symbols.append(self._take())
            right = self.formula(level + 1, depth)
            inverse = _INVERSES.get(symbols[-1])
            operands.append(within_limits(inverse, right) if inverse else right)
        if level in _CHAINS:
            return within_limits(_CHAINS[level], *operands)
        pairs = zip(symbols, pairwise(operands), strict=True)
        return all_of([within_limits(_COMPARING[s], *pair) for s, pair in pairs])


def read_formula(text: str) -> Expression:
    parser = _Parser(text)
    formula = parser.formula(_IF, 0)
    parser.expect(_END)
    return formula


_INFIX = {
    "or": ("||", _OR),
    "and": ("&&", _AND),
    "add": ("+", _SUM),
    "multiply": ("*", _PRODUCT),
    **{name: (symbol, _COMPARISON) for name, symbol in COMPARISONS.items()},
}
_UNDOING = {"+": ("negative", "-"), "*": ("reciprocal", "/")}


def write_formula(formula: Expression, least: int = _IF) -> str:
    """Text that reads back as `formula`, where operators bind this tightly."""
    if not isinstance(formula, Call):
        return formula if isinstance(formula, str) else repr(formula).removesuffix(".0")
    operator, (first, *rest) = formula.operator, formula.operands
    if operator == "negative":
        text, level = f"-{write_formula(first, _SIGN)}", _SIGN
    elif operator == "not":
        text, level = f"!{write_formula(first, _ATOM)}", _NOT
    elif operator == "power":
        text = f"{write_formula(first, _ATOM)}^{write_formula(rest[0], _SIGN)}"
        level = _POWER
    elif operator in _INFIX and rest:
        symbol, level = _INFIX[operator]
        inverse, undo = _UNDOING.get(symbol, ("", ""))
        text = write_formula(first, level + 1)
        for operand in rest:
            if (undone := operand_of(inverse, operand)) is None:
                text += f" {symbol} {write_formula(operand, level + 1)}"
            else:
                text += f" {undo} {write_formula(undone, level + 1)}"
    else:
        return f"{operator}({', '.join(map(write_formula, formula.operands))})"
    return text if level >= least else f"({text})"
