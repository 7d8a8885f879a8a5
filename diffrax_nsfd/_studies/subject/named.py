"""What the results of `simulate` and `steady_state` share: names, and failures.

Were they all worked out with the solve, one that is NaN would spoil every gradient.
"""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import jax.tree_util as jtu
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..._core.failures import Failure, Vocabulary
from ..._core.layout import Layout
from ..._core.private import standard_promotion, unvmap_any
from ..._loop.events.system import System, entries_named
from ..._problem.problem import kinetics_of, unwrap
from ..._readers.formulas.errors import nearest
from ..._readers.formulas.expression import Input, Varies, parts
from ..._readers.networks.inputs import overrides
from ..._readers.networks.network import ReactionNetwork
from ..._readers.networks.parser import Definition
from ..._readers.networks.system import ReactionSystem
from ..._readers.sbml.model import SBMLModel
from .models import Subject


def all_names(model: ReactionNetwork | SBMLModel) -> list[str]:
    """Without those that reading the model made up."""
    names = model._system.definitions
    return [x for x in names if all(map(str.isidentifier, x.split(".")))]


def _inputs(system: ReactionSystem, name: str) -> list[Input]:
    formulas = map(system.definitions.get, system.definitions.used_by([name]))
    return [x for formula in formulas for x in parts(formula) if isinstance(x, Input)]  # pyright: ignore


def varying_names(model: ReactionNetwork | SBMLModel) -> list[str]:
    """The states, and then the other quantities that change, as they are written."""
    if isinstance(model, ReactionNetwork):
        defined = [x.name for x in model._statements if isinstance(x, Definition)]
        return [*model.species, *defined]
    translation, settings = model._translation, model._translation.settings.values()
    changes = lambda x: x.varies != Varies.NEVER or x.key in settings
    names = [
        x for x in translation.values if any(map(changes, _inputs(model._system, x)))
    ]
    return sorted(names, key=lambda name: name not in model._system.index)


@eqx.filter_jit
@standard_promotion()
def values_at(
    model: ReactionNetwork | SBMLModel,
    names: Sequence[str],
    ts: Array,
    ys: Mapping[str, Array],
    args: Mapping[str, Any],
) -> list[Array]:
    """Each of `args` is one number for each member of a batch, or one for each time."""
    system = model._system
    program = system.program(names, frozenset())
    defaults = overrides(system, args)
    defaults |= model.args if isinstance(model, SBMLModel) else {}
    spread = lambda x: jnp.broadcast_to(
        x if x.ndim == ts.ndim else x[..., None], ts.shape
    )
    given = {key: spread(args[key]) for key in program.parameters if key in args}
    flat = jnp.stack([ys[name] for name in system.states], axis=-1)
    reached = ~jnp.isinf(flat[..., :1])
    # The infinite states of a member that failed must not reach a shared gradient.
    flat = jnp.where(reached, flat, 1)
    given = {key: jnp.where(reached[..., 0], x, 1) for key, x in given.items()}
    evaluate = lambda t, y, x: jnp.asarray(program.bind(defaults | x, y.dtype)(t, y))
    for _ in ts.shape:
        evaluate = jax.vmap(evaluate)
    values = jnp.where(reached, evaluate(ts, flat, given), jnp.inf)
    return list(jnp.unstack(values, axis=-1))


# A message about a batch covers this many of the members that failed.
_MAX_EXPLAINED = 3


@dataclasses.dataclass(frozen=True)
class Names:
    """All that turns positions into names."""

    model: ReactionNetwork | SBMLModel | None
    layout: Layout
    labels: tuple[str, ...]  # See `entries_named`.
    rates: tuple[str, ...]
    work: str  # What is said to have failed.
    max_steps: int
    max_events: int
    listed_events: int  # How many the user gave. The model's own come after them.

    @classmethod
    def of(
        cls,
        subject: Subject,
        system: System,
        t: Array,
        z: Array,
        work: str,
        max_steps: int,
        max_events: int = 0,
        listed_events: int = 0,
    ) -> "Names":
        networks = filter(None, map(kinetics_of, unwrap(system.term)[0]))
        args = system.arguments(z)
        rates = tuple(x for k in networks for x in k.rate_constants(t, args)[0])
        names = subject.written, system.layout, subject.labels, rates
        return cls(*names, work, max_steps, max_events, listed_events)

    @property
    def states(self) -> list[str]:
        return list(self.labels) or self.layout.names()

    def explain(self, failure: Failure) -> str:
        own = self.model.events if isinstance(self.model, SBMLModel) else ()
        events = [f"`events[{i}]`" for i in range(self.listed_events)]
        events += [f"the event {name!r}" for name in own]
        limits = dict(max_steps=self.max_steps, max_events=self.max_events)
        coarse = self.layout.eps > float(np.finfo(float).eps)
        words = Vocabulary(self.work, self.states, self.rates, events, limits, coarse)
        failure = jtu.tree_map(np.asarray, lax.stop_gradient(failure))
        members = [tuple(x) for x in np.argwhere(failure.failed).tolist()]
        lines = [
            f"Member {list(i)} of the batch: " * bool(i)
            + words.explain(Failure(*(x[i] for x in failure)))
            for i in members[:_MAX_EXPLAINED]
        ]
        more = [f"{len(members)} members failed in all."] * (len(members) > len(lines))
        return "\n".join(lines + more)


class AbstractNamed(eqx.Module):
    _failure: eqx.AbstractVar[Failure]
    _args: eqx.AbstractVar[dict[str, Array]]
    _names: eqx.AbstractVar[Names]

    @property
    @abc.abstractmethod
    def _solution(self) -> tuple[Array, PyTree]:
        """Times of any shape, and the state at each."""

    def __getitem__(self, name: str | int) -> Array:
        return self._columns([name])[0]

    def __contains__(self, name: Any) -> bool:
        if (model := self._names.model) is not None:
            return name in all_names(model)
        try:
            self._state(name)
        except KeyError:
            return False
        return True

    def __iter__(self) -> NoReturn:
        # Without this, Python would ask for the values called 0, 1 and so on.
        raise TypeError("A result is read by name. Its states are in `.ys`, or `.y`.")

    def _columns(self, names: Sequence[Any]) -> list[Array]:
        ts, ys = self._solution
        if (model := self._names.model) is None:
            return list(map(self._state, names))
        # A state that is stored as an amount may be read as a concentration.
        as_stored = lambda x: x in ys and model._system.reads_as_stored(x)
        others = tuple(x for x in names if not as_stored(x))
        known = all_names(model) if others else []
        for name in sorted(set(others).difference(known), key=str):
            hint = nearest(str(name), known, " The nearest is {!r}.")
            hint = hint or f" Ask for one such as {next(iter(ys))!r}."
            hint += " The times are in `.ts`." * (name in ("t", "time"))
            raise KeyError(f"The model has no value called {name!r}.{hint}")
        values = others and values_at(model, others, ts, ys, self._args)
        found = ys | dict(zip(others, values, strict=True))
        return [found[name] for name in names]

    def _state(self, name: Any) -> Array:
        ts, ys = self._solution
        if isinstance(ys, Mapping) and name in ys:
            return ys[name]
        entries = entries_named(self._names.layout, name, self._names.labels)
        leaves = [x.reshape(*ts.shape, -1) for x in jtu.tree_leaves(ys)]
        return jnp.concatenate(leaves, axis=-1)[..., entries]

    def explain(self) -> str:
        """Why it failed, where and when, and what to do. It is empty for a success."""
        if isinstance(self._failure.reason, jax.core.Tracer):
            raise ValueError(
                "`explain` needs numbers. Return the result from `jit` or `vmap`, "
                "and call it on that."
            )
        return self._names.explain(self._failure)


_Named = TypeVar("_Named", bound=AbstractNamed)


def raising(outcome: _Named) -> _Named:
    """Raises now if it can be seen to have failed, and otherwise when it is run."""
    if isinstance(outcome._failure.reason, jax.core.Tracer):
        return _raising_when_run(outcome)
    if np.asarray(outcome._failure.reason).any():
        raise eqx.EquinoxRuntimeError(outcome.explain())
    return outcome


@eqx.filter_jit
def _raising_when_run(outcome: _Named) -> _Named:
    names, failure = outcome._names, lax.stop_gradient(outcome._failure)

    def complain(failure: Failure) -> Any:
        raise eqx.EquinoxRuntimeError(names.explain(failure))

    passed = jnp.zeros_like(failure.failed)
    fail = lambda: jax.pure_callback(
        complain, passed, failure, vmap_method="broadcast_all"
    )
    failed = lax.cond(unvmap_any(failure.failed), fail, lambda: passed)
    # JAX drops a check whose result is not used, so every value and gradient uses it.
    tied = lambda x: jnp.where(failed, jnp.zeros_like(x), x)
    return jtu.tree_map(tied, outcome)
