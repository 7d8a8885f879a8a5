"""What `simulate` gives."""

import importlib
from collections.abc import Sequence
from typing import Any

import diffrax as dfx
import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from ..._core.failures import Failure
from ..subject.named import AbstractNamed, Names, varying_names

# With more lines than this, a legend hides the plot.
_MAX_IN_LEGEND = 16


def _optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs the `{extra}` extra: run `pip install {package}`."
        ) from None


class Simulation(AbstractNamed):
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
    """`num_steps`, `num_accepted_steps`, `num_rejected_steps` and `num_events`.

    `num_divided_steps` counts the fixed steps that were held to h̄, or redone in parts.
    """
    event_ts: Array
    """The time of each event that occurred, in order, padded with infinity."""
    event_indices: Array
    """Which event each was, padded with -1. An SBML model's own come after `events`."""
    _failure: Failure
    _args: dict[str, Array]
    _names: Names = eqx.field(static=True)

    @property
    def _solution(self) -> tuple[Array, PyTree]:
        return self.ts, self.ys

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
