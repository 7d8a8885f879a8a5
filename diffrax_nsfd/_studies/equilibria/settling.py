"""Takes pieces until the state has all but stopped."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._core.loops import as_one_function, loop_while
from ..._core.reductions import largest
from ..._core.trees import choose
from ..._loop.pieces import Course, Piece, Progress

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
    peaks: Array

    @classmethod
    def starting_at(cls, y: Array, h: Array) -> "Journey":
        none, never = jnp.int32(0), jnp.full_like(y, jnp.inf)
        return cls(none, none, h, jnp.zeros_like(y), y, y < 0, abs(y), never, abs(y))

    def after(self, piece: Piece, scale: Array) -> tuple["Journey", Array]:
        """Also gives the longest that the next step may be."""
        y0, y1, h = piece.points[0], piece.points[-1], piece.length.astype(scale.dtype)
        velocity, quiet = (y1 - y0) / h, largest((y1 - y0) / scale) <= 1
        size = largest(jnp.maximum(abs(velocity), abs(self.velocity)) / scale)
        turn = largest((velocity - self.velocity) / scale) / size
        longest = jnp.where(piece.accepted & ~quiet, h * _MAX_TURN / turn, jnp.inf)
        share = 1 / (self.steps + 2).astype(y1.dtype)
        doubled = abs(y1) > 2 * self.height
        new = Journey(
            steps=self.steps,
            quiet_steps=self.quiet_steps + quiet,
            h=jnp.where(quiet, self.h, h),
            velocity=velocity,
            mean=self.mean + share * (y1 - self.mean),
            gone_negative=self.gone_negative | (y1 < 0),
            height=jnp.where(doubled, abs(y1), self.height),
            climb=jnp.where(doubled, abs(velocity), self.climb),
            peaks=jnp.maximum(self.peaks, abs(y1)),
        )
        return choose(piece.accepted, new, self)._replace(steps=self.steps + 1), longest


def settle(
    course: Course,
    start: Progress,
    journey: Journey,
    stillness: Callable[[Array], Array],
    patience: Array,
) -> tuple[Progress, Journey]:
    """It ends after `patience` quiet steps in all, or after `max_steps`."""

    def run(
        course: Course, stillness: Callable, patience: Array, start: tuple
    ) -> tuple:
        def running(state: tuple[Progress, Journey]) -> Array:
            now, (steps, quiet_steps, *_) = state
            restless = (quiet_steps < patience) & (steps < course.max_steps)
            return course.running(now) & restless

        def advance(state: tuple[Progress, Journey]) -> tuple[Progress, Journey]:
            now, piece = course.advance(state[0])
            journey, longest = state[1].after(piece, stillness(piece.points[-1]))
            # A piece that was cut short says little of how long a step may be.
            longest = jnp.where(piece.share < 1, jnp.inf, longest).astype(piece.h.dtype)
            pace = now.pace._replace(h=jnp.fmin(now.pace.h, longest))
            return now._replace(pace=pace), journey

        return loop_while(running, advance, start)

    return as_one_function(
        start.y.size, run, course, stillness, patience, (start, journey)
    )
