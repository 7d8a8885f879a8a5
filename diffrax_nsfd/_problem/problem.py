"""An initial value problem as flat arrays."""

import dataclasses
from typing import Any, NamedTuple

from jaxtyping import Array, PyTree

from .._core.private import AdjointTerm
from .domain import Domain, resolve
from .field import Field
from .flattening import as_time, build_field, unwrap
from .horizon import Horizon
from .region import Region
from .terms import MassActionTerm, NonlocalTerm


class Problem(NamedTuple):
    field: Field
    region: Region | None  # The intersection of all the domains, if there are any.
    t: Array
    y: Array

    @property
    def signed(self) -> bool:
        """Whether any state may be negative."""
        return self.region is None or self.region.signed is not None

    def with_horizon(self, horizon: Horizon | None) -> "Problem":
        return self._replace(field=dataclasses.replace(self.field, horizon=horizon))

    def with_switches(self) -> "Problem":
        return self._replace(field=self.field.with_switches(self.signed))


def domains_of(summands: list[Any], of_solver: Domain | None) -> list[Domain]:
    if isinstance(summands[0], AdjointTerm):
        return []  # The state of `BacksolveAdjoint`'s equation is not the model's.
    ours = [x for x in summands if isinstance(x, (MassActionTerm, NonlocalTerm))]
    return [x for x in (*(term.domain for term in ours), of_solver) if x is not None]


def flatten_problem(
    terms: Any,
    t: Any,
    y: PyTree,
    args: PyTree,
    domain: Domain | None = None,
    cap_bounds: Array | None = None,
) -> Problem:
    """Calls the user's functions, so it must not sit behind a `jit` of ours.

    `terms` and `t` are as Diffrax passes them, flipped for a backward solve.
    `domain` is the solver's. `cap_bounds` are those worked out at the start of the
    solve, if that is past.
    """
    summands, direction = unwrap(terms)
    time = as_time(t, direction)
    field = build_field(summands, time, y, args)
    flat, region = field.layout.flatten(y), None
    if domains := domains_of(summands, domain):
        region = resolve(domains, field.layout, flat, args, cap_bounds, direction > 0)
    return Problem(field, region, time, flat)
