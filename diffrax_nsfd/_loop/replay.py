"""Makes a gradient retrace the steps that its solve took.

In reverse mode Diffrax takes each step again, and decides again whether to keep it and
how long to make the next. If the two loops round differently, the steps drift apart,
and the gradient misses stretches of time or counts them twice. Near a switch or a limit
of stability, step control magnifies even the last bit of a float64.

XLA gives the loops two ways to differ, and each has its remedy here:

- It fuses a step with the work around it. So the step is `isolated`.
- It compiles a short loop into one function, where the rounding of a sum depends on
  what else the function holds. The backward loop holds more, and may be too long to be
  compiled that way at all. So each step sorts a marker, since XLA will not put a sort
  in such a function. That makes a small model's gradient several times slower.

Only the derivative reads the marker, so a solve that is not differentiated drops it.
"""

import equinox as eqx
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree


def first_marker() -> Array:
    return jnp.arange(2, dtype=np.int32)


def next_marker(marker: Array) -> Array:
    """The same values, by a route that XLA cannot see through."""
    return lax.sort(marker)


def is_set(marker: Array) -> Array:
    """Always true, though XLA cannot tell."""
    return marker[1] > 0


def isolated(tree: PyTree) -> PyTree:
    arrays, rest = eqx.partition(tree, lambda x: isinstance(x, jax.core.Tracer))
    return eqx.combine(lax.optimization_barrier(arrays), rest)
