"""Sorts formulas into stages, and those of a stage by their shape.

What is constant is worked out first, then what varies with time alone, then the rest.
So a law's shape does not depend on how its constants are written, and the solvers can
see which parts depend on the state.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from .expression import (
    Call,
    Definitions,
    Expression,
    Input,
    Variation,
    Varies,
    is_call,
    operand_of,
    product,
)
from .shapes import Shape

# A longer sum becomes a row of a sparse matrix, whatever its length.
_MAX_TERMS = 8
# JAX multiplies out a whole power up to this, which keeps its degree in view.
_MAX_EXPONENT = 64
SUM: Shape = ("sum",)


class Place(NamedTuple):
    stage: Varies
    row: int


class Node(NamedTuple):
    """A value in a stage. It needs only those of that stage with a lower `level`."""

    shape: Shape
    slots: tuple[Place, ...]
    level: int
    weights: tuple[float, ...] = ()  # For each slot of a `SUM`.


_Shaped = tuple[Shape, list[Place]]


def whole_exponent(power: Call, definitions: Definitions) -> int | None:
    exponent, sign = definitions.resolve(power.operands[1]), 1
    if (negated := operand_of("negative", exponent)) is not None:
        exponent, sign = definitions.resolve(negated), -1
    if isinstance(exponent, float) and exponent in range(1, _MAX_EXPONENT + 1):
        return sign * int(exponent)
    return None


def factors_of(expression: Expression) -> tuple[int, list[Expression]]:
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


def _cancelled(factors: list[Expression]) -> list[Expression]:
    """Less those that undo each other, as a compartment's size does."""
    left = Counter(factors)
    for factor in left:
        divisor = operand_of("reciprocal", factor)
        if divisor is not None and (common := min(left[factor], left[divisor])):
            left[factor] -= common
            left[divisor] -= common
    return list(left.elements())


class Arrangement:
    """For each stage, its values: numbers, inputs, and nodes. Equal ones are shared."""

    def __init__(
        self,
        definitions: Definitions,
        formulas: Iterable[Expression],
        states: Sequence[str],
        timed: Collection[str],
    ):
        used = definitions.used_by(formulas)
        self.varies = Variation(definitions, timed, used)
        self.stages: list[list[float | Input | Node]] = [[] for _ in Varies]
        self._definitions = definitions
        self._places: dict[tuple[Varies, object], Place] = {}
        self._named: dict[str, Place] = {}
        for key in states:
            self.place(Input(Varies.WITH_STATE, key))
        for name in used:
            self._named[name] = self.place(definitions[name])

    def _add(self, stage: Varies, value: float | Input | Node) -> Place:
        place = Place(stage, len(self.stages[stage]))
        if self._places.setdefault((stage, value), place) is place:
            self.stages[stage].append(value)
        return self._places[stage, value]

    def _node(self, stage: Varies, shaped: _Shaped, weights: Sequence = ()) -> Place:
        shape, slots = shaped
        before = [self.stages[stage][row] for at, row in slots if at == stage]
        level = max((x.level for x in before if isinstance(x, Node)), default=0)
        return self._add(stage, Node(shape, tuple(slots), level + 1, tuple(weights)))

    def place(self, formula: Expression) -> Place:
        if isinstance(formula, str):
            return self._named[formula]
        stage = self.varies(formula)
        if not isinstance(formula, Call):
            return self._add(stage, formula)
        if _is_long_sum(formula):
            terms = [(x, operand_of("negative", x)) for x in formula.operands]
            slots = [self.place_in(stage, x if n is None else n) for x, n in terms]
            signs = [1.0 if negated is None else -1.0 for _, negated in terms]
            return self._node(stage, (SUM, slots), signs)
        shape, slots = self._shape(formula, stage, conditional=False)
        if isinstance(shape, tuple):
            return self._node(stage, (shape, slots))
        return slots[0]

    def place_in(self, stage: Varies, formula: Expression) -> Place:
        """Copies it into `stage` if it belongs to an earlier one."""
        place = self.place(formula)
        if place.stage == stage:
            return place
        return self._node(stage, (place.stage, [place]))

    def _shape(self, formula: Expression, stage: Varies, conditional: bool) -> _Shaped:
        """A `conditional` formula stays whole, as it may be undefined when not used."""
        stays = conditional or is_call(formula, "negative", "reciprocal")
        apart = self.varies(formula) < stage or _is_long_sum(formula)
        if not isinstance(formula, Call) or (apart and not stays):
            place = self.place(formula)
            return place.stage, [place]
        operator, operands = formula.operator, formula.operands
        if operator == "multiply" and stage == Varies.WITH_STATE:
            return self._product(formula, conditional)
        if operator == "power" and (n := whole_exponent(formula, self._definitions)):
            base, slots = self._shape(operands[0], stage, conditional)
            return ("integer_power", n, base), slots
        pairs = [(x, conditional) for x in operands]
        if operator == "piecewise":
            pairs[:-1:2] = [(x, conditional) for x in operands[1::2]]
            pairs[1::2] = [(x, True) for x in operands[:-1:2]]
            pairs[-1] = operands[-1], True
        return _joined(operator, [self._shape(x, stage, flag) for x, flag in pairs])

    def _product(self, formula: Call, conditional: bool) -> _Shaped:
        stage = Varies.WITH_STATE
        sign, factors = factors_of(formula)
        own = [x for x in factors if self.varies(x) == stage]
        constant = [x for x in factors if self.varies(x) == Varies.NEVER]
        earlier = _cancelled(constant)
        if len(earlier) > 1 and not conditional:
            earlier = [product(earlier)]
        earlier += [x for x in factors if self.varies(x) == Varies.WITH_TIME]
        shaped = [self._shape(x, stage, conditional) for x in earlier + own]
        # Divisions come last, and otherwise any fixed order will do.
        shaped.sort(key=lambda x: (_is_division(x[0]), repr(x[0])))
        whole = _joined("multiply", shaped) if shaped[1:] else shaped[0]
        return whole if sign > 0 else _joined("negative", [whole])


def _is_division(shape: Shape) -> bool:
    return isinstance(shape, tuple) and shape[0] == "reciprocal"


def _is_long_sum(x: Expression) -> bool:
    return isinstance(x, Call) and x.operator == "add" and len(x.operands) > _MAX_TERMS


def _joined(operator: str, operands: list[_Shaped]) -> _Shaped:
    shapes = (shape for shape, _ in operands)
    return (operator, *shapes), [slot for _, slots in operands for slot in slots]
