"""Switching between float32 and float64 within one process."""

import contextlib
import gc

import jax


@contextlib.contextmanager
def precision(x64):
    """`jax.enable_x64`, for tests that share NumPy arrays between the two precisions.

    JAX remembers how it converted an array for as long as some trace holds the result,
    even a trace that is garbage, and would hand that over in the wrong precision.
    """
    changes = x64 != jax.enable_x64.value
    if changes:
        gc.collect()
    with jax.enable_x64(x64):
        yield
    if changes:
        gc.collect()
