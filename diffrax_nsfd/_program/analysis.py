"""Reads a vector field's degree, sparsity, feedback and use of time from its jaxpr.

The answers hold for all values of `args`. An operation without a rule counts as
nonlinear and dense, which can cost speed but never correctness.
"""

import dataclasses
import functools as ft
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .continuity import is_inexact
from .interpreter import Interpreter, scan_operands
from .operations import CALLBACKS, CALLS, equations, name_of
from .primitives import (
    EVERY_STATE,
    FIRST_STATE,
    HIGHER,
    SMOOTH,
    TIME,
    Dependence,
    Value,
    add,
    degree_of,
    fold,
    known,
    mark_variable_coefficients,
    pool,
    propagate,
    stack,
    varying,
)
from .sparsity import Sparsity, sparsity_of
from .tracing import CACHED_PROGRAMS, Keyed, Traced

# How a state can act on its own rate, directly or through others.
NO_FEEDBACK, CONSTANT_FEEDBACK, VARIABLE_FEEDBACK = range(3)
NO_FORWARD_MODE = {"custom_vjp_call", *CALLBACKS}


@dataclasses.dataclass(frozen=True)
class Structure:
    sparsity: Sparsity
    length: int  # How many operations the program has.
    quadratic: bool
    timed: bool
    # The first operation that was not a polynomial of degree two or less.
    culprit: str | None
    # The primitives that act on the state, apart from those behind a custom rule.
    operations: frozenset[str]
    # False if a `custom_vjp` acts on anything, such as a parameter.
    forward_differentiable: bool
    # False if time passes through a `custom_vjp` or a callback.
    differentiable_in_time: bool
    # A byte for each state, so that this stays hashable.
    feedback: bytes = dataclasses.field(repr=False)

    @property
    def smooth(self) -> bool:
        return self.quadratic or self.operations <= SMOOTH

    @property
    def has_jacobian(self) -> bool:
        return not self.operations & NO_FORWARD_MODE


def analyse(f: Traced, size: int) -> Structure:
    """For a field of `(t, y)` or a split of `(t, y, z)`, with `y` flat."""
    return _analyse(f.jaxpr, f.known_constants, size)


def _entries(size: int) -> Dependence:
    columns = sp.csr_array(sp.eye_array(FIRST_STATE + 2 * size, dtype=bool))
    return Dependence(sp.csr_array(columns[FIRST_STATE::2]), np.ones(size, np.int8))


def _run(jaxpr: Any, inputs: list[Value], size: int) -> tuple[Dependence, "_Reader"]:
    reader = _Reader()
    with jax.ensure_compile_time_eval():
        [out] = reader.run(jaxpr, inputs)
    if not isinstance(out, Dependence):
        out = _entries(size).take(np.full(jaxpr.outvars[0].aval.size, -1))
    return out, reader


def _read(jaxpr: Any, constants: Keyed, size: int) -> tuple[Dependence, "_Reader"]:
    column = sp.eye_array(1, FIRST_STATE + 2 * size, k=TIME, dtype=bool)
    time, state = Dependence(sp.csr_array(column), np.zeros(1, np.int8)), _entries(size)
    inputs = [*map(known, constants.value), time, state, state]
    return _run(jaxpr, inputs[: len(jaxpr.invars)], size)


def links_from(jaxpr: Any, position: int) -> Any:
    """Which entries of one input each entry of the result depends on. See `_links`."""
    size = jaxpr.invars[position].aval.size
    inputs: list[Value] = [None] * len(jaxpr.invars)
    inputs[position] = _entries(size)
    return _links(_run(jaxpr, inputs, size)[0])


def _links(out: Dependence) -> Any:
    """The states that each entry depends on, or `None` if that may be all."""
    if out.links[:, [EVERY_STATE]].count_nonzero():
        return None
    return out.links[:, FIRST_STATE::2] + out.links[:, FIRST_STATE + 1 :: 2]


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _analyse(jaxpr: Any, constants: Keyed, size: int) -> Structure:
    out, reader = _read(jaxpr, constants, size)
    links, feedback = _links(out), np.full(size, VARIABLE_FEEDBACK)
    if links is not None:
        feedback = _feedback(links, out.links[:, FIRST_STATE + 1 :: 2])
    names = [name_of(eqn) for eqn in equations(jaxpr)]
    return Structure(
        sparsity=sparsity_of(links, size),
        length=len(names),
        quadratic=bool(out.degree.max() < HIGHER),
        timed=bool(out.timed.any()),
        culprit=reader.culprit,
        operations=frozenset(reader.operations),
        forward_differentiable="custom_vjp_call" not in names,
        differentiable_in_time=not reader.opaque,
        feedback=feedback.astype(np.int8).tobytes(),
    )


def _feedback(links: Any, variable: Any) -> np.ndarray:
    """Feedback runs within the strongly connected components of the Jacobian."""
    count, component = connected_components(links, connection="strong")
    kinds = np.full(count, NO_FEEDBACK)
    for kind, pattern in ((CONSTANT_FEEDBACK, links), (VARIABLE_FEEDBACK, variable)):
        rows, columns = (component[index] for index in pattern.nonzero())
        kinds[rows[rows == columns]] = kind
    return kinds[component]


class _Reader(Interpreter[Value]):
    def __init__(self) -> None:
        self.culprit: str | None = None
        self.operations: set[str] = set()
        self.opaque = False

    def constant(self, array: Any) -> Value:
        return known(array)

    def apply(self, eqn: Any, inputs: list[Value]) -> Sequence[Value]:
        outputs = super().apply(eqn, inputs)
        if self.culprit is None and HIGHER in map(degree_of, outputs):
            self.culprit = name_of(eqn)
        return outputs

    def default(self, eqn: Any, inputs: list[Value]) -> Sequence[Value]:
        if not varying(inputs):
            return fold(eqn, inputs)
        return self._note(eqn, inputs, propagate(eqn, inputs))

    def _note(
        self, eqn: Any, inputs: list[Value], outputs: Sequence[Value]
    ) -> list[Value]:
        name = name_of(eqn)
        self.opaque |= name in NO_FORWARD_MODE
        if any(map(degree_of, inputs)):
            rounds = name == "convert_element_type" and not is_inexact(
                eqn.outvars[0].aval
            )
            self.operations.add("floor" if rounds else name)
        return [mark_variable_coefficients(eqn, inputs, x) for x in outputs]

    def _custom_derivative(self, eqn: Any, inputs: list[Value]) -> list[Value]:
        # Its rule replaces the derivatives of what is inside. The linear step needs
        # the true Jacobian, which the rule may not give.
        outputs = [
            x.nonpolynomial() if isinstance(x, Dependence) else x
            for x in _Reader().enter(eqn, inputs)
        ]
        return self._note(eqn, inputs, outputs)

    def _branch(self, eqn: Any, inputs: list[Value]) -> list[Value]:
        if not varying(inputs):
            return fold(eqn, inputs)
        branches = [self.run(branch, inputs[1:]) for branch in eqn.params["branches"]]
        outputs = []
        for var, *options in zip(eqn.outvars, *branches, strict=True):
            chooser = [
                x.pooled(var.aval.size).nonpolynomial() for x in varying(inputs[:1])
            ]
            parts = varying(options) + chooser
            outputs.append(add(parts) if parts else None)
        return self._note(eqn, inputs, outputs)

    def _loop(self, eqn: Any, inputs: list[Value]) -> list[Value]:
        """The highest degree in a `scan` is found by iterating to a fixed point."""
        if not varying(inputs):
            return fold(eqn, inputs)
        body, (_, carry, _) = eqn.params["jaxpr"], scan_operands(eqn)
        everything = stack(varying(inputs))
        degrees = list(map(degree_of, inputs))
        while True:
            values = [
                everything.pooled(aval.size).with_degree(np.full(aval.size, degree))
                for aval, degree in zip(body.in_avals, degrees, strict=True)
            ]
            outputs = list(map(degree_of, self.run(body, values)))
            grown = list(map(max, degrees[carry], outputs))
            if grown == degrees[carry]:
                return self._note(eqn, inputs, pool(eqn, inputs, max(outputs + grown)))
            degrees[carry] = grown

    rules = dict.fromkeys(CALLS, Interpreter.enter) | {
        "optimization_barrier": lambda self, eqn, inputs: inputs,
        "custom_jvp_call": _custom_derivative,
        "cond": _branch,
        "scan": _loop,
    }
