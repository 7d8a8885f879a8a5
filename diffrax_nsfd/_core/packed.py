"""A dict of many numbers that JAX sees as one array."""

import functools as ft
from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from typing import Any

import jax.numpy as jnp
import jax.tree_util as jtu
import numpy as np

from .trees import namespace

# `items`, `get` and the rest then go through `__getitem__`, as a dict's own do not.
_Mixins: Any = MutableMapping


@ft.lru_cache(maxsize=64)
def _positions(names: tuple[str, ...]) -> dict[str, int]:
    return {name: i for i, name in enumerate(names)}


@jtu.register_pytree_node_class
class PackedDict(_Mixins, dict[str, Any]):
    """Its values lie along the last axis of `array`, in the order of the sorted keys.

    So it flattens to the same vector as a plain dict does. Its keys are fixed.
    """

    def __init__(self, names: tuple[str, ...], array: Any):
        dict.__init__(self, dict.fromkeys(names))
        self.names, self.array = names, array

    def tree_flatten(self) -> tuple[tuple[Any], tuple[str, ...]]:
        return (self.array,), self.names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], leaves: Sequence) -> "PackedDict":
        return cls(names, *leaves)

    def __getitem__(self, key: str) -> Any:
        if jnp.shape(self.array)[-1:] != (len(self),):
            raise ValueError(_AXIS_LOST.format(len(self), jnp.shape(self.array)))
        value = self.array[..., _positions(self.names)[key]]
        return value[()] if isinstance(value, np.ndarray) else value

    def __setitem__(self, key: str, value: Any) -> None:
        position = _positions(self.names)[key]
        xp = namespace(self.array, value)
        here = np.arange(len(self)) == position
        new = xp.asarray(value, self.array.dtype)[..., None]
        self.array = xp.where(here, new, self.array)

    def __delitem__(self, key: str) -> None:
        raise TypeError("The keys of this state are fixed. Copy it with `dict(y)`.")

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, key: object) -> bool:
        return dict.__contains__(self, key)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def copy(self) -> "PackedDict":
        return PackedDict(self.names, self.array)

    def __or__(self, other: Any) -> Any:
        merged = self.copy() if set(other) <= set(self) else dict(self)
        merged.update(other)
        return merged

    def __ror__(self, other: Any) -> Any:
        return {**other, **self}

    def __ior__(self, other: Any) -> Any:
        return self | other

    def __reduce__(self) -> tuple:
        return PackedDict, (self.names, self.array)

    def __repr__(self) -> str:
        readable = getattr(self.array, "shape", ())[-1:] == (len(self),)
        return repr(dict(self)) if readable else f"PackedDict({self.array!r})"


def pack(y: Mapping[str, Any]) -> dict[str, Any]:
    """A dict of numbers as a dict that JAX sees as one array, for large models.

    Diffrax compiles its loop for each leaf of the state, which is slow for hundreds of
    them. A solve from `pack(y0)` has one leaf, and `sol.ys` is still read by name.

    The names label the **last axis** of that array. A transformation that adds an axis
    there or takes one away, as `jax.jacfwd` and `jax.tree.map` can, must see
    `dict(sol.ys)` instead.
    """
    if not isinstance(y, Mapping) or not y or keys_of_numbers(y := dict(y)) is None:
        raise ValueError("`pack` takes a dict with one number for each name.")
    names = tuple(sorted(y))
    values = [y[name] for name in names]
    return PackedDict(names, namespace(*values).asarray(values) * 1.0)


def keys_of_numbers(tree: Any) -> tuple[Any, ...] | None:
    """The keys in flat order, if `tree` is a dict with one number for each."""
    if isinstance(tree, PackedDict):
        return tree.names if jnp.shape(tree.array) == (len(tree),) else None
    number = lambda x: not isinstance(x, Mapping | Sequence) and jnp.shape(x) == ()
    flat = type(tree) is dict and all(map(number, tree.values()))
    return tuple(sorted(tree)) if flat else None


_AXIS_LOST = (
    "A packed state of {} names has the shape {}, so the names no longer label its "
    "last axis. Unpack it with `dict(y)` within the function that you transform."
)
