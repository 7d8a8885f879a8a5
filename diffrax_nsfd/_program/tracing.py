"""Traces a function afresh each time, and still shares the work that follows.

Caching on the function itself would miss a change to a value that it closes over. So
it is always traced, and equal programs are replaced by one object, on which the caches
of `jit` and of the analysis then hit.
"""

import dataclasses
import functools as ft
import hashlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array

from .operations import PROGRAMS

# Enough for the fields, splits and adjoints of several models that are used in turn.
CACHED_PROGRAMS = 128


@dataclasses.dataclass(frozen=True)
class Keyed:
    """A value that is hashed and compared by its key."""

    key: Hashable
    value: Any = dataclasses.field(compare=False)


def fingerprint(x: Any) -> Hashable:
    """Equal only for values, or programs, that are interchangeable."""
    if isinstance(x, PROGRAMS):
        program = _program_fingerprint(getattr(x, "jaxpr", x))
        return program, fingerprint(getattr(x, "consts", ()))
    if type(x) in (tuple, list):
        return tuple(map(fingerprint, x))
    if eqx.is_array_like(x) and not isinstance(x, jax.core.Tracer):
        if not jnp.issubdtype(getattr(x, "dtype", float), jax.dtypes.prng_key):
            array = np.asarray(x)
            return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
    try:
        return hash(x), x
    except TypeError:
        return Keyed(id(x), x)


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _program_fingerprint(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def atom(v: Any) -> Hashable:
        if isinstance(v, Literal):
            return v.aval, fingerprint(v.val)
        return v.aval, numbers.setdefault(v, len(numbers))

    atoms = lambda variables: tuple(map(atom, variables))
    equation = lambda eqn: (
        eqn.primitive,
        atoms([*eqn.invars, *eqn.outvars]),
        fingerprint(list(eqn.params.items())),
    )
    inputs = atoms([*jaxpr.constvars, *jaxpr.invars])
    return inputs, tuple(map(equation, jaxpr.eqns)), atoms(jaxpr.outvars)


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _first_seen(program: Keyed) -> Any:
    return program.value


def variables(atoms: Iterable[Any]) -> list[Any]:
    """Those operands or results of an equation that are not literal values."""
    return [v for v in atoms if not isinstance(v, Literal)]


@ft.partial(jax.jit, static_argnums=0)
def _evaluate(jaxpr: Any, inputs: Sequence[Array]) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, (), *inputs)


class Traced(eqx.Module):
    """A function whose closed-over arrays are leaves, as custom derivatives need."""

    jaxpr: Any = eqx.field(static=True)  # It takes the constants, then the inputs.
    constants: tuple[Any, ...]

    @property
    def known_constants(self) -> Keyed:
        """With `None` for each that is being traced."""
        known = [None if isinstance(x, jax.core.Tracer) else x for x in self.constants]
        return Keyed(fingerprint(known), known)

    def __call__(self, *inputs: Array) -> Array:
        return self.all_results(*inputs)[0]

    def all_results(self, *inputs: Array) -> list[Array]:
        return _evaluate(self.jaxpr, (*self.constants, *inputs))


def trace(function: Callable[..., Any], *inputs: Any) -> Traced:
    """NumPy's arrays are written into the program, so they stay known behind a `jit`.

    That is not done to floats when a solver is stepped by hand. They may then be `args`
    that change at every step, and each new value would be compiled.
    """
    closed: Any = jax.make_jaxpr(function)(*inputs)
    jaxpr, by_hand = closed.jaxpr, all(map(_is_concrete, inputs))
    constants = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    literals = {
        # A copy, since the program is cached and the user may change the array.
        v: Literal(np.array(x, v.aval.dtype), v.aval)
        for v, x in constants.items()
        if isinstance(x, np.ndarray) and not (by_hand and x.dtype.kind == "f")
    }
    constants = {v: x for v, x in constants.items() if v not in literals}
    written = lambda atoms: [
        v if isinstance(v, Literal) else literals.get(v, v) for v in atoms
    ]
    jaxpr = jaxpr.replace(
        constvars=[],
        invars=[*constants, *jaxpr.invars],
        eqns=[eqn.replace(invars=written(eqn.invars)) for eqn in jaxpr.eqns],
        outvars=written(jaxpr.outvars),
    )
    shared = _first_seen(Keyed(fingerprint(jaxpr), jaxpr))
    return Traced(shared, tuple(constants.values()))


def _is_concrete(x: Any) -> bool:
    return isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
