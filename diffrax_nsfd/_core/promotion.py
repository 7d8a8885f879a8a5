"""Lets the package run under settings of JAX that its own code does not suit."""

import contextlib
from collections.abc import Iterator

import jax

from .private import newer_scans


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Decorates each entry point, and each derivative rule, which JAX traces later."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        # Under `jax_scan3`, a scan within a `cond` silently loses its carry. See
        # `test_under_the_newer_scans`.
        with newer_scans(False):
            yield
