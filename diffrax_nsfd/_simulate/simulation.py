"""What `simulate` gives."""

import dataclasses
import importlib
from collections.abc import Mapping, Sequence
from typing import Any

import diffrax as dfx
import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import jax.tree_util as jtu
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._core.layout import Layout
from .._core.private import unvmap_any
from .._events.failures import Failure, Vocabulary
from .._events.queue import MAX_ROUNDS
from .._events.system import entries_named
from .._formulas.errors import nearest
from .._networks.network import ReactionNetwork
from .._sbml.model import SBMLModel
from .values import all_names, values_at, varying_names

# A message about a batch covers this many of the members that failed.
_MAX_EXPLAINED = 3
# With more lines than this, a legend hides the plot.
_MAX_IN_LEGEND = 16


@dataclasses.dataclass(frozen=True)
class Names:
    """All that turns positions into names."""

    model: ReactionNetwork | SBMLModel | None
    layout: Layout
    labels: tuple[str, ...]  # See `entries_named`.
    rates: tuple[str, ...]
    max_steps: int
    max_events: int
    listed_events: int  # How many the user gave. The model's own come after them.

    @property
    def states(self) -> list[str]:
        return list(self.labels) or self.layout.names()

    def explain(self, failure: Failure) -> str:
        own = self.model.events if isinstance(self.model, SBMLModel) else ()
        events = [f"`events[{i}]`" for i in range(self.listed_events)]
        events += [f"the event {name!r}" for name in own]
        limits = dict(max_steps=self.max_steps, max_events=self.max_events)
        words = Vocabulary(
            self.states, self.rates, events, limits | {"rounds": MAX_ROUNDS}
        )
        failure = jtu.tree_map(np.asarray, failure)
        members = [tuple(x) for x in np.argwhere(failure.failed).tolist()]
        lines = [
            f"Member {list(i)} of the batch: " * bool(i)
            + words.explain(Failure(*(x[i] for x in failure)))
            for i in members[:_MAX_EXPLAINED]
        ]
        more = [f"{len(members)} members failed in all."] * (len(members) > len(lines))
        return "\n".join(lines + more)


def _optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs the `{extra}` extra: run `pip install {package}`."
        ) from None


class Simulation(eqx.Module):
    """The result of [`simulate`][diffrax_nsfd.simulate]. It is a PyTree.

    `simulation[name]` gives any named value at the saved times: a state, a definition,
    a parameter or the rate of a reaction.
    """

    ts: Array
    """The saved times."""
    ys: PyTree
    """The state at each, or infinity at those that a failure kept it from."""
    result: dfx.RESULTS
    """`diffrax.RESULTS.successful`, or the failure that is nearest to ours."""
    stats: dict[str, Array]
    """`num_steps`, `num_accepted_steps`, `num_rejected_steps` and `num_events`."""
    event_ts: Array
    """The time of each event that occurred, in order, padded with infinity."""
    event_indices: Array
    """Which event each was, padded with -1. An SBML model's own come after `events`."""
    _failure: Failure
    _args: dict[str, Array]
    _names: Names = eqx.field(static=True)

    def __getitem__(self, name: str | int) -> Array:
        return self._columns([name])[0]

    def _columns(self, names: Sequence[Any]) -> list[Array]:
        if (model := self._names.model) is None:
            return list(map(self._state, names))
        # A state that is stored as an amount may be read as a concentration.
        as_stored = lambda x: x in self.ys and model._system.reads_as_stored(x)
        others = tuple(x for x in names if not as_stored(x))
        known = all_names(model) if others else []
        for name in sorted(set(others).difference(known), key=str):
            hint = nearest(str(name), known, " The nearest is {!r}.")
            raise KeyError(f"The model has no value called {name!r}.{hint}")
        values = others and values_at(model, others, self.ts, self.ys, self._args)
        found = self.ys | dict(zip(others, values, strict=True))
        return [found[name] for name in names]

    def _state(self, name: Any) -> Array:
        if isinstance(self.ys, Mapping) and name in self.ys:
            return self.ys[name]
        entries = entries_named(self._names.layout, name, self._names.labels)
        leaves = [x.reshape(*self.ts.shape, -1) for x in jtu.tree_leaves(self.ys)]
        return jnp.concatenate(leaves, axis=-1)[..., entries]

    def explain(self) -> str:
        """Why it failed, where and when, and what to do. It is empty for a success."""
        if isinstance(self._failure.reason, jax.core.Tracer):
            raise ValueError(
                "`explain` needs numbers. Return the simulation from `jit` or `vmap`, "
                "and call it on that."
            )
        return self._names.explain(self._failure)

    def _table(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        model = self._names.model
        names = names or (varying_names(model) if model else self._names.states)
        if len(names) == 1 and not isinstance(names[0], str | int):
            names = list(names[0])
        table = {}
        for name, column in zip(names, self._columns(names), strict=True):
            for index in np.ndindex(column.shape[self.ts.ndim :]):
                label = f"{name}{list(index) if index else ''}"
                table[label] = np.asarray(column)[(..., *index)]
        return table

    def to_dataframe(self, *names: str) -> Any:
        """A pandas data frame, with a row for each time and each member of a batch.

        Its columns are the `names`, or by default the states and all else that varies.
        """
        pandas, ts = _optional("pandas", "frame"), np.asarray(self.ts)
        index = pandas.Index(ts.ravel(), name="time")
        if ts.ndim > 1:
            members = np.repeat(np.arange(ts.size // ts.shape[-1]), ts.shape[-1])
            index = pandas.MultiIndex.from_arrays(
                [members, index], names=["member", "time"]
            )
        columns = {name: x.ravel() for name, x in self._table(names).items()}
        return pandas.DataFrame(columns, index)

    def plot(self, *names: str, ax: Any = None) -> Any:
        """Draws the `names`, or by default the states, and gives Matplotlib's axes."""
        ax = ax or _optional("matplotlib.pyplot", "plot").subplots()[1]
        rows = lambda x: np.reshape(x, (-1, self.ts.shape[-1])).T
        table = self._table(names or [x for x in self._names.states if x != "(time)"])
        for name, values in table.items():
            [first] = ax.plot(rows(self.ts)[:, 0], rows(values)[:, 0], label=name)
            ax.plot(rows(self.ts)[:, 1:], rows(values)[:, 1:], color=first.get_color())
        ax.set_xlabel("time")
        if 0 < len(table) <= _MAX_IN_LEGEND:
            ax.legend()
        return ax


def raising(simulation: Simulation) -> Simulation:
    """Raises now if it can be seen to have failed, and otherwise when it is run."""
    if isinstance(simulation._failure.reason, jax.core.Tracer):
        return _raising_when_run(simulation)
    if np.asarray(simulation._failure.reason).any():
        raise eqx.EquinoxRuntimeError(simulation.explain())
    return simulation


@eqx.filter_jit
def _raising_when_run(simulation: Simulation) -> Simulation:
    names, failure = simulation._names, lax.stop_gradient(simulation._failure)

    def complain(failure: Failure) -> Any:
        raise eqx.EquinoxRuntimeError(names.explain(failure))

    passed = jnp.zeros_like(failure.failed)
    fail = lambda: jax.pure_callback(
        complain, passed, failure, vmap_method="broadcast_all"
    )
    failed = lax.cond(unvmap_any(failure.failed), fail, lambda: passed)
    # JAX drops a check whose result is not used, so every value and gradient uses it.
    tied = lambda x: jnp.where(failed, jnp.zeros_like(x), x)
    return jtu.tree_map(tied, simulation)
