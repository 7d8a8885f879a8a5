"""Lets the package's own arithmetic run under JAX's strict promotion settings."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Decorates each entry point, and each derivative rule, which JAX traces later."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
