"""Takes explicit steps for as long as the model allows, and stiff ones where they pay.

Each kind is given up once it has wasted about as much as a trial of the other would.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.reductions import largest
from .._core.rounding import scattered
from .._methods.runge_kutta import KnownSlope
from .._problem.region import Region
from .pacing import Attempt, ControlledPace, ErrorControlled, Verdict

# `Tsit5` is stable up to about this h |λ|. A step is held to that even where the
# solution is at rest and shows no error, or else its derivative would blow up.
_STABLE = 3
# One that turns out to have gone beyond this is rejected.
_UNSTABLE = 3.5
# Beyond this h |λ| it is stability that holds an explicit step back, and not accuracy.
_LIMITED = 1.5
# A trial of stiff steps takes about this many, as they need a few to lengthen.
_TRIAL_STEPS = 6
# The power method is given a trace of every mode, in case another comes to be fastest.
_TRACE = 1e-6


class Regime(NamedTuple):
    """All zeros is the start."""

    stiff: Bool[Array, ""]
    waste: Float[Array, ""]  # Since the last change, in explicit steps.
    trials: Int[Array, ""]  # Each that did not pay makes the next wait twice as long.
    # The power method, at one iteration for each step.
    mode: Float[Array, " states"]
    gain: Float[Array, ""]
    fastest_rate: Float[Array, ""]


class Alternating(ErrorControlled):
    """Each kind of step has a loop of its own, which runs while this `applies`.

    A stiff step may call a library, and XLA would then not compile the loop whole.
    """

    cost: float = eqx.field(static=True)  # Of a stiff step, in explicit steps.
    stiff: bool = eqx.field(static=True)

    def applies(self, pace: ControlledPace) -> Array:
        return pace.regime.stiff == self.stiff

    def first(self, h: Array, region: Region | None, y: Array) -> ControlledPace:
        zero = jnp.zeros((), y.dtype)
        regime = Regime(jnp.asarray(False), zero, jnp.int32(0), 0 * y, zero, zero)
        return super().first(h, region, y)._replace(regime=regime)

    def next_step(
        self, pace: ControlledPace, t: Array, length: Array
    ) -> tuple[Array, Array]:
        stable = (_STABLE / pace.regime.fastest_rate).astype(t.dtype)
        h = pace.h if self.stiff else jnp.minimum(pace.h, stable)
        return super().next_step(pace._replace(h=h), t, length)

    def _iterated(self, regime: Regime, attempt: Attempt) -> Regime:
        y, field = attempt.y, attempt.method.field
        mode = regime.mode + _TRACE * (scattered(jnp.ones_like(y), 1) - 1)
        image = jax.jvp(lambda y: field.f(attempt.t, y), (y,), (mode,))[1]
        gain = jnp.nan_to_num(largest(image) / largest(mode), posinf=0)
        earlier = jnp.where(regime.gain > 0, regime.gain, gain)
        return regime._replace(
            mode=jnp.where(gain > 0, image / largest(image), 0),
            gain=gain,
            # Over two iterations, the gain of a pair that oscillates is steady.
            fastest_rate=jnp.sqrt(gain) * jnp.sqrt(earlier),
        )

    def judge(self, pace: ControlledPace, attempt: Attempt) -> Verdict:
        verdict, stiff = super().judge(pace, attempt), jnp.asarray(self.stiff)
        if self.stiff:
            out = verdict.outcome._replace(memory=KnownSlope.nowhere(attempt.y))
            verdict = verdict._replace(outcome=out)
        regime = self._iterated(pace.regime, attempt)
        reach = attempt.h.astype(attempt.y.dtype) * regime.fastest_rate
        unstable = ~stiff & (reach > _UNSTABLE)
        verdict = verdict._replace(accepted=verdict.accepted & ~unstable)
        saved = verdict.accepted * jnp.maximum(reach / _STABLE, 1)
        held_back = (reach > _LIMITED) | ~verdict.accepted
        waste = jnp.where(stiff, self.cost - saved, jnp.where(held_back, 1, -1))
        waste = jnp.maximum(regime.waste + waste, 0)
        # What fails an explicit step for good may be no trouble to a stiff one.
        rescued = verdict.final & ~stiff
        changes = waste > _TRIAL_STEPS * self.cost * jnp.exp2(regime.trials)
        changes |= rescued
        regime = regime._replace(
            stiff=stiff ^ changes,
            waste=jnp.where(changes, 0, waste),
            trials=regime.trials + (changes & stiff),
        )
        return verdict._replace(
            pace=verdict.pace._replace(regime=regime),
            final=verdict.final & ~rescued,
        )
