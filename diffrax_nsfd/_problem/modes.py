"""A field's switches, and how finely they are looked for."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._program.onsets import with_chords
from .._program.rewriting import Rewritten
from .._program.singularities import regularise
from .._program.sliding import Threshold, blend
from .._program.switches import Switches
from .._program.tables import evaluate
from .._program.tracing import Traced

# Where bounds cannot rule a pulse out, a span is sampled at this many times or more.
_SAMPLES = 1024


class Horizon(NamedTuple):
    ends: Float[Array, "2"]

    @classmethod
    def between(cls, start: Array, end: Array) -> "Horizon":
        """An end that is infinite is taken to be the start, until time has passed."""
        end = jnp.where(jnp.isfinite(end), end, start).astype(start.dtype)
        return cls(lax.stop_gradient(jnp.stack([start, end])))

    def reaching(self, t: Array) -> "Horizon":
        """For a solve that has no end, or that was resumed beyond it."""
        start, end = self.ends
        return Horizon.between(
            start, jnp.where(abs(t - start) > abs(end - start), t, end)
        )

    @property
    def spacing(self) -> Array:
        return abs(self.ends[1] - self.ends[0]) / _SAMPLES


# A relative change in the states that is well above rounding.
_SHIFT = 1e-3
# In a slide, an entry is this far on from one side's outcome towards the other's. The
# first is for the threshold's own entries, and the second for any that those act on.
_ON_THRESHOLD, _DEPENDENT = 1 / 8, 1 / 128


def is_sliding(mode: Array) -> Bool[Array, " entries"]:
    return abs(mode - jnp.round(mode)) > 0


def is_on_threshold(mode: Array) -> Bool[Array, " entries"]:
    return abs(mode - jnp.round(mode)) > _ON_THRESHOLD / 2


def between_sides(sides: Float[Array, "2 entries"], on_threshold: Array) -> Array:
    share = jnp.where(on_threshold, _ON_THRESHOLD, _DEPENDENT)
    return sides[0] + jnp.where(sides[0] == sides[1], 0, share * (sides[1] - sides[0]))


def sides_of(mode: Array) -> Float[Array, "2 entries"]:
    first = jnp.round(mode)
    share = jnp.where(is_on_threshold(mode), _ON_THRESHOLD, _DEPENDENT)
    return jnp.stack(
        [first, first + jnp.where(is_sliding(mode), (mode - first) / share, 0)]
    )


class Modes(eqx.Module):
    """A mode has an outcome for each entry of each switch, in the program's order."""

    switches: Switches = eqx.field(static=True)
    constants: tuple[Any, ...]
    # A search samples the time at least this finely, unless bounds rule a switch out.
    spacing: Array | float = math.inf
    slides: bool = eqx.field(static=True, default=False)  # Whether the state could.

    @property
    def on_state(self) -> np.ndarray:
        """Which entries are thresholds in the state. The rest switch in time alone."""
        return self.switches.each("on_state")

    def _program(self, program: Rewritten, mode: Array | None = None) -> Traced:
        mode = jnp.zeros(self.switches.size) if mode is None else mode
        return program.of((*self.constants, jnp.round(mode) if self.slides else mode))

    def _read(self, program: Rewritten, mode: Array | None, *point: Array) -> Array:
        function, point = lax.stop_gradient((self._program(program, mode), point))
        return evaluate(function, *point)

    def locked(self, mode: Array, ends: tuple | None = None) -> Traced:
        """`f(t, y)` on one side of each switch. An entry that is NaN is not locked.

        For the `ends`, see `with_chords`.
        """
        field = with_chords(self._program(self.switches.field, mode), ends)
        # Stages reach a little past a switch, where a root may have a negative base.
        return regularise(field, "time")

    def field(
        self, mode: Array, ends: tuple | None = None, pull: tuple | None = None
    ) -> Traced:
        """The same, or else the blend of two sides. For the `pull`, see `Threshold`."""
        if not self.slides:
            return self.locked(mode, ends)
        (first, other), slid = sides_of(mode), is_sliding(mode)
        lead = slid & (jnp.arange(mode.size) == jnp.argmax(slid))
        level = lead & jnp.stack([other < first, other > first])
        pull = pull or (jnp.zeros((), mode.dtype),) * 2
        threshold = Threshold(sides_of(mode), level, *pull)
        return blend(self.locked(mode, ends), self._levels(mode), threshold)

    def own(self, t: Array, *states: Array) -> Array:
        """The mode that the field takes at this point."""
        # Each caller must find the same mode, even on the last digit of a switch. The
        # barriers keep XLA from rounding it differently to suit the code around it.
        self, t, states = lax.optimization_barrier(lax.stop_gradient((self, t, states)))
        mode = self._read(self.switches.own_mode, None, t, *states)
        return lax.optimization_barrier(mode)

    def outcomes(self, mode: Array, t: Array, y: Array) -> Array:
        """The outcome of each entry, with those that it depends on locked."""
        return self._read(self.switches.outcomes, mode, t, y)

    def bounds(self, mode: Array, times: Array, states: Array) -> Array:
        """The least and greatest `outcomes`, between two times and two states."""
        # A search calls this a hundred times, so it is worth compiling.
        bounds = self._program(self.switches.bounds, mode)
        return lax.stop_gradient(bounds)(*lax.stop_gradient((times, states)))

    def levels(self, mode: Array, rising: Array, t: Array, *states: Array) -> Array:
        """For each entry, a function that is constant on the edge of its cell.

        That is the upper edge where the outcome is `rising`, and otherwise the lower.
        """
        below, above = evaluate(self._levels(mode), t, *states)
        return jnp.where(rising, above, below)

    def _levels(self, mode: Array) -> Traced:
        # A switch at an infinite time must not spoil the derivatives of the others.
        return regularise(self._program(self.switches.levels, mode), "everything")

    def on_diagonal(self, t: Array, y: Array, released: Array) -> Array:
        """The mode in which to lock a split `φ(t, y, z)`, for a step from `y`."""
        mode, rising = self.own(t, y, y), jnp.asarray(True)
        # A split may compare `y` with `z`, as an upwind rule does. That is no switch of
        # the field, so it is not locked. It shows itself by a level that stays the same
        # when `y` and `z` move together.
        moved = y * (1 + _SHIFT * jnp.linspace(0.5, 1, y.size, dtype=y.dtype))
        levels = lambda y: self.levels(mode, rising, t, y, y)
        here, there = lax.map(levels, jnp.stack([y, moved]))
        free = self.on_state & (released | (here == there))
        return jnp.where(free | self.switches.each("knot"), jnp.nan, mode)
