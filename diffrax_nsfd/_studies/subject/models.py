"""Each kind of model that `simulate` and `steady_state` take, in one form."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..._core.layout import Layout
from ..._core.packed import PackedDict
from ..._loop.events.rules import Triggered
from ..._loop.events.system import System
from ..._readers.formulas.program import stack
from ..._readers.networks.inputs import one_number, parameters, refuse_other_keys
from ..._readers.networks.kinetics import term_of
from ..._readers.networks.network import ReactionNetwork
from ..._readers.sbml.model import SBMLModel
from ...models import Model
from .sbml_events import triggered_events

_Written = ReactionNetwork | SBMLModel


class Start(NamedTuple):
    system: System
    z: Array
    events: list[Triggered]  # The model's own.


class Subject(eqx.Module):
    """A model, with the `y0` and `args` that the user gave for it."""

    model: dfx.AbstractTerm | _Written
    y0: PyTree
    args: PyTree
    labels: tuple[str, ...] = eqx.field(static=True)  # See `entries_named`.

    def __init__(self, model: Any, y0: PyTree, args: PyTree):
        self.labels = ()
        if isinstance(model, Model):
            if isinstance(model.y0, Mapping) and isinstance(y0, Mapping):
                y0 = {**model.y0, **y0}
            self.labels = () if isinstance(model.y0, Mapping) else model.species
            refuse_other_keys(_as_dict(args, "args"), model.args, "args", "parameter")
            y0, args = model.y0 if y0 is None else y0, model.args | dict(args or {})
            model, args = model.term, _with_arrays(args)
        if not isinstance(model, dfx.AbstractTerm | _Written):
            fix = "Wrap a vector field in `diffrax.ODETerm`."
            if not callable(model):
                fix = "Read it with `ReactionNetwork`, `read_sbml` or `read_antimony`."
            raise TypeError(
                "`model` must be a Diffrax term, a `ReactionNetwork` or an "
                f"`SBMLModel`, not {type(model).__name__}. {fix}"
            )
        if y0 is None and not isinstance(model, SBMLModel):
            raise ValueError(
                "Pass `y0`. Only an SBML model holds its own initial state."
            )
        if isinstance(model, _Written):
            y0 = y0 if isinstance(y0, PackedDict) else _as_dict(y0, "y0")
            args = _with_arrays(_as_dict(args, "args"), int)
        self.model, self.y0, self.args = model, _with_arrays(y0, int), args

    @property
    def written(self) -> _Written | None:
        return self.model if isinstance(self.model, _Written) else None

    @property
    def dtypes(self) -> list[Any]:
        """Those of the states that were given."""
        return [jnp.result_type(x) for x in jtu.tree_leaves(self.y0)]

    def for_user(self, y: PyTree) -> PyTree:
        """A state that we packed is given back as a plain dict."""
        if self.written is None:
            return y
        return dict(zip(y, _columns(y.array), strict=True))

    def given_at(self, ts: Array) -> dict[str, Array]:
        """The parameters that named values are worked out from, as arrays."""
        if (model := self.written) is None:
            return {}
        given = self.args
        if not isinstance(model, SBMLModel):
            given = parameters(model._system, given)
        at_ts = lambda x: lax.map(x, ts) if ts.ndim else x(ts)
        as_array = lambda x: jnp.asarray(at_ts(x) if callable(x) else x)
        return jtu.tree_map(as_array, given)

    def start(self, dtype: Any) -> Start:
        if (model := self.written) is None:
            y0 = jtu.tree_map(lambda x: jnp.asarray(x, dtype), self.y0)
            term: Any = self.model
            system = System(term, self.args, Layout(y0), (), self.labels, False)
            return Start(system, system.layout.flatten(y0), [])

        states, args, settings = model._system.states, self.args, {}
        for key in sorted(set(self.y0) & set(model._system.parameters)):
            raise ValueError(
                f"`y0` has the key {key!r}, but that is a parameter. Set it in `args`."
            )
        refuse_other_keys(self.y0, states, "y0", "state")
        if isinstance(model, SBMLModel):
            translation = model._translation
            # The file's own values are Python's numbers, which NumPy works on. As
            # arrays, XLA would fold them one operation at a time, for minutes.
            args, settings = translation.args | args, translation.settings
            start = translation.start(args, [*states, *settings.values()])
            term = term_of(model._system, model._signed)
        else:
            start, term = dict.fromkeys(states, 0.0), model.term
            parameters(model._system, args)
        start |= {k: one_number(x, f"`y0[{k!r}]`") for k, x in self.y0.items()}
        z = jnp.asarray(stack(list(start.values()), dtype))
        # Diffrax compiles its loop for each leaf, so the state is solved as one array.
        layout = Layout(PackedDict(states, z[: len(states)]))
        system = System(term, args, layout, tuple(settings.items()), (), True)
        if not isinstance(model, SBMLModel):
            return Start(system, z, [])
        return Start(system, z, triggered_events(model._translation, system))


@jax.custom_jvp
def _columns(array: Array) -> list[Array]:
    """`unstack` would compile a kernel for each column. Here they all share one."""
    indices = list(np.arange(array.shape[-1], dtype=np.uint32))
    # Without the barrier, XLA would work the array out again in each of them.
    array, indices = lax.optimization_barrier((array, indices))
    return [lax.dynamic_index_in_dim(array, i, array.ndim - 1, False) for i in indices]


_columns.defjvps(lambda tangent, *_: list(jnp.unstack(tangent, axis=-1)))


def _as_dict(given: Any, name: str) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(
            f"For this model `{name}` must be a dict of values by name, not "
            f"{type(given).__name__}."
        )
    return dict(given or {})


def _with_arrays(tree: PyTree, *kinds: type) -> PyTree:
    """Python's numbers would be compiled in, so that each new value compiled again."""
    convert = lambda x: np.float64(x) if type(x) in (float, *kinds) else x
    return jtu.tree_map(convert, tree)
