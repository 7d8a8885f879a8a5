"""Trades memory for time in reverse mode."""

from collections.abc import Callable

import equinox as eqx
import jax


def recomputed(function: Callable) -> Callable:
    """The same function, whose values a gradient works out again and does not store."""
    # JAX's newer checkpoints cannot be transposed, which ours need to be.
    if getattr(jax.config, "jax_remat3", False):
        return function
    return eqx.filter_checkpoint(function, prevent_cse=False)
