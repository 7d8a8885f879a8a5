"""What counts as rounding error in a state. For times, see `instants.py`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# How many units in the last place still count as rounding.
ULPS = 16
# A state below this fraction of another is less than one molecule in a million moles.
NEGLIGIBLE = 1e-30
# A value is real if it changes by less than itself when each state moves by up to this
# many units in the last place.
_NUDGE = 256
# Its multiples are spread evenly over [0, 1), in no pattern that a model could share.
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Rounding(NamedTuple):
    """The scales of the rounding error in one step, for each state."""

    flux: Array  # The size of the terms that sum to the increment.
    diagonal: Array  # That of h/2 J, or zero if it is not known.
    normwise: bool = False  # Whether accuracy is relative to the largest entry only.

    @property
    def noise(self) -> Array:
        """What the error is relative to. A state that decays fast forgets it."""
        return self.flux / jnp.maximum(1, jnp.abs(1 - self.diagonal))


@jax.custom_jvp
def round_to(y: Array, rounded: Array) -> Array:
    """`rounded`, with the derivative of `y`. Rounding must not cut a gradient."""
    return rounded


round_to.defjvp(lambda primals, tangents: (round_to(*primals), tangents[0]))


def scattered(y: Array, size: float) -> Array:
    """`y`, with each state changed by its own share of this fraction, up or down."""
    shares = 2 * (np.arange(1, y.size + 1) * _GOLDEN_RATIO % 1) - 1
    return y + y * (size * shares).astype(y.dtype)


def nudged(y: Array) -> Array:
    """A point within rounding of `y`."""
    return scattered(y, _NUDGE * float(jnp.finfo(y.dtype).eps))


def underflow(y: Array, eps: float) -> float:
    """Below this, a state's last digits are lost to underflow."""
    return float(jnp.finfo(y.dtype).tiny) / eps
