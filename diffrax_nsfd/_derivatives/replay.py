"""Makes a gradient retrace the steps that its solve took.

In reverse mode Diffrax takes each step again, and decides again whether to keep it and
how long to make the next. If the two loops round differently, the steps drift apart,
and the gradient misses stretches of time or counts them twice. Near a switch or a limit
of stability, step control magnifies even the last bit of a float64.

XLA gives the loops three ways to differ, and each has its remedy here:

- It fuses a step with the work around it. So the step is `isolated`.
- It unrolls the sums in a function only if that holds no scatter, and a derivative
  nearly always holds one. So each step scatters a marker.
- It compiles a small loop into one function, where some steps differ even so. Near
  rounding, and for a solver known to be hit, the marker is sorted instead. XLA will not
  put a sort in such a function, so that is safer, and several times slower.

Only the derivative reads the marker, so a solve that is not differentiated drops it.
"""

from typing import Any

import equinox as eqx
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

# Where rounding is above this fraction of the tolerance, any difference in it would
# soon change a step, even on a smooth problem.
_NEAR_ROUNDING = 1e-7


def near_rounding(eps: float, rtol: Any) -> bool:
    """A traced `rtol` is taken to be loose."""
    tightest = rtol if isinstance(rtol, float) and rtol > 0 else 1
    return eps > _NEAR_ROUNDING * tightest


def first_marker() -> Array:
    return jnp.arange(2, dtype=np.int32)


def next_marker(marker: Array, split_loop: bool) -> Array:
    """The same values, by a route that XLA cannot see through."""
    if split_loop:
        return lax.sort(marker)
    return jnp.zeros_like(marker).at[marker].add(marker)


def is_set(marker: Array) -> Array:
    """Always true, though XLA cannot tell."""
    return marker[1] > 0


def isolated(tree: PyTree) -> PyTree:
    arrays, rest = eqx.partition(tree, lambda x: isinstance(x, jax.core.Tracer))
    return eqx.combine(lax.optimization_barrier(arrays), rest)
