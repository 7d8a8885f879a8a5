"""Traces a program again, so that a rule can put other operations in place of one."""

import dataclasses
import enum
import functools as ft
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from .interpreter import Interpreter, bind, scan_operands
from .operations import CALLS, name_of
from .primitives import MOVES, SUMS
from .tracing import Traced, trace, variables

_POLYNOMIAL = (SUMS | set(MOVES)) | set(
    """convert_element_type cumsum dot_general mul reduce_sum scatter scatter-add
    scatter-sub square""".split()
)


class Source(enum.Flag):
    """What an array as a whole depends on."""

    NONE = 0
    TIME = enum.auto()
    STATE = enum.auto()
    # The state enters other than by sums and products, so the array may be infinite.
    UNBOUNDED = enum.auto()
    # Only `Locker` follows these: the array may be negative, and may be other than 0.
    SIGNED = enum.auto()
    NONZERO = enum.auto()


VARYING = Source.TIME | Source.STATE


class Tagged(NamedTuple):
    array: Any
    source: Source = Source.NONE


def sources(values: Sequence[Tagged]) -> Source:
    return ft.reduce(operator.or_, (x.source for x in values), Source.NONE)


def arrays(values: Sequence[Tagged]) -> list[Any]:
    return [x.array for x in values]


def tag(new: Sequence[Any], like: Sequence[Tagged]) -> list[Tagged]:
    return [Tagged(array, x.source) for array, x in zip(new, like, strict=True)]


def tag_inputs(inputs: Sequence[Any], constants: int) -> list[Tagged]:
    """For a program that takes this many constants, then the time, then states."""
    t, *states = inputs[constants:]
    varying = [Tagged(t, Source.TIME), *(Tagged(y, Source.STATE) for y in states)]
    return [*map(Tagged, inputs[:constants]), *varying]


class Rewriter(Interpreter[Tagged]):
    """With no rule of a subclass, it gives the same function with its calls inlined."""

    def constant(self, array: Any) -> Tagged:
        return Tagged(array)

    def default(self, eqn: Any, inputs: list[Tagged]) -> list[Tagged]:
        source = self.source(eqn, inputs)
        return [Tagged(x, source) for x in bind(eqn, arrays(inputs))]

    def source(self, eqn: Any, inputs: list[Tagged]) -> Source:
        name, source = name_of(eqn), sources(inputs)
        polynomial = (
            name in _POLYNOMIAL
            or (name == "integer_pow" and eqn.params["y"] >= 0)
            or (name == "div" and Source.STATE not in inputs[1].source)
            or (name == "select_n" and Source.STATE not in inputs[0].source)
        )
        unbounded = Source.STATE in source and not polynomial
        return source | Source.UNBOUNDED if unbounded else source

    def branch(self, eqn: Any, inputs: list[Tagged]) -> list[Tagged]:
        index, *operands = inputs
        found = [index]

        def run(program: Any) -> list[Any]:
            outputs = self.run(program, operands)
            found.extend(outputs)
            return arrays(outputs)

        branches = [ft.partial(run, program) for program in eqn.params["branches"]]
        return [Tagged(x, sources(found)) for x in lax.switch(index.array, branches)]

    def loop(self, eqn: Any, inputs: list[Tagged]) -> list[Tagged]:
        body = lambda inputs, _: (self.run(eqn.params["jaxpr"], inputs), None)
        return rescan(eqn, inputs, body)[0]

    rules = dict.fromkeys(CALLS, Interpreter.enter) | {"cond": branch, "scan": loop}


def scan_inputs(eqn: Any, inputs: list[Tagged]) -> list[Tagged]:
    """The inputs of a `scan`, where the carry may have picked up any of the others."""
    constants, carry, rows = (inputs[part] for part in scan_operands(eqn))
    source = sources(inputs)
    source |= Source.UNBOUNDED if Source.STATE in source else Source.NONE
    return [*constants, *(Tagged(x.array, source) for x in carry), *rows]


def rescan(
    eqn: Any, inputs: list[Tagged], body: Callable, extra: Any = None
) -> tuple[list[Tagged], Any]:
    """A `scan` whose `body` also takes a row of `extra`, and gives a row of its own."""
    inputs = scan_inputs(eqn, inputs)
    constants, carry, rows = (inputs[part] for part in scan_operands(eqn))
    found = list(carry)

    def iterate(now: list[Any], row: tuple) -> tuple[list[Any], tuple]:
        outputs, aside = body(
            [*constants, *tag(now, carry), *tag(row[0], rows)], row[1]
        )
        found.extend(outputs)
        return arrays(outputs[: len(carry)]), (arrays(outputs[len(carry) :]), aside)

    options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
    last, (stacked, aside) = lax.scan(
        iterate, arrays(carry), (arrays(rows), extra), **options
    )
    return [Tagged(x, sources(found)) for x in [*last, *stacked]], aside


@dataclasses.dataclass(frozen=True, eq=False)
class Rewritten:
    """A new program. It takes any constants of its own before those of the original."""

    program: Traced

    def of(self, constants: Sequence[Any]) -> Traced:
        return Traced(self.program.jaxpr, (*self.program.constants, *constants))


def retrace(function: Callable[..., Any], avals: Sequence[Any]) -> Rewritten:
    return Rewritten(trace(function, *avals))


def is_float(aval: Any) -> bool:
    return jnp.issubdtype(getattr(aval, "dtype", int), jnp.floating)


def pruned(rewritten: Rewritten, effects: bool = False) -> Rewritten:
    """Without the work that the result does not need, unless it has `effects`."""
    jaxpr = rewritten.program.jaxpr
    needed, eqns = set(variables(jaxpr.outvars)), []
    for eqn in reversed(jaxpr.eqns):
        if needed.intersection(eqn.outvars) or (effects and eqn.effects):
            eqns.append(eqn)
            needed.update(variables(eqn.invars))
    program = Traced(jaxpr.replace(eqns=eqns[::-1]), rewritten.program.constants)
    return Rewritten(program)
