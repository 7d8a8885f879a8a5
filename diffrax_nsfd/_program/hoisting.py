"""Takes out of a field the work that depends on its parameters alone.

XLA does so for a loop's values, but not for its derivatives. In reverse mode each
`rates[i]` costs as much as all the rates together, at every call.
"""

import functools as ft
from collections.abc import Callable
from itertools import chain, islice
from typing import Any

import jax.core
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .tracing import CACHED_PROGRAMS, Traced, variables


def hoist(f: Traced) -> Callable[..., Array]:
    """The same function, with that work done now."""
    prelude, body, groups = _split(f.jaxpr, len(f.constants))
    values = iter(jax.core.eval_jaxpr(prelude, (), *f.constants))
    # A loop sums one vector of derivatives faster than as many scalars.
    packed = [
        lax.optimization_barrier(jnp.stack(list(islice(values, count))))
        if count > 1
        else next(values)
        for count in groups
    ]

    def call(*inputs: Array) -> Array:
        pairs = zip(packed, groups, strict=True)
        parts = [jnp.unstack(x) if count > 1 else [x] for x, count in pairs]
        return Traced(body, tuple(chain(*parts)))(*inputs)

    return call


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _split(jaxpr: Any, count: int) -> tuple[Any, Any, list[int]]:
    """The work on the constants, the rest, and the groups that pass between them.

    The scalars in a group come from the same constants, so that all have a derivative
    or none has.
    """
    constants, inputs = jaxpr.invars[:count], jaxpr.invars[count:]
    size = lambda atoms: sum(getattr(v.aval, "size", 0) for v in atoms)
    sources, early, late = {v: frozenset([v]) for v in constants}, [], []
    for eqn in jaxpr.eqns:
        operands = variables(eqn.invars)
        fixed = operands and all(v in sources for v in operands) and not eqn.effects
        # A broadcast is cheaper to repeat than to store.
        if fixed and size(eqn.outvars) <= size(operands):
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
        list(map(len, groups.values())),
    )
