"""Carries out an equation on arrays that are known while tracing.

JAX would compile a kernel for each, so the commonest are done in NumPy.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .interpreter import bind


def _broadcast(eqn: Any, x: np.ndarray) -> np.ndarray:
    shape, kept = eqn.params["shape"], eqn.params["broadcast_dimensions"]
    added = tuple(axis for axis in range(len(shape)) if axis not in kept)
    return np.broadcast_to(np.expand_dims(x, added), shape)


def _slice(eqn: Any, x: np.ndarray) -> np.ndarray:
    ends = eqn.params["start_indices"], eqn.params["limit_indices"]
    return x[tuple(map(slice, *ends, eqn.params["strides"] or [1] * x.ndim))]


def _split(eqn: Any, x: np.ndarray) -> list[np.ndarray]:
    return np.split(x, np.cumsum(eqn.params["sizes"])[:-1], eqn.params["axis"])


def _gather(eqn: Any, x: np.ndarray, indices: np.ndarray) -> np.ndarray | None:
    """Only for single entries of a vector, and within its bounds."""
    single = eqn.params["dimension_numbers"].collapsed_slice_dims == (0,)
    if x.ndim == 1 and single and indices.shape[-1] == 1:
        if np.all((indices >= 0) & (indices < len(x))):
            return x[indices[..., 0]]
    return None


_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda eqn, *xs: np.concatenate(xs, eqn.params["dimension"]),
    "gather": _gather,
    "slice": _slice,
    "split": _split,
    "squeeze": lambda eqn, x: x.reshape(eqn.outvars[0].aval.shape),
    "stack": lambda eqn, *xs: np.stack(xs, eqn.params["axis"]),
    "unstack": lambda eqn, x: list(np.moveaxis(x, eqn.params["axis"], 0)),
}


def bind_on_host(eqn: Any, operands: Sequence[Any]) -> list[np.ndarray]:
    rule = _IN_NUMPY.get(eqn.primitive.name)
    out = rule and rule(eqn, *map(np.asarray, operands))
    if out is None:
        out = bind(eqn, list(map(jnp.asarray, operands)))
    return list(map(np.asarray, out if isinstance(out, list) else [out]))
