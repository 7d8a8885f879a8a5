"""The events of an SBML model, as formulas."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ..formulas.errors import ReactionError
from ..formulas.expression import (
    Expression,
)
from .document import within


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
