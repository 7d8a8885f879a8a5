"""Sorts formulas into stages, and those of a stage by their shape.

What is constant is worked out first, then what varies with time alone, then the rest.
So a law's shape does not depend on how its constants are made up, and the solvers can
see which parts depend on the state. A product keeps its order and its brackets, as any
other could underflow where the one that was written does not.
"""

from collections.abc import Collection, Iterable, Sequence
from itertools import takewhile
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
from .shapes import Choice, Operation, Shape, Slot, WholePower

# A longer sum becomes a row of a sparse matrix, whatever its length.
_MAX_TERMS = 8
# JAX multiplies out a whole power up to this, which keeps its degree in view.
_MAX_EXPONENT = 64
SUM = Operation("long sum", ())


class Place(NamedTuple):
    stage: Varies
    row: int


class Node(NamedTuple):
    """A value in a stage. It needs only those of that stage with a lower `level`."""

    shape: Shape
    slots: tuple[Place, ...]
    level: int
    weights: tuple[float, ...] = ()  # For each slot of a `SUM`.


def whole_exponent(power: Call, definitions: Definitions) -> int | None:
    exponent, sign = definitions.resolve(power.operands[1]), 1
    if (negated := operand_of("negative", exponent)) is not None:
        exponent, sign = definitions.resolve(negated), -1
    if isinstance(exponent, float) and exponent in range(1, _MAX_EXPONENT + 1):
        return sign * int(exponent)
    return None


def _chain_of(formula: Expression) -> tuple[int, list[Expression]]:
    """The sign of a product, and its factors as they are multiplied from the left."""
    if (negated := operand_of("negative", formula)) is not None:
        sign, factors = _chain_of(negated)
        return -sign, factors
    if not isinstance(formula, Call) or formula.operator != "multiply":
        return 1, [formula]
    sign, factors = _chain_of(formula.operands[0])
    return sign, [*factors, *formula.operands[1:]]


def _cancelled(factors: list[Expression], varies: Variation) -> list[Expression]:
    """Less the constants that undo each other, as a compartment's size does."""
    left = list(factors)
    for factor in factors:
        divisor = operand_of("reciprocal", factor)
        if divisor is None or varies(divisor) != Varies.NEVER:
            continue
        if divisor in left and factor in left:
            left.remove(factor)
            left.remove(divisor)
    return left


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
        self.definitions = definitions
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

    def _node(
        self, stage: Varies, shape: Shape, slots: list[Place], weights: Sequence = ()
    ) -> Place:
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
            return self._node(stage, SUM, slots, signs)
        outline = _Outline(self, stage)
        shape = outline.shape(formula)
        if isinstance(shape, Slot):
            return outline.slots[0]
        return self._node(stage, shape, outline.slots)

    def place_in(self, stage: Varies, formula: Expression) -> Place:
        """Copies it into `stage` if it belongs to an earlier one."""
        place = self.place(formula)
        if place.stage == stage:
            return place
        return self._node(stage, Slot(place.stage, 0), [place])


class _Outline:
    """Finds the shape of one formula, and the places that fill its `slots`."""

    def __init__(self, arrangement: Arrangement, stage: Varies):
        self._arrangement, self._varies = arrangement, arrangement.varies
        self._stage, self.slots = stage, list[Place]()

    def shape(self, formula: Expression, in_branch: bool = False) -> Shape:
        """A formula `in_branch` stays whole, as it may be undefined when not used."""
        stays = in_branch or is_call(formula, "negative", "reciprocal")
        apart = self._varies(formula) < self._stage or _is_long_sum(formula)
        if not isinstance(formula, Call) or (apart and not stays):
            self.slots.append(place := self._arrangement.place(formula))
            return Slot(place.stage, len(self.slots) - 1)
        operator, operands = formula.operator, formula.operands
        shape = lambda x: self.shape(x, in_branch)
        if operator == "multiply" and self._varies(formula) == Varies.WITH_STATE:
            return self._product(formula, in_branch)
        if operator == "power":
            if n := whole_exponent(formula, self._arrangement.definitions):
                return WholePower(shape(operands[0]), n)
        if operator == "piecewise":
            pairs = zip(operands[:-1:2], operands[1::2], strict=True)
            cases = [(shape(test), self.shape(value, True)) for value, test in pairs]
            return Choice(tuple(cases), self.shape(operands[-1], True))
        return Operation(operator, tuple(map(shape, operands)))

    def _product(self, formula: Call, in_branch: bool) -> Shape:
        sign, factors = _chain_of(formula)
        factors = _cancelled(factors, self._varies)
        is_constant = lambda x: self._varies(x) == Varies.NEVER
        if leading := list(takewhile(is_constant, factors)):
            whole = leading if in_branch else [product(leading)]
            factors = whole + factors[len(leading) :]
        shapes = tuple(self.shape(x, in_branch) for x in factors)
        shape = Operation("multiply", shapes) if shapes[1:] else shapes[0]
        return shape if sign > 0 else Operation("negative", (shape,))


def _is_long_sum(x: Expression) -> bool:
    return isinstance(x, Call) and x.operator == "add" and len(x.operands) > _MAX_TERMS
