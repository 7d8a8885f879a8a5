"""Splits a field into production and destruction, to find the states that cannot grow.

Suppose that a state's rate is `P - D`, with both non-negative, that `D` vanishes with
the state, and that the state does not feed its own `P`, even through others. Then it
can rise only by inflow, and an error in it dies out.

This takes the states, and the constants that are not known yet, to be non-negative.
An operation without a rule may have either sign, which costs steps but not correctness.
"""

import functools as ft
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .continuity import is_complex
from .interpreter import Interpreter
from .operations import CALLS, name_of
from .primitives import (
    MOVES,
    POINTWISE,
    SUMS,
    Dependence,
    fold,
    known,
    positions,
    propagate,
)
from .tracing import CACHED_PROGRAMS, Keyed

_NON_NEGATIVE = set("abs cosh eq exp exp2 ge gt le logistic lt ne square".split())
# These keep both the sign and the zeros of their first operand.
_ODD = set(
    """atan cbrt convert_element_type expm1 integer_pow log1p pow sign sinh sqrt
    stop_gradient tanh""".split()
)
# An array with more entries than this is not worth the time to examine.
_MAX_ENTRIES = 200_000
# Up to this many flags, NumPy is done before SciPy has built a sparse array.
_MAX_DENSE = 2**16


def _flags(matrix: Any) -> Any:
    """Where `matrix` is not zero. `+` and `*` then mean "or" and "and"."""
    flags: Any = sp.csr_array(matrix) != 0
    return flags.toarray() if math.prod(flags.shape) <= _MAX_DENSE else flags


def _no_flags(rows: int, columns: int) -> Any:
    small = rows * columns <= _MAX_DENSE
    return (np.zeros if small else sp.csr_array)((rows, columns), dtype=bool)


def _rows(flags: Any, keep: np.ndarray) -> Any:
    kept = flags * keep[:, None]
    return sp.csr_array(kept) if sp.issparse(kept) else kept


class _Part(NamedTuple):
    """A non-negative array, with a row for each entry and a column for each state."""

    present: np.ndarray  # False where it is always zero.
    links: Any  # The states that it may depend on.
    factors: Any  # Those that it surely vanishes with.

    def where(self, keep: np.ndarray) -> "_Part":
        keep = keep & self.present
        return _Part(keep, _rows(self.links, keep), _rows(self.factors, keep))

    def times(self, other: "_Part") -> "_Part":
        links, factors = self.links + other.links, self.factors + other.factors
        return _Part(self.present, links, factors).where(other.present)

    def plus(self, other: "_Part") -> "_Part":
        factors = (
            self.factors * other.factors
            + _rows(self.factors, ~other.present)
            + _rows(other.factors, ~self.present)
        )
        return _Part(self.present | other.present, self.links + other.links, factors)


class _Difference(NamedTuple):
    plus: _Part
    minus: _Part


def _sums(routes: Any, parts: Sequence[_Part]) -> _Part:
    """Row `i` of `routes` says which of the stacked entries add up to entry `i`."""
    routes = sp.csr_array(routes, dtype=float)
    terms = routes @ np.concatenate([part.present for part in parts])
    links = routes @ _stack([part.links for part in parts])
    factors = sp.csr_array(routes @ _stack([part.factors for part in parts]))
    factors.data = factors.data == np.repeat(terms, np.diff(factors.indptr))
    return _Part(terms > 0, _flags(links), _flags(factors))


def _stack(flags: Sequence[Any]) -> Any:
    if any(map(sp.issparse, flags)):
        return sp.vstack(list(map(sp.csr_array, flags)))
    return sp.csr_array(np.vstack(flags))


def _add(parts: Sequence[_Part]) -> _Part:
    return ft.reduce(_Part.plus, parts)


class _TooLarge(Exception):
    pass


class _Reader(Interpreter[Any]):
    """A value is a `_Difference`, or a function that gives an array which is known."""

    rules = dict.fromkeys([*CALLS, "custom_jvp_call"], Interpreter.enter)

    def __init__(self, states: int):
        self.states = states

    def constant(self, array: Any) -> Any:
        return known(array) or self.uniform(True, True, np.size(array))

    def uniform(self, plus: Any, minus: Any, size: int) -> _Difference:
        """An array that does not depend on the state, and may have these signs."""
        if size > _MAX_ENTRIES:
            raise _TooLarge
        none = _no_flags(size, self.states)
        part = lambda flags: _Part(np.broadcast_to(np.ravel(flags), size), none, none)
        return _Difference(part(plus), part(minus))

    def split(self, value: Any, var: Any) -> _Difference:
        if not callable(value):
            return value
        array = np.asarray(value())
        return self.uniform(array > 0, array < 0, var.aval.size)

    def default(self, eqn: Any, inputs: list[Any]) -> Sequence[Any]:
        name = name_of(eqn)
        if all(map(callable, inputs)) and None not in (folded := fold(eqn, inputs)):
            return folded
        if any(is_complex(v.aval) for v in (*eqn.invars, *eqn.outvars)):
            return self._opaque(eqn, inputs)
        if name in SUMS or name in POINTWISE:
            return [self._pointwise(eqn, inputs)]
        return self._linear(eqn, inputs) or self._opaque(eqn, inputs)

    def _opaque(self, eqn: Any, inputs: list[Any]) -> list[_Difference]:
        """Outputs of either sign, that depend on all the inputs."""
        links = [part.links for x in inputs if not callable(x) for part in x]
        row = _stack([_no_flags(1, self.states), *links]).sum(axis=0) > 0
        outputs = []
        for size in (getattr(var.aval, "size", 0) for var in eqn.outvars):
            if size * row.sum() > _MAX_ENTRIES:
                raise _TooLarge
            spread = _flags(sp.csr_array(row[None])[np.zeros(size, int)])
            part = self.uniform(True, True, size).plus._replace(links=spread)
            outputs.append(_Difference(part, part))
        return outputs

    def _linear(self, eqn: Any, inputs: list[Any]) -> list[_Difference] | None:
        """Moves and sums, and products with a matrix that is known."""
        name, count = name_of(eqn), len(inputs)
        if name in MOVES or name == "reduce_sum":
            data = list(range(MOVES.get(name) or count))
        elif name in ("scatter", "scatter-add"):
            data = [0, 2]
        elif name == "dot_general":
            data = [int(callable(inputs[0]))]
        else:
            return None
        if not all(callable(inputs[i]) for i in range(count) if i not in data):
            return None
        plus, minus = zip(
            *(self.split(inputs[i], eqn.invars[i]) for i in data), strict=True
        )

        def routes(sign: int) -> list[Any]:
            """Runs the operation on a link to each entry, to see where it goes."""
            sizes = [len(part.present) for part in plus]
            identity = sp.csr_array(sp.eye_array(sum(sizes), dtype=bool))
            operands = list(inputs)
            if name == "dot_general":
                operands[1 - data[0]] = lambda: sign * inputs[1 - data[0]]() > 0
            for i, end, size in zip(data, np.cumsum(sizes), sizes, strict=True):
                links = sp.csr_array(identity[end - size : end])
                operands[i] = Dependence(links, np.zeros(size, np.int8))
            outputs: Any = propagate(eqn, operands)
            return [output.links for output in outputs]

        if name != "dot_general":
            found = routes(1)
            # An index that is out of range gives a value that comes from no entry.
            if eqn.params.get("fill_value") and not np.diff(found[0].indptr).all():
                return None
            return [_Difference(_sums(r, plus), _sums(r, minus)) for r in found]
        both = sp.hstack([*routes(1), *routes(-1)])
        return [_Difference(_sums(both, plus + minus), _sums(both, minus + plus))]

    def _pointwise(self, eqn: Any, inputs: list[Any]) -> _Difference:
        name, out = name_of(eqn), eqn.outvars[0].aval

        def broadcast(value: Any, var: Any) -> _Difference:
            x = self.split(value, var)
            if var.aval.shape == out.shape:
                return x
            rows = np.broadcast_to(positions(var.aval.shape), out.shape).ravel()
            routes = sp.csr_array(sp.eye_array(var.aval.size))[rows]
            return _Difference(*(_sums(routes, [part]) for part in x))

        xs = list(map(broadcast, inputs, eqn.invars))
        a, b = xs[0], xs[-1]
        if name in ("neg", "sub"):
            xs[-1] = _Difference(b.minus, b.plus)
        if name in SUMS:
            return _Difference(*map(_add, zip(*xs, strict=True)))
        one = self.uniform(True, False, out.size).plus
        # A positive factor that depends on the same states as `xs`, but is not known to
        # vanish with any of them.
        loose = lambda xs: _add([one, *(part for x in xs for part in x)])
        signed = lambda x, part: _Difference(*(part.where(p.present) for p in x))
        if name in ("mul", "div"):
            b = b if name == "mul" else signed(b, loose([b]))
            same = [a.plus.times(b.plus), a.minus.times(b.minus)]
            opposite = [a.plus.times(b.minus), a.minus.times(b.plus)]
            return _Difference(_add(same), _add(opposite))
        if name == "select_n":
            cases = map(_add, zip(*xs[1:], strict=True))
            return _Difference(*(part.times(loose([a])) for part in cases))
        nowhere = np.zeros(out.size, bool)
        if name in _NON_NEGATIVE or out.dtype == bool:
            return _Difference(loose(xs), one.where(nowhere))
        if name not in _ODD:
            return _Difference(loose(xs), loose(xs))
        # A power vanishes with its base only if the exponent is surely positive.
        vanishes = np.full(out.size, eqn.params.get("y", 1) > 0)
        if name == "pow":
            vanishes = b.plus.present & ~b.minus.present
        size = _add([_add(a).times(loose(xs)), loose(xs).where(~vanishes)])
        return _Difference(
            size.where(a.plus.present | ~vanishes | (name in ("pow", "integer_pow"))),
            size.where(a.minus.present),
        )


class Production(NamedTuple):
    """How the states of a field of `(t, y)` feed each other."""

    cyclic: np.ndarray  # For each state, whether the argument above fails.
    # Entry (i, j) says whether state j may raise state i even while that, and the
    # others on its cycle, are empty.
    seeding: sp.csr_array


def _read(jaxpr: Any, constants: Keyed, present: np.ndarray) -> _Difference:
    """The rates while only the `present` states are other than zero."""
    size = len(present)
    reader, identity = _Reader(size), _flags(sp.eye_array(size))
    inputs = [
        known(value) or reader.uniform(True, False, var.aval.size)
        for value, var in zip(constants.value, jaxpr.invars, strict=False)
    ]
    states = _Part(np.ones(size, bool), identity, identity).where(present)
    state = reader.uniform(False, False, size)._replace(plus=states)
    with jax.ensure_compile_time_eval():
        [f] = reader.run(jaxpr, [*inputs, reader.uniform(True, True, 1), state])
        return reader.split(f, jaxpr.outvars[0])


def _unless_vanishing(part: _Part) -> sp.csr_array:
    """The links of each rate, unless this part of it vanishes with its own state."""
    return sp.csr_array(part.where(~(part.factors.diagonal() > 0)).links)


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def read_production(jaxpr: Any, constants: Keyed, size: int) -> Production | None:
    """`None` if the field is too large to examine."""
    try:
        rates = _read(jaxpr, constants, np.ones(size, bool))
        # Where destruction can cancel production, what is left may be the state's own.
        feeds: Any = sp.csr_array(rates.plus.links) + _unless_vanishing(rates.minus)
        feeds.eliminate_zeros()
        _, component = connected_components(feeds, connection="strong")
        shared = np.bincount(component)[component] > 1
        seeding = sp.csr_array(sum(map(_unless_vanishing, rates)))
        if shared.any() and seeding[shared][:, ~shared].count_nonzero():
            # Emptying all the cycles at once would hide what one feeds to another.
            rows, columns = seeding.nonzero()
            across = shared[columns] & (component[rows] != component[columns])
            kept = ~shared | np.isin(component, component[rows[across]])
            emptied = _read(jaxpr, constants, ~shared)
            seeding = _rows(seeding, kept) + sum(map(_unless_vanishing, emptied))
    except _TooLarge:
        return None
    return Production(shared | (feeds.diagonal() > 0), sp.csr_array(seeding))
