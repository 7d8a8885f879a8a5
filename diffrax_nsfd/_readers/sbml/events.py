"""The events of an SBML model, as formulas.

An equality may hold for an instant only, so it is looked for by its two edges. If it is
worked out from the time, rounding may keep it from ever holding exactly, as it does
`time % (1 / 3) == 0`. So it holds for as long as its two sides are within rounding.
"""

import functools as ft
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

from ..formulas.errors import ReactionError
from ..formulas.expression import (
    TIME,
    Call,
    Definitions,
    Expression,
    Input,
    is_call,
    within_limits,
)
from ..formulas.functions import COMPARISONS
from .document import within

_EDGES = {"eq": ("and", "geq", "leq"), "neq": ("or", "lt", "gt")}
# The values of these change only by jumps.
_DISCRETE = {*COMPARISONS, *"and ceil floor not or sign xor".split()}
# The sides are equal if they differ by what this many last places of the time explain.
_ULPS = 4.0


class Equalities:
    def __init__(self, definitions: Definitions, moving: Collection[str]):
        """Reactions or rate rules change the `moving` states."""
        self._definitions, self._moving = definitions, moving
        self._inputs = ft.cache(self._continuous_inputs)
        self._rewritten = ft.cache(self._rewrite)

    def in_trigger(self, trigger: Expression) -> Expression:
        # In order of use, so that nothing recurses through a long chain of rules.
        for name in self._definitions.used_by([trigger]):
            self._inputs(name)
            self._rewritten(name, True)
        return self._rewritten(trigger, False)

    def _rewrite(self, formula: Expression, in_rule: bool) -> Expression:
        if isinstance(formula, str):
            # A rule that holds an equality is written out, as the laws may use it too.
            new = self._rewritten(rule := self._definitions[formula], True)
            return formula if new == rule else new
        if not isinstance(formula, Call):
            return formula
        operands = [self._rewritten(x, in_rule) for x in formula.operands]
        if formula.operator not in _EDGES:
            return within_limits(formula.operator, *operands)
        (a, b), (joined, above, below) = operands, _EDGES[formula.operator]
        inputs = self._inputs(a) | self._inputs(b)
        for key in sorted(x.key for x in inputs if x.key in self._moving):
            if in_rule and 0.0 in operands:
                return formula  # It guards a division by a state that may be empty.
            raise ReactionError(
                "an equality with a state that moves is not supported, as "
                f"{key!r} may pass through a value and never equal it. Write the "
                "trigger with `>=` or `<=`"
            )
        resolved = map(self._definitions.resolve, operands)
        exact = TIME in resolved and not all(TIME in self._inputs(x) for x in operands)
        if TIME not in inputs or exact:
            edges = within_limits(above, a, b), within_limits(below, a, b)
            return within_limits(joined, *edges)
        gap = within_limits("add", a, within_limits("negative", b))
        slack = within_limits("last_place", _times(_ULPS, self._change(gap)))
        lower = within_limits(above, gap, within_limits("negative", slack))
        return within_limits(joined, lower, within_limits(below, gap, slack))

    def _continuous_inputs(self, formula: Expression) -> frozenset[Input]:
        """Those with which it changes by degrees, and not just by jumps."""
        if isinstance(formula, str):
            return self._inputs(self._definitions[formula])
        if not isinstance(formula, Call) or formula.operator in _DISCRETE:
            return frozenset([formula] if isinstance(formula, Input) else [])
        values = formula.operands[:: 2 if formula.operator == "piecewise" else 1]
        return frozenset().union(*map(self._inputs, values))

    def _change(self, formula: Expression) -> Expression:
        """About the time multiplied by the formula's rate, if no terms cancelled."""
        formula = self._definitions.resolve(formula)
        if TIME not in self._inputs(formula):
            return 0.0
        if not isinstance(formula, Call):
            return _size(TIME)
        operands = formula.operands
        if formula.operator == "piecewise":
            cases = [x if i % 2 else self._change(x) for i, x in enumerate(operands)]
            return within_limits("piecewise", *cases)
        terms: list[Expression] = [_size(formula)]
        for i, operand in enumerate(operands):
            factors: list[Expression] = []
            if formula.operator == "multiply":
                factors = [_size(x) for k, x in enumerate(operands) if k != i]
            elif is_call(formula, "exp", "reciprocal"):
                factors = [_size(formula)] * (1 + (formula.operator == "reciprocal"))
            if TIME in self._inputs(operand):
                terms.append(_times(self._change(operand), *factors))
        return within_limits("add", *terms)


def _size(formula: Expression) -> Expression:
    return within_limits("abs", formula)


def _times(*factors: Expression) -> Expression:
    return within_limits("multiply", *factors) if factors[1:] else factors[0]


class Assignment(NamedTuple):
    target: str  # A state, or a key of `args`.
    formula: Expression
    # What turns the formula's value into the target's: a concentration into an amount.
    factor: Expression


class ModelEvent(NamedTuple):
    id: str
    trigger: Expression
    priority: Expression | None
    assignments: tuple[Assignment, ...]
    true_before_start: bool
    persistent: bool
    uses_values_from_trigger: bool

    @property
    def formulas(self) -> list[Expression]:
        inner = [x for _, *formulas in self.assignments for x in formulas]
        return [self.trigger, self.priority or 0.0, *inner]


def _math(element: Any) -> Any:
    """Level 3 lets a formula, or the element round it, be left out."""
    return None if element is None else element.getMath()


def events_in(model: Any) -> list[Any]:
    """Those that can occur."""
    return [x for x in model.getListOfEvents() if _math(x.getTrigger()) is not None]


def assignments_in(event: Any) -> Iterator[Any]:
    return (x for x in event.getListOfEventAssignments() if x.isSetMath())


def read_event(
    event: Any,
    number: int,
    read: Callable[[Any], Expression],
    assign: Callable[[str, Expression], Assignment],
) -> ModelEvent:
    """`assign` says how a formula is stored in the quantity with a given id."""
    assignments: dict[str, Assignment] = {}
    with within(event):
        if (delay := _math(event.getDelay())) is not None and read(delay) != 0.0:
            raise ReactionError("delays are not supported")
        for element in assignments_in(event):
            with within(element):
                if (name := element.getVariable()) in assignments:
                    raise ReactionError("its event assigns to that twice")
                assignments[name] = assign(name, read(element.getMath()))
        trigger, priority = event.getTrigger(), _math(event.getPriority())
        return ModelEvent(
            event.getId() or f"event {number}",
            read(trigger.getMath()),
            None if priority is None else read(priority),
            tuple(assignments.values()),
            trigger.getInitialValue(),
            trigger.getPersistent(),
            event.getUseValuesFromTriggerTime(),
        )
