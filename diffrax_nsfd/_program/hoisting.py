"""Takes out of a field the work that depends on its parameters alone.

XLA does so for a loop's values, but not for its derivatives. In reverse mode each
`rates[i]` costs as much as all the rates together, at every call.
"""

import functools as ft
from collections.abc import Callable
from itertools import chain, islice
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .tables import evaluate_all
from .tracing import CACHED_PROGRAMS, Traced, trace, variables


class Hoisted(eqx.Module):
    """A function whose work on its constants alone is done."""

    body: Any = eqx.field(static=True)
    groups: tuple[int, ...] = eqx.field(static=True)  # How many are packed in each.
    packed: tuple[Array, ...]

    @classmethod
    def of(cls, f: Traced, broadcasts: bool) -> "Hoisted":
        prelude, body, groups = _split(f.jaxpr, len(f.constants), broadcasts)
        values = iter(evaluate_all(Traced(prelude, f.constants)))
        # A loop sums one vector of derivatives faster than as many scalars.
        pack = lambda xs: lax.optimization_barrier(jnp.stack(xs)) if xs[1:] else xs[0]
        return cls(body, groups, tuple(pack([*islice(values, n)]) for n in groups))

    def __call__(self, *inputs: Array, busy: bool = False) -> list[Array]:
        pairs = zip(self.packed, self.groups, strict=True)
        parts = [jnp.unstack(x) if count > 1 else [x] for x, count in pairs]
        return evaluate_all(Traced(self.body, tuple(chain(*parts))), *inputs, busy=busy)


def hoist(f: Traced) -> Callable[..., Array]:
    """The same field, for the stages of a step."""
    # A broadcast is cheaper to repeat than to store.
    hoisted = Hoisted.of(f, broadcasts=False)
    return lambda *inputs: hoisted(*inputs, busy=True)[0]


class Closure(eqx.Module):
    """A function from arrays to a PyTree. What it needs of its closure is in leaves."""

    hoisted: Hoisted
    result: Any = eqx.field(static=True)  # Its structure, and its other leaves.

    def __init__(self, function: Callable[..., Any], *like: Array):
        results = []

        def arrays(*inputs: Array) -> list[Array]:
            leaves, structure = jax.tree.flatten(function(*inputs))
            found, others = eqx.partition(leaves, eqx.is_array)
            results.append((structure, tuple(others)))
            return jax.tree.leaves(found)

        self.hoisted = Hoisted.of(trace(arrays, *like), broadcasts=True)
        [self.result] = results

    def __call__(self, *inputs: Array) -> Any:
        (structure, others), arrays = self.result, iter(self.hoisted(*inputs))
        return structure.unflatten(next(arrays) if x is None else x for x in others)


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _split(jaxpr: Any, count: int, broadcasts: bool) -> tuple[Any, Any, tuple]:
    """The work on the constants, the rest, and the groups that pass between them.

    The scalars in a group come from the same constants, so that all have a derivative
    or none has.
    """
    constants, inputs = jaxpr.invars[:count], jaxpr.invars[count:]
    size = lambda atoms: sum(getattr(v.aval, "size", 0) for v in atoms)
    sources, early, late = {v: frozenset([v]) for v in constants}, [], []
    for eqn in jaxpr.eqns:
        operands = variables(eqn.invars)
        fixed = all(v in sources for v in operands) and not eqn.effects
        if fixed and (broadcasts or 0 < size(eqn.outvars) <= size(operands)):
            early.append(eqn)
            found = frozenset().union(*(sources[v] for v in operands))
            sources.update(dict.fromkeys(eqn.outvars, found))
        else:
            late.append(eqn)

    reads = variables([*(v for eqn in late for v in eqn.invars), *jaxpr.outvars])
    reads = dict.fromkeys(v for v in reads if v in sources)
    # The parts of an array are passed as that one array, and split again. Thousands of
    # arrays in a loop would take minutes to compile.
    for eqn in reversed(early):
        if eqn.primitive.name == "split" and any(v in reads for v in eqn.outvars):
            late.insert(0, eqn)
            reads = {v: None for v in [*reads, *eqn.invars] if v not in eqn.outvars}

    groups: dict[Any, list] = {}
    for v in reads:
        scalar = v.aval.shape == () and jnp.issubdtype(v.aval.dtype, jnp.floating)
        key = (sources[v], v.aval.dtype) if scalar else v
        groups.setdefault(key, []).append(v)
    results = list(chain(*groups.values()))
    return (
        jaxpr.replace(invars=constants, eqns=early, outvars=results),
        jaxpr.replace(invars=[*results, *inputs], eqns=late),
        tuple(map(len, groups.values())),
    )
