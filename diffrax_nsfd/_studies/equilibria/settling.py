"""A step size controller that ends its solve once the state has all but stopped."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax as dfx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._core.layout import Layout
from ..._core.promotion import standard_promotion
from ..._core.reductions import largest
from ..._core.trees import choose
from ..solving.watched import CUT_SHORT

# Near an equilibrium all motion is within the tolerance, so steps would grow without
# limit, and a long step damps even a mode that is unstable. So the velocity may change
# by only this fraction in a step. That is a factor of four, or an eighth of a turn.
_MAX_TURN = 3 / 4


class Journey(NamedTuple):
    """What is remembered of the steps so far."""

    steps: Array
    quiet_steps: Array  # Those that moved no state by more than its `stillness`.
    h: Array  # The length of the last one that was not quiet.
    velocity: Array
    mean: Array  # A weighted mean of the states, which is positive if any was.
    gone_negative: Array
    height: Array  # Each state's size when it last doubled,
    climb: Array  # and its speed then.

    @classmethod
    def starting_at(cls, y: Array, h: Array) -> "Journey":
        none, never = jnp.int32(0), jnp.full_like(y, jnp.inf)
        return cls(none, none, h, jnp.zeros_like(y), y, y < 0, abs(y), never)


class Settling(dfx.AbstractAdaptiveStepSizeController):
    """It ends the solve after `patience` quiet steps in all, or after `max_steps`."""

    inner: dfx.PIDController
    layout: Layout
    stillness: Callable[[Array], Array]
    journey: Journey
    patience: Array
    max_steps: int

    @property
    def rtol(self) -> Any:
        return self.inner.rtol

    @property
    def atol(self) -> Any:
        return self.inner.atol

    @property
    def norm(self) -> Any:  # pyright: ignore
        return self.inner.norm

    def wrap(self, direction: Any) -> "Settling":
        return self

    def init(self, *args: Any, **kwargs: Any) -> tuple[Any, tuple]:
        t1, state = self.inner.init(*args, **kwargs)
        return t1, (state, self.journey)

    @standard_promotion()
    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: PyTree,
        y1_candidate: PyTree,
        args: PyTree,
        y_error: PyTree,
        error_order: Any,
        controller_state: tuple,
    ) -> tuple:
        state, old = controller_state
        verdict: Any = self.inner.adapt_step_size(
            t0, t1, y0, y1_candidate, args, y_error, error_order, state
        )
        keep, next_t0, next_t1, jumped, state, result = verdict
        y0, y1 = map(self.layout.flatten, (y0, y1_candidate))
        h, scale = (t1 - t0).astype(y1.dtype), self.stillness(y1)
        velocity, quiet = (y1 - y0) / h, largest((y1 - y0) / scale) <= 1
        size = largest(jnp.maximum(abs(velocity), abs(old.velocity)) / scale)
        turn = largest((velocity - old.velocity) / scale) / size
        longest = next_t0 + (t1 - t0) * _MAX_TURN / turn.astype(next_t1.dtype)
        next_t1 = jnp.where(keep & ~quiet, jnp.fmin(next_t1, longest), next_t1)

        share = 1 / (old.steps + 2).astype(y1.dtype)
        doubled = abs(y1) > 2 * old.height
        new = Journey(
            steps=old.steps,
            quiet_steps=old.quiet_steps + quiet,
            h=jnp.where(quiet, old.h, h),
            velocity=velocity,
            mean=old.mean + share * (y1 - old.mean),
            gone_negative=old.gone_negative | (y1 < 0),
            height=jnp.where(doubled, abs(y1), old.height),
            climb=jnp.where(doubled, abs(velocity), old.climb),
        )
        new = choose(keep, new, old)._replace(steps=old.steps + 1)
        done = (new.quiet_steps >= self.patience) & keep & quiet
        done |= new.steps >= self.max_steps
        result = dfx.RESULTS.where(done, CUT_SHORT, result)
        return keep, next_t0, next_t1, jumped, (state, new), result
