"""How the ends of the steps move, when the times that a solve was given do."""

from typing import Any, NamedTuple

import diffrax as dfx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.instants import shortest_step
from .._core.private import nondifferentiable
from .._loop.saltation import change_of, derivative_only
from .controller import ClampedStepSize


def _declared(controller: Any) -> list[Array | None]:
    """The times on which a controller makes its steps end."""
    if isinstance(controller, dfx.ClipStepSizeController):
        return [
            controller.step_ts,
            controller.jump_ts,
            *_declared(controller.controller),
        ]
    if isinstance(controller, dfx.StepTo):
        return [controller.ts]
    if isinstance(controller, ClampedStepSize):
        return [controller.jump_ts]
    if isinstance(controller, dfx.PIDController | dfx.ConstantStepSize):
        return []
    name = type(controller).__name__
    message = (
        f"`RecordedAdjoint` cannot tell how the steps of a `{name}` move with its own "
        "parameters. Pass those through `jax.lax.stop_gradient`, or leave `adjoint` "
        "out."
    )
    nondifferentiable(controller, msg=message)
    return []


class MovingTimes(NamedTuple):
    """A step that ends on a time that was given moves with it.

    Between two such times fixed steps stay even, and adaptive ones stay where they are.
    """

    t0: Float[Array, ""]
    t1: Float[Array, ""]
    declared: Float[Array, " times"]
    first_end: Float[Array, ""] | None  # Where that is `dt0` on, and off the even grid.
    adaptive: bool

    @classmethod
    def of(cls, controller: Any, t0: Array, t1: Array, dt0: Any) -> "MovingTimes":
        given = [x.astype(t0.dtype) for x in _declared(controller) if x is not None]
        declared = jnp.concatenate([t0[None], *given, t1[None]])
        constant = isinstance(controller, dfx.ConstantStepSize)
        adaptive = isinstance(controller, dfx.AbstractAdaptiveStepSizeController)
        return cls(t0, t1, declared, t0 + dt0 if constant else None, adaptive)

    def __call__(self, t: Array) -> Array:
        """`t`, with its derivative."""
        moves = lambda x: any(y is not None for y in x)
        return derivative_only(lambda t, self: t + self._shift(t), t, self, moves)

    def _shift(self, t: Array) -> Array:
        t, times = lax.stop_gradient((t, self.declared))
        earlier = jnp.argmax(jnp.where(times <= t, times, -jnp.inf))
        later = jnp.argmin(jnp.where(times > t, times, jnp.inf))
        share = (t - times[earlier]) / (times[later] - times[earlier])
        share = jnp.where((share > 0) & (share <= 1), share, 0)
        shifts = change_of(self.declared)
        shift = (1 - share) * shifts[earlier] + share * shifts[later]
        if self.adaptive:
            near = lambda i: abs(t - times[i]) <= shortest_step(t)
            shift = jnp.where(near(earlier) | near(later), shift, 0)
        for time in (self.first_end, self.t0, self.t1):
            shift = (
                shift if time is None else jnp.where(t == time, change_of(time), shift)
            )
        return shift
