"""Reactions and their rate laws, in the one form that text and SBML are read into."""

import dataclasses
import functools as ft
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import scipy.sparse as sp

from ..formulas.expression import Call, Definitions, Expression, product
from ..formulas.program import Program
from ..formulas.switches import Jumps

MAX_REACTIONS = 50_000
MAX_STATES = 5_000

_T = TypeVar("_T")


class Flow(NamedTuple):
    law: Expression
    changes: tuple[tuple[str, float], ...]  # What one unit of it adds to each amount.


def net_changes(changes: Iterable[tuple[str, float]]) -> tuple[tuple[str, float], ...]:
    net: dict[str, float] = {}
    for state, change in changes:
        net[state] = net.get(state, 0.0) + change
    return tuple((state, change) for state, change in net.items() if change)


def override_flag(name: str) -> str:
    """The parameter that is 1 if `args` has this key, and otherwise 0."""
    return f"{name}(given)"


@dataclasses.dataclass(frozen=True, eq=False)
class ReactionSystem:
    """Each state changes at the sum of `change * law` over the flows, over its size."""

    # In order of appearance. A size is the constant amount that one unit stands for.
    sizes: Mapping[str, Expression]
    flows: tuple[Flow, ...]
    definitions: Definitions
    parameters: tuple[str, ...]
    # Definitions that a solve checks not to be negative.
    rate_constants: tuple[str, ...] = ()
    # Keys that `args` must not have, and why.
    reserved: Mapping[str, str] = dataclasses.field(default_factory=dict)
    # Whether `args` starts as a full set of numbers. Any other key is then a mistake.
    has_defaults: bool = False
    # Whether the flows are all reactions, and so show every linear invariant.
    stoichiometric: bool = True
    # Keys that `args` may have, to replace a formula. See `override_flag`.
    overridable: tuple[str, ...] = ()

    @ft.cached_property
    def states(self) -> tuple[str, ...]:
        """Sorted, which is how JAX flattens a dict."""
        return tuple(sorted(self.sizes))

    @ft.cached_property
    def index(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.states)}

    def reads_as_stored(self, state: str) -> bool:
        """An amount in a compartment of varying size is read as a concentration."""
        return not isinstance(self.definitions.get(state), Call)

    @property
    def laws(self) -> list[Expression]:
        return [flow.law for flow in self.flows]

    def changes(self, flows: Sequence[Flow]) -> sp.csr_array:
        """What each flow (a column) adds to each amount."""
        rows = [self.index[state] for flow in flows for state, _ in flow.changes]
        columns = [i for i, flow in enumerate(flows) for _ in flow.changes]
        values = [change for flow in flows for _, change in flow.changes]
        shape = len(self.states), len(flows)
        return sp.csr_array((values, (rows, columns)), shape, dtype=float)

    def _once(self, key: Hashable, build: Callable[[], _T]) -> _T:
        """A solve traces its field several times."""
        if key not in self._built:
            self._built[key] = build()
        return self._built[key]

    def program(self, formulas: Sequence[Expression], timed: frozenset[str]) -> Program:
        build = lambda: Program(self.definitions, formulas, self.states, timed)
        return self._once((tuple(formulas), timed), build)

    def switches(self, timed: frozenset[str]) -> Jumps:
        build = lambda: Jumps(self.definitions, self.laws, timed)
        return self._once(("jumps", timed), build)

    @ft.cached_property
    def fluxes(self) -> tuple[list[Expression], sp.csr_array]:
        """Each law over each size that it acts on, and what that adds to the states."""
        flows = []
        for law, changes in self.flows:
            for size in dict.fromkeys(self.sizes[state] for state, _ in changes):
                within = tuple(x for x in changes if self.sizes[x[0]] == size)
                flows.append(Flow(product([law], over=size), within))
        return [flow.law for flow in flows], self.changes(flows)

    def field(self, timed: frozenset[str]) -> Program:
        laws, changes = self.fluxes
        build = lambda: Program(self.definitions, laws, self.states, timed, changes)
        return self._once(("field", timed), build)

    @ft.cached_property
    def _built(self) -> dict[Hashable, Any]:
        return {}

    @ft.cached_property
    def _key(self) -> tuple:
        values = (getattr(self, field.name) for field in dataclasses.fields(self))
        return tuple(tuple(x.items()) if isinstance(x, dict) else x for x in values)

    @ft.cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __getstate__(self) -> dict[str, Any]:
        # A hash that was cached would be wrong in another process.
        return {x.name: getattr(self, x.name) for x in dataclasses.fields(self)}

    def __hash__(self) -> int:
        # Each call of a compiled solve asks for it.
        return self._hash

    def __eq__(self, other: object) -> bool:
        same = lambda other: self is other or self._key == other._key
        return isinstance(other, ReactionSystem) and same(other)

    def __repr__(self) -> str:
        return f"<{len(self.sizes)} states, {len(self.flows)} flows>"
