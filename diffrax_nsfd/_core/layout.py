"""The map between a PyTree state and the flat vector that the solvers work on."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import jax.tree_util as jtu
import numpy as np
from jaxtyping import Array, PyTree

from .packed import PackedDict, keys_of_numbers


class Layout(eqx.Module):
    treedef: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    dtypes: tuple[np.dtype, ...] = eqx.field(static=True)

    def __init__(self, y: PyTree):
        leaves, self.treedef = jtu.tree_flatten(y)
        self.shapes = tuple(jnp.shape(leaf) for leaf in leaves)
        self.dtypes = tuple(jnp.result_type(leaf, float) for leaf in leaves)
        if self.size == 0:
            raise ValueError("`y0` is empty. Pass a state with at least one number.")
        if jnp.issubdtype(self.dtype, jnp.complexfloating):
            raise ValueError(
                "Complex states are not supported. Split `y0` into its real and "
                "imaginary parts."
            )

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def dtype(self) -> np.dtype:
        return max(self.dtypes, key=lambda dtype: dtype.itemsize)

    @property
    def eps(self) -> float:
        """The relative rounding error of the coarsest leaf."""
        return max(float(jnp.finfo(dtype).eps) for dtype in set(self.dtypes))

    def matches(self, tree: PyTree) -> bool:
        leaves, treedef = jtu.tree_flatten(tree)
        if treedef != self.treedef or any(map(callable, leaves)):
            return False
        return tuple(map(jnp.shape, leaves)) == self.shapes

    def skeleton(self) -> PyTree:
        return self.treedef.unflatten(np.broadcast_to(0, x) for x in self.shapes)

    def flattens_alike(self, tree: PyTree) -> bool:
        """Whether it `matches`, but for being packed or not."""
        if self.matches(tree):
            return True
        keys = keys_of_numbers(tree)
        return keys is not None and keys == keys_of_numbers(self.skeleton())

    def flatten(self, tree: PyTree) -> Array:
        leaves = jtu.tree_leaves(tree)
        if not any(isinstance(leaf, Array) for leaf in leaves):
            return jnp.asarray(np.hstack(list(map(np.ravel, leaves))), self.dtype)
        return jnp.concatenate([jnp.asarray(x, self.dtype).ravel() for x in leaves])

    def unflatten(self, flat: Array) -> PyTree[Array]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        pieces = jnp.split(flat, ends[:-1]) if len(ends) > 1 else [flat]
        leaves = zip(pieces, self.shapes, self.dtypes, strict=True)
        return self.treedef.unflatten(
            piece.reshape(shape).astype(dtype) for piece, shape, dtype in leaves
        )

    def names(self) -> list[str]:
        """A name for each flat entry, such as `S`, `y[3]` or `I[0, 2]`."""
        state = self.skeleton()
        if isinstance(state, PackedDict) and keys_of_numbers(state):
            return list(state)
        paths = jtu.tree_leaves_with_path(state)
        names = []
        for (path, _), shape in zip(paths, self.shapes, strict=True):
            if path and isinstance(path[0], jtu.DictKey):
                stem = f"{path[0].key}{jtu.keystr(path[1:])}"
            else:
                stem = f"y{jtu.keystr(path)}"
            names += [f"{stem}{list(i) if i else ''}" for i in np.ndindex(shape)]
        return names


def describe(tree: PyTree) -> str:
    """The structure and shapes of a PyTree, for error messages."""
    return str(jtu.tree_map(lambda leaf: f"shape {jnp.shape(leaf)}", tree)).replace(
        "'", ""
    )
