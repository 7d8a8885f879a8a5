"""Which of a model's flows are new infections."""

import dataclasses
from collections.abc import Collection, Iterator, Sequence

from ..formulas.errors import nearest
from ..formulas.expression import Call, Expression, Input, Varies, is_call, parts
from .kinetics import Kinetics
from .system import Flow, ReactionSystem


def _states_read(system: ReactionSystem, law: Expression) -> set[str]:
    formulas = [
        law,
        *(system.definitions[x] for x in system.definitions.used_by([law])),
    ]
    inputs = (x for formula in formulas for x in parts(formula) if isinstance(x, Input))
    return {x.key for x in inputs if x.varies == Varies.WITH_STATE}


def _terms(flow: Flow, sign: float = 1) -> Iterator[Flow]:
    """A rate rule or a reversible law is several flows, each going one way."""
    law, changes = flow
    if isinstance(law, Call) and is_call(law, "add", "negative"):
        sign *= -1 if law.operator == "negative" else 1
        for operand in law.operands:
            yield from _terms(Flow(operand, changes), sign)
    else:
        yield Flow(law, tuple((state, sign * x) for state, x in changes))


def _by_rule(system: ReactionSystem, infected: Collection[str]) -> list[Flow]:
    """See `reproduction_number`."""
    possible, likely = [], []
    for flow in (term for whole in system.flows for term in _terms(whole)):
        among = {state: x for state, x in flow.changes if state in infected}
        filled = {state for state, x in among.items() if x > 0}
        uses_up = any(x < 0 and state not in among for state, x in flow.changes)
        read = _states_read(system, flow.law)
        if filled and read & {*infected} and (uses_up or sum(among.values()) > 0):
            possible.append(flow)
            likely += [flow] * bool(read & filled or read.difference(infected))
    return likely or possible


def _by_label(system: ReactionSystem, labels: Sequence[str]) -> list[Flow]:
    def law_of(label: str) -> Expression | None:
        law = system.definitions.get(label)
        # A network's label is its forward law, less any backward one.
        return (
            law.operands[0] if isinstance(law, Call) and law.operator == "add" else law
        )

    flows = []
    for label in labels:
        laws = law_of(label), system.definitions.get(label)
        if not (found := [x for x in system.flows if x.law in laws]):
            hint = nearest(
                str(label), list(system.definitions), " The nearest is {!r}."
            )
            raise ValueError(
                f"`new_infections` has {label!r}, which labels no reaction.{hint}"
            )
        flows += found
    return flows


def new_infections_of(
    system: ReactionSystem, infected: Collection[str], labels: Sequence[str] | None
) -> Kinetics:
    """A field that has only what those flows add."""
    flows = _by_rule(system, infected) if labels is None else _by_label(system, labels)
    if not flows:
        raise ValueError(
            "No reaction makes new infections. Check that `infected` names the right "
            "states, or pass `new_infections`."
        )
    gains = lambda flow: tuple((state, x) for state, x in flow.changes if x > 0)
    flows = tuple(Flow(flow.law, gains(flow)) for flow in flows)
    return Kinetics(dataclasses.replace(system, flows=flows), frozenset())
