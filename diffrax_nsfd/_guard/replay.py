"""Makes a gradient retrace the steps that its solve took.

In reverse mode Diffrax takes each step again, and decides again whether to keep it and
how long to make the next. But XLA may compile the first loop into one function and not
the second, and the two then round differently. Where the tolerance is near rounding,
that changes the steps, and the gradient misses stretches of time or counts them twice.

So each step sorts a marker, as XLA will not compile a sort into one function. Only the
derivative reads the marker. A solve that is not differentiated drops it and stays fast.
"""

from typing import Any

import equinox as eqx
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

# Rounding of this fraction of the tolerance changes about this fraction of decisions.
_HARMLESS = 1e-7


def first_marker(eps: float, rtol: Any) -> Array | None:
    """`None` where it is not needed. A traced `rtol` is taken to be loose."""
    tightest = rtol if isinstance(rtol, float) and rtol > 0 else 1
    return jnp.arange(2, dtype=np.int32) if eps > _HARMLESS * tightest else None


def next_marker(marker: Array | None) -> Array | None:
    return None if marker is None else lax.sort(marker)


def is_set(marker: Array) -> Array:
    """Always true, though XLA cannot tell."""
    return marker[1] > 0


def isolated(tree: PyTree) -> PyTree:
    """Keeps XLA from fusing a step with the work around it, which differs by loop."""
    arrays, rest = eqx.partition(tree, lambda x: isinstance(x, jax.core.Tracer))
    return eqx.combine(lax.optimization_barrier(arrays), rest)
