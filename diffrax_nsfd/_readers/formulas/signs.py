"""What a formula's sign and degree must be, wherever the states are in their domain."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from ..._program.primitives import HIGHER
from .arrangement import whole_exponent
from .expression import Call, Definitions, Expression, Input, Variation, Varies
from .functions import COMPARISONS

_NON_NEGATIVE = {*"abs cosh exp sqrt and or xor not".split(), *COMPARISONS}
# These have the sign of their operands, if those agree. Zero has either.
_KEEPING_SIGN = {
    *"arcsinh arctan ceil expm1 floor log1p sign sinh tanh".split(),
    *"add max min piecewise reciprocal".split(),
}
# A law is not split into more terms than this, since definitions can double them.
_MAX_TERMS = 32


class Term(NamedTuple):
    sign: int  # 1, -1, or 0 if it is not known.
    # The sign holds if none of these constants is negative.
    assumed: frozenset[Expression] = frozenset()
    # If it is a product of constants and at most one state: those, less the sign.
    coefficient: tuple[Expression, ...] | None = None
    state: str | None = None


def _factors_of(expression: Expression) -> tuple[int, list[Expression]]:
    """The sign and the factors of a product, however it is bracketed."""
    sign, factors, stack = 1, [], [expression]
    while stack:
        part = stack.pop()
        if isinstance(part, Call) and part.operator in ("multiply", "negative"):
            sign *= -1 if part.operator == "negative" else 1
            stack += part.operands[::-1]
        else:
            factors.append(part)
    return sign, factors


def _times(terms: Sequence[Term], sign: int = 1) -> Term:
    states = [x.state for x in terms if x.state is not None]
    linear = len(states) < 2 and all(x.coefficient is not None for x in terms)
    for term in terms:
        sign *= term.sign
    return Term(
        sign,
        frozenset().union(*(x.assumed for x in terms)),
        tuple(c for x in terms for c in x.coefficient or ()) if linear else None,
        states[0] if linear and states else None,
    )


def _either(terms: Sequence[Term]) -> Term:
    """What can be said of their sum, or of any one of them."""
    agree = len({x.sign for x in terms}) == 1
    assumed = frozenset().union(*(x.assumed for x in terms))
    return Term(terms[0].sign, assumed) if agree else Term(0)


class Signs:
    def __init__(self, definitions: Definitions, signed: Collection[str]):
        self._definitions, self._signed = definitions, signed
        self._varies = Variation(definitions)
        self._named: dict[str, list[Term]] = {}
        for name, formula in definitions.items():
            fixed = self._varies(name) == Varies.NEVER
            self._named[name] = self._constant(name) if fixed else self.terms(formula)

    def _constant(self, formula: Expression) -> list[Term]:
        known = isinstance(self._definitions.resolve(formula), float)
        return [Term(1, frozenset([] if known else [formula]), (formula,))]

    def _whole(self, formula: Expression) -> Term:
        terms = self.terms(formula)
        return _either(terms) if terms[1:] else terms[0]

    def terms(self, formula: Expression) -> list[Term]:
        """The formula as a sum. Only a product with one sum in it is multiplied out."""
        if isinstance(formula, str):
            return self._named[formula]
        if isinstance(formula, Call) and formula.operator in ("multiply", "negative"):
            sign, factors = _factors_of(formula)
            *others, last = sorted(map(self.terms, factors), key=len)
            single = [_either(x) if x[1:] else x[0] for x in others]
            if any(x[1:] for x in others):
                last = [_either(last)]
            return [_times([*single, term], sign) for term in last]
        if self._varies(formula) == Varies.NEVER:
            return self._constant(formula)
        if not isinstance(formula, Call):
            assert isinstance(formula, Input)
            if formula.varies == Varies.WITH_TIME:
                return [Term(0)]
            return [
                Term(int(formula.key not in self._signed), frozenset(), (), formula.key)
            ]
        if formula.operator == "add":
            terms = [term for x in formula.operands for term in self.terms(x)]
            return terms if len(terms) <= _MAX_TERMS else [_either(terms)]
        return [self._function(formula)]

    def _function(self, call: Call) -> Term:
        operator, operands = call.operator, call.operands
        if operator in _NON_NEGATIVE:
            return Term(1)
        if operator == "power":
            base, n = self._whole(operands[0]), whole_exponent(call, self._definitions)
            if n == 1:
                return base
            if n is not None and n % 2 == 0:
                return Term(1)
            return Term(base.sign if n else max(base.sign, 0), base.assumed)
        if operator not in _KEEPING_SIGN:
            return Term(0)
        values = operands[::2] if operator == "piecewise" else operands
        terms = [self._whole(x) for x in values if x != 0.0]
        if operator == "max":
            for term in [Term(1)] * (0.0 in values) + terms:
                if term.sign > 0:
                    return _either([term])
        return _either(terms or [Term(1)])


def degree(definitions: Definitions, formulas: Sequence[Expression]) -> int:
    """The highest in the states, or `HIGHER` if that is above two or no polynomial."""
    named: dict[str, int] = {}

    def of(formula: Expression) -> int:
        if isinstance(formula, str):
            return named[formula]
        if not isinstance(formula, Call):
            return int(
                isinstance(formula, Input) and formula.varies == Varies.WITH_STATE
            )
        operator, degrees = formula.operator, list(map(of, formula.operands))
        if operator == "multiply":
            return min(sum(degrees), HIGHER)
        if operator == "power" and (n := whole_exponent(formula, definitions) or 0) > 0:
            return min(n * degrees[0], HIGHER)
        switched = operator == "piecewise" and not any(degrees[1::2])
        linear = switched or operator in ("add", "negative")
        return max(degrees) if linear else HIGHER * any(degrees)

    for name in definitions.used_by(formulas):
        named[name] = of(definitions[name])
    return max(map(of, formulas), default=0)
