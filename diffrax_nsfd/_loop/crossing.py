"""The moment of a switch: which entries flip, and how fast their levels move."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.instants import shortest_step
from .._core.loops import bounded_loop
from .._core.orders import up_to_order
from .._core.reductions import any_of
from .._core.rounding import ULPS, nudged
from .._guard.bezier import slope_at
from .._problem.field import Field
from .._problem.modes import Modes, is_sliding
from .._program.tables import evaluate, sample
from .._program.tracing import Traced

_THIRD_DERIVATIVE = (
    "A third derivative would be wrong, as the values that are being differentiated "
    "move a switch, a kink, an event or an end of the solve. Take differences of the "
    "second derivative instead."
)


def _or_zero(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def carry(
    f: Traced,
    follows_time: bool,
    t: Array,
    y: Array,
    delay: Array,
    drift: Array | int = 0,
) -> Array:
    """`y` after a `delay` that is zero in value, at a velocity of `f + drift`.

    The midpoint rule makes its first and second derivatives exact.
    """
    delay = up_to_order(2, _THIRD_DERIVATIVE, delay)

    def stage(now: tuple[Array, Array], share: Array) -> tuple[tuple, None]:
        part = (share * delay).astype(y.dtype)
        later = t + part.astype(t.dtype) if follows_time else t
        return (later, y + part * (_or_zero(evaluate(f, *now)) + drift)), None

    # As a loop, the field is compiled once.
    return lax.scan(stage, (t, y), jnp.array([1 / 2, 1], y.dtype))[0][1]


class Arrival(NamedTuple):
    """The slope of a curve where it was cut at a threshold, and its rounding error."""

    velocity: Array
    noise: Array

    @classmethod
    def unknown(cls, y: Array) -> "Arrival":
        return cls(jnp.zeros_like(y), jnp.full_like(y, jnp.inf))

    @classmethod
    def along(cls, points: Array, s: Array, h: Array, eps: float) -> "Arrival":
        """At the fraction `s` of a Bézier curve that takes the time `h`."""
        per_time = 1 / jnp.where(h == 0, 1, h).astype(s.dtype)
        noise = ULPS * len(points) * eps * jnp.abs(points[0] * per_time)
        return cls(slope_at(points, s) * per_time, noise)

    def drift(self, f: Array) -> Array:
        """How the slope differs from the field, where that is not just rounding."""
        return jnp.where(jnp.abs(self.velocity - f) > self.noise, self.velocity - f, 0)


class ModalField(NamedTuple):
    """The field in each mode, near one time."""

    modes: Modes
    # If time passes through a callback, the field has no derivative in it.
    follows_time: bool

    @classmethod
    def of(cls, field: Field) -> "ModalField":
        return cls(field.modes, field.structure.differentiable_in_time)

    def slope(self, mode: Array, t: Array, y: Array) -> Array:
        # A mode that holds for no time at all, between two others, may be undefined.
        return _or_zero(evaluate(self.modes.field(mode), t, y))

    def sample(self, mode: Array, t: Array, y: Array) -> Array:
        """`slope` with no derivative, for a use that is rare."""
        return _or_zero(sample(self.modes.field(mode), t, y))

    def later(self, t: Array, delay: Array) -> Array:
        return t + delay.astype(t.dtype) if self.follows_time else t

    def carry(
        self, mode: Array, t: Array, y: Array, delay: Array, drift: Array | int = 0
    ) -> Array:
        return carry(self.modes.field(mode), self.follows_time, t, y, delay, drift)


class Crossing(NamedTuple):
    """The field goes from the mode `old` to `new`, at a time that has no derivative."""

    flow: ModalField
    old: Array
    new: Array
    t: Array
    h: Array  # The step, for its direction and its scale.
    # How the solution's velocity differs from the field. In a stiff state the field
    # magnifies the error of the solution, and the curve of the last step does not.
    drift: Array

    @property
    def modes(self) -> Modes:
        return self.flow.modes

    def time(self, mode: Array) -> Array:
        """Just before the switch for the old mode, and just after it for any other."""
        side = jnp.where(any_of(mode != self.old), 1, -2) * jnp.sign(self.h)
        return self.t + side * shortest_step(self.t)

    def velocity(self, mode: Array, y: Array) -> Array:
        return self.flow.slope(mode, self.time(mode), y) + self.drift

    def rates(self, mode: Array, y: Array, velocity: Array) -> Array:
        """How fast each level changes. This has no derivative."""
        modes, y, velocity = lax.stop_gradient((self.modes, y, velocity))
        levels = lambda t, y: modes.levels(mode, self.new > mode, t, y)
        t = self.time(self.new)
        if modes.switches.levels_have_forward_mode:
            return jax.jvp(levels, (t, y), (jnp.ones_like(t), velocity))[1]
        dt = (t + self.h * jnp.finfo(y.dtype).eps ** (1 / 3)) - t
        at = lambda dt: levels(t + dt, y + dt.astype(y.dtype) * velocity)
        return (at(dt) - at(-dt)) / (2 * dt)

    def _sample(self, mode: Array, y: Array) -> Array:
        return sample(self.modes.field(mode), self.time(mode), y)

    @property
    def _crossed(self) -> Array:
        """The thresholds that the state passes, and does not slide along."""
        slid = is_sliding(self.old) | is_sliding(self.new)
        return (self.old != self.new) & self.modes.on_state & ~slid

    def chatters(self, y: Array) -> Array:
        """The thresholds that the new mode drives the state straight back across."""
        velocity = lambda mode: _or_zero(self._sample(mode, y)) + self.drift
        rate = lambda mode: self.rates(self.old, y, velocity(mode))
        before, after = jnp.sign(lax.map(rate, jnp.stack([self.old, self.new])))
        return (before * after < 0) & self._crossed

    def _both_sides(self, y: Array) -> tuple[Array, Array, Array]:
        """The old and new field, at `y` and then at a point within rounding of it.

        Also says whether the field jumps, and whether either side is undefined.
        """
        eps, points = jnp.finfo(y.dtype).eps, jnp.stack([y, y, nudged(y), nudged(y)])
        sides = jnp.stack([self.old, self.new] * 2)
        f = lax.map(lambda x: self._sample(*x), (sides, points))
        jump, nudged_jump = f[1] - f[0], f[3] - f[2]
        noise = jnp.abs(jump - nudged_jump) + ULPS * eps * jnp.abs(f[:2]).sum(axis=0)
        return f, any_of(jnp.abs(jump) > noise), any_of(~jnp.isfinite(jump))

    def spurious(self, y: Array, velocity: Array) -> Array:
        """The kinks that a step's curve crosses only because of its own error.

        When a solution comes to rest on a kink, its error carries it to and fro.
        Cutting the step there would hide that error from the controller. The steps
        would then grow so long that the derivative became unstable.
        """
        f, jumps, undefined = self._both_sides(y)
        rates = lambda velocity: self.rates(self.old, y, velocity)
        of_field, of_curve = lax.map(rates, jnp.stack([f[0], velocity]))
        disagree = jnp.abs(of_curve - of_field) > jnp.abs(of_field)
        return disagree & self._crossed & ~jumps & ~undefined

    def flip(self, mode: Array, y: Array) -> tuple[Array, Array]:
        """Moves the first entry that is not yet `new` by one cell. Also says which.

        Switches that coincide can each move in their own way, so they go one at a time.
        But one whose level jumps with this entry, as `mod(t, 24) < 1` does at 24, has
        no moment of its own, and goes with it. So does the end of a slide.
        """
        modes, t, y = lax.stop_gradient((self.modes, self.time(self.old), y))
        entries = jnp.arange(mode.size)
        ended, begun = is_sliding(mode), is_sliding(self.new)
        differs = mode != self.new
        first = jnp.argmax(differs & ~(ended & any_of(differs & ~ended)))
        stepwise = (modes.switches.each("reach") > 1) & ~ended & ~begun
        ahead = jnp.where(stepwise, mode + jnp.sign(self.new - mode), self.new)
        together = (entries == first) | ended | (begun & begun[first])
        flipped = jnp.where(together, ahead, mode)

        def settle(now: tuple[Array, Array]) -> tuple[Array, Array]:
            levels = lambda mode: modes.levels(mode, jnp.asarray(True), t, y)
            before, after = lax.map(levels, jnp.stack([mode, now[0]]))
            jumped = (entries > first) & (before != after) & ~ended & ~begun
            return jnp.where(jumped, modes.outcomes(now[0], t, y), flipped), now[0]

        if mode.size > 1:
            unsettled = lambda now: any_of(now[0] != now[1])
            flipped = lax.while_loop(unsettled, settle, (flipped, mode))[0]
        return flipped, first

    def for_each_flip(
        self, body: Callable, start: Any, y: Array, reverse_mode: bool
    ) -> Any:
        """Folds `body(value, mode, flipped mode, entry)`, at the state `y`."""

        def advance(now: tuple[Array, Array]) -> tuple[Array, Array]:
            flipped, entry = self.flip(now[1], y)
            return body(now[0], now[1], flipped, entry), flipped

        most = int(np.maximum(self.modes.switches.each("reach"), 1).sum())
        unfinished = lambda now: any_of(now[1] != self.new)
        start = start, self.old
        return bounded_loop(unfinished, advance, start, most, reverse_mode)[0]

    def reciprocal_rates(self, y: Array, arriving: Array) -> Callable[..., Array]:
        """One over the rate of an entry's level, for a solution that is `arriving`.

        Where the solution only touches a threshold, or chatters on it, the moment of
        the switch has no derivative. That makes this NaN, unless the field is
        continuous there, when the moment does not matter.
        """
        self, y = lax.stop_gradient((self, y))
        velocity = self.velocity(arriving, y)
        on_state = jnp.asarray(self.modes.on_state)
        if not self.modes.on_state.any():
            return lambda mode, entry: _reciprocal(self.rates(mode, y, velocity)[entry])

        f, real, undefined = self._both_sides(y)
        forward = ~any_of(arriving != self.old)
        nudged_velocity = jnp.where(forward, f[2], f[3]) + self.drift
        chatters = self.chatters(y)

        def reciprocal(mode: Array, entry: Array) -> Array:
            rates = lambda velocity: self.rates(mode, y, velocity)[entry]
            rate, other = lax.map(rates, jnp.stack([velocity, nudged_velocity]))
            grazing = ~(jnp.abs(rate) > jnp.abs(rate - other))
            lost = on_state[entry] & (grazing | chatters[entry] | undefined)
            failure = jnp.where(real | undefined, jnp.nan, 0)
            # The field has no jump where one side lets a sliding state go.
            scale = jnp.where(lost, failure, _reciprocal(rate))
            return jnp.where(is_sliding(mode)[entry], 0, scale)

        return reciprocal


def _reciprocal(rate: Array) -> Array:
    return _or_zero(1 / rate)
