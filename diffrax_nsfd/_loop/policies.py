"""How adaptive and fixed steps differ, in a field that switches."""

from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._guard.following import Populations
from .._guard.proposal import AbstractMethod
from .._guard.trial import Outcome
from . import adaptive, fixed, substeps
from .accuracy import Accuracy
from .position import Position
from .ruler import Ruler


class UnderControl(NamedTuple):
    """A step is divided only at switches, and the controller judges all its pieces."""

    control: adaptive.ErrorControl
    populations: Populations | None
    curved: bool

    def attempt(self, *inputs: Any) -> Outcome:
        return adaptive.attempt(*inputs, **self._asdict())


class Uncontrolled(NamedTuple):
    """A step is also divided into safe parts, and halved wherever it fails."""

    parts: Array
    max_attempts: int
    accuracy: Accuracy | None


Policy: TypeAlias = UnderControl | Uncontrolled


def attempt_whole(policy: Policy, inputs: tuple, estimate: bool) -> Outcome:
    """The `inputs` are the method, the region, `t`, `h` and `y0`."""
    if isinstance(policy, UnderControl):
        return policy.attempt(*inputs)
    return fixed.attempt(*inputs, accuracy=policy.accuracy, estimate=estimate)


def attempt_piece(policy: Policy, inputs: tuple, ruler: Ruler, curved: bool) -> Outcome:
    if isinstance(policy, UnderControl):
        return policy.attempt(*inputs)
    return substeps.attempt(
        *inputs, accuracy=policy.accuracy, ruler=ruler, curved=curved
    )


def locked(method: AbstractMethod, at: Position, first: Array, last: Array) -> Any:
    """The method, with its field locked between these times."""
    mode = jnp.where(at.released, jnp.nan, at.mode)
    field = method.field.locked(mode, first, at.y).within(first, last)
    return eqx.tree_at(lambda method: method.field, method, field)
