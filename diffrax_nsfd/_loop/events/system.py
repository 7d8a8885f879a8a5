"""A model, with all that its events can change held as one flat vector `z`."""

import math
from collections.abc import Mapping
from typing import Any

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._core.layout import Layout, describe
from ..._core.packed import PackedDict
from ..._readers.formulas.errors import nearest


def entries_named(layout: Layout, name: str | int, labels: tuple[str, ...]) -> Any:
    """The flat positions of a state, in its own shape. `labels` name those in order."""
    positions, y = np.arange(layout.size), layout.skeleton()
    if isinstance(y, Mapping) and not isinstance(y, PackedDict):
        ends = np.cumsum([math.prod(shape) for shape in layout.shapes])
        pieces = map(np.reshape, np.split(positions, ends[:-1]), layout.shapes)
        found = layout.treedef.unflatten(pieces).get(name)
        if isinstance(found, np.ndarray):
            return found
    if isinstance(name, int) and not isinstance(y, Mapping):
        if -layout.size <= name < layout.size and max(map(len, layout.shapes)) < 2:
            return np.asarray(positions[name])
    names = list(labels) or layout.names()
    if name in names:
        return np.asarray(names.index(name))
    hint = nearest(str(name), names, " The nearest is {!r}.")
    listed = ", ".join(names[:6]) + ", ..." * (len(names) > 6)
    raise KeyError(f"{name!r} is not one of the states ({listed}).{hint}")


class System(eqx.Module):
    """`z` is the flat state, and then the parameters that events set."""

    term: dfx.AbstractTerm
    args: PyTree
    layout: Layout
    # For each of those parameters, the user's name for it and its key in `args`.
    settings: tuple[tuple[str, str], ...] = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)  # See `entries_named`.
    # Whether we packed the state, so that users are to see it as a plain dict.
    packed: bool = eqx.field(static=True)

    def state(self, z: Array) -> PyTree:
        return self.layout.unflatten(z[: self.layout.size])

    def set_values(self, z: Array) -> Array:
        # XLA can miscompile a program that takes an empty slice of a concatenation.
        return z[self.layout.size :] if self.settings else jnp.zeros(0, z.dtype)

    def arguments(self, z: Array, for_user: bool = False) -> PyTree:
        keys = [name if for_user else key for name, key in self.settings]
        now = dict(zip(keys, self.set_values(z), strict=True))
        return self.args | now if now else self.args

    def with_state(self, z: Array, y: Array) -> Array:
        return jnp.concatenate([y, self.set_values(z)])

    def call(self, function: Any, t: Array, z: Array) -> Any:
        """A user's `function(t, y, args)`."""
        y, args = self.state(z), self.arguments(z, for_user=True)
        return function(t, dict(y) if self.packed else y, args)

    def updated(self, update: Any, t: Array, z: Array) -> Array:
        y, old = self.call(update, t, z), self.state(z)
        if not self.layout.flattens_alike(y):
            fix = " To change some entries, write `y | {...}`." * isinstance(old, dict)
            raise ValueError(
                f"An event's `update` must return the whole new state, which is "
                f"{describe(dict(old) if self.packed else old):.200}, but it returned "
                f"{describe(y):.200}.{fix}"
            )
        return self.with_state(z, self.layout.flatten(y))
