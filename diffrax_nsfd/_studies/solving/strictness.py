"""What a solve can show to have been too loose, and how it is then made stricter."""

import enum
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import jax.tree_util as jtu
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.failures import Failure, Reason
from ..._core.reductions import any_of, largest
from ..._core.rounding import NEGLIGIBLE
from .tolerances import Peaks

_Settings = TypeVar("_Settings")


class Retry(NamedTuple, Generic[_Settings]):
    needed: Bool[Array, ""]
    settings: _Settings


def with_retries(
    attempt: Callable[[_Settings], tuple[Any, Retry[_Settings]]], settings: _Settings
) -> Any:
    """The first outcome that needs no retry, and the settings that it left.

    The attempt is compiled once.
    """
    program, shapes, static = eqx.filter_make_jaxpr(lambda x: attempt(x))(settings)
    structure = jtu.tree_structure(shapes)

    def advance(now: tuple[Any, Retry]) -> tuple[Any, Retry]:
        inputs = jtu.tree_leaves(now[1].settings)
        outputs = jax.core.eval_jaxpr(program.jaxpr, program.consts, *inputs)
        return structure.unflatten(outputs)

    start = jtu.tree_map(jnp.zeros_like, shapes[0]), Retry(jnp.asarray(True), settings)
    outcome, retry = lax.while_loop(lambda now: now[1].needed, advance, start)
    return eqx.combine(outcome, static[0]), retry.settings


class Following(enum.IntEnum):
    """Which states are followed in relative terms, and how far."""

    TO_FLOOR = 0
    TO_UNDERFLOW = 1
    EVERY_STATE = 2  # To underflow too.


class Strictness(NamedTuple):
    ceilings: Float[Array, " states"]  # See `default_atol`.
    following: Int[Array, ""]

    @classmethod
    def at_first(cls, y: Array, following: Following) -> "Strictness":
        return cls(jnp.full_like(y, jnp.inf), jnp.int32(following))

    def review(
        self,
        peaks: Peaks,
        presumed: Float[Array, " states"],
        failure: Failure,
        magnified_by_event: Bool[Array, ""] | bool = False,
    ) -> Retry["Strictness"]:
        """See `AbsoluteTolerance` for the sizes that were `presumed`."""
        shown = ~peaks.filling & (peaks.sizes > NEGLIGIBLE * largest(peaks.sizes))
        ceilings = jnp.fmin(self.ceilings, jnp.where(shown, peaks.sizes, jnp.inf))
        # A tighter tolerance could only take more steps.
        loose = any_of(shown & (peaks.sizes < presumed))
        loose &= (failure.reason != Reason.STEPS) & (failure.reason != Reason.CHATTER)
        lost = failure.reason == Reason.LOST_POPULATION
        wanted = jnp.where(lost, Following.TO_UNDERFLOW, Following.TO_FLOOR)
        wanted = jnp.where(magnified_by_event, Following.EVERY_STATE, wanted)
        following = jnp.maximum(self.following, wanted.astype(jnp.int32))
        needed = loose | (following > self.following)
        return Retry(needed, Strictness(ceilings, following))
