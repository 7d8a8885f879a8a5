"""An input to a branch of a formula, which matters only where that branch is taken."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


# Under `jit` this keeps its name in a program, where `autonomy.py` looks for it.
@jax.jit
def cut_off_unless_taken(taken: ArrayLike, x: Array) -> Array:
    """A branch that is not taken may be NaN, which would spoil the gradient for `x`."""
    return jnp.where(taken, x, 1)
