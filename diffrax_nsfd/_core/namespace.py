"""Chooses between NumPy and JAX by the values at hand."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def namespace(*values: Any) -> Any:
    """NumPy for as long as nothing is JAX's, so that known values stay known."""
    return jnp if any(isinstance(x, jax.Array) for x in values) else np
