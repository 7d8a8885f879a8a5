"""What this package assumes of the internals and settings of Diffrax, Equinox and JAX.

`tests/core/test_private.py` and `test_caller.py` fail when any of it moves.
"""

import contextlib
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
from diffrax._heuristics import is_sde as is_sde
from diffrax._integrate import SaveState as SaveState, _clip_to_end
from diffrax._root_finder import use_stepsize_tol as use_stepsize_tol
from diffrax._term import AdjointTerm as AdjointTerm, WrapTerm as WrapTerm
from equinox.internal import (
    nextafter as nextafter,
    nondifferentiable as nondifferentiable,
    prevbefore as prevbefore,
    unvmap_any as unvmap_any,
    while_loop as while_loop,
)
from jax._src import config

clip_to_end = _clip_to_end

# A context that sets `jax_scan3`, for as long as JAX has that flag.
newer_scans = getattr(config, "scan3", contextlib.nullcontext)


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Decorates each entry point, and each derivative rule, which JAX traces later."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        # Under `jax_scan3`, a scan within a `cond` silently loses its carry. See
        # `test_under_the_newer_scans`.
        with newer_scans(False):
            yield


def recomputed(function: Callable) -> Callable:
    """The same function, whose values a gradient works out again and does not store."""
    # JAX's newer checkpoints cannot be transposed, which ours need to be.
    if getattr(jax.config, "jax_remat3", False):
        return function
    return eqx.filter_checkpoint(function, prevent_cse=False)
