"""Reads a vector field's degree, sparsity and use of time from its jaxpr.

The answers hold for all values of `args`. An operation without a rule counts as
nonlinear and dense, which can cost speed but never correctness.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import numpy as np
import scipy.sparse as sp
from jax.extend.core import Literal

from .dependence import (
    EVERY_STATE,
    FIRST_STATE,
    HIGHER,
    TIME,
    Dependence,
    add,
    stack,
)
from .primitives import Value, degree_of, fold, pool, propagate, varying
from .sparsity import Sparsity, sparsity_of

_CALLS = {"jit", "pjit", "closed_call", "checkpoint", "remat2", "custom_jvp_call"}


@dataclasses.dataclass(frozen=True)
class Structure:
    sparsity: Sparsity
    quadratic: bool
    timed: bool
    # The first operation that was not a polynomial of degree two or less.
    culprit: str | None


def analyse(jaxpr: Any, constants: Sequence[Any], size: int) -> Structure:
    """The structure of a jaxpr that maps `(t, y)` to `dy/dt`, with `y` flat."""
    columns = sp.csr_array(sp.eye_array(FIRST_STATE + size, dtype=bool))
    time = Dependence(sp.csr_array(columns[[TIME]]), np.zeros(1, np.int8))
    state = Dependence(sp.csr_array(columns[FIRST_STATE:]), np.ones(size, np.int8))
    reader = _Reader()
    with jax.ensure_compile_time_eval():
        [out] = reader.run(jaxpr, constants, [time, state])
    if not isinstance(out, Dependence):
        out = state.take(np.full(size, -1))
    dense = out.links[:, [EVERY_STATE]].count_nonzero() > 0
    return Structure(
        sparsity=sparsity_of(None if dense else out.links[:, FIRST_STATE:], size),
        quadratic=bool(out.degree.max() < HIGHER),
        timed=bool(out.links[:, [TIME]].count_nonzero()),
        culprit=reader.culprit,
    )


def _constant(value: Any) -> Value:
    return None if isinstance(value, jax.core.Tracer) else lambda: np.asarray(value)


class _Reader:
    def __init__(self) -> None:
        self.culprit: str | None = None

    def run(
        self, jaxpr: Any, constants: Sequence[Any], inputs: Sequence[Value]
    ) -> list[Value]:
        values = dict(zip(jaxpr.constvars, map(_constant, constants), strict=True))
        values.update(zip(jaxpr.invars, inputs, strict=True))
        read = lambda v: _constant(v.val) if isinstance(v, Literal) else values[v]
        for eqn in jaxpr.eqns:
            outputs = self._apply(eqn, [read(v) for v in eqn.invars])
            if self.culprit is None and HIGHER in map(degree_of, outputs):
                self.culprit = eqn.primitive.name
            values.update(zip(eqn.outvars, outputs, strict=True))
        return [read(v) for v in jaxpr.outvars]

    def _call(self, inner: Any, inputs: Sequence[Value]) -> list[Value]:
        jaxpr = getattr(inner, "jaxpr", inner)
        return self.run(jaxpr, getattr(inner, "consts", ()), inputs)

    def _apply(self, eqn: Any, inputs: list[Value]) -> Sequence[Value]:
        name = eqn.primitive.name
        if name in _CALLS:
            inner = eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
            outputs = self._call(inner, inputs)
            if name != "custom_jvp_call":
                return outputs
            # The linear step needs the true Jacobian, which a custom rule may not give.
            return [
                x.nonpolynomial() if isinstance(x, Dependence) else x for x in outputs
            ]
        if not varying(inputs):
            return fold(eqn, inputs)
        if name == "cond" and degree_of(inputs[0]) == 0:
            return self._branch(eqn, inputs)
        if name == "scan":
            return pool(eqn, inputs, self._loop_degree(eqn, inputs))
        return propagate(eqn, inputs)

    def _branch(self, eqn: Any, inputs: list[Value]) -> list[Value]:
        branches = [self._call(branch, inputs[1:]) for branch in eqn.params["branches"]]
        outputs = []
        for var, *options in zip(eqn.outvars, *branches, strict=True):
            chooser = [x.pooled(var.aval.size) for x in varying(inputs[:1])]
            parts = varying(options) + chooser
            outputs.append(add(parts) if parts else None)
        return outputs

    def _loop_degree(self, eqn: Any, inputs: list[Value]) -> int:
        """The highest degree in a `scan`, found by iterating to a fixed point."""
        body = eqn.params["jaxpr"]
        if "num_carry" in eqn.params:
            first, count = eqn.params["num_consts"], eqn.params["num_carry"]
        else:  # Newer JAX groups the inputs instead.
            first, count, _ = map(len, eqn.params["ft_in"].unpack())
        everything = stack(varying(inputs))
        degrees = list(map(degree_of, inputs))
        while True:
            values = [
                everything.pooled(aval.size).with_degree(np.full(aval.size, degree))
                for aval, degree in zip(body.in_avals, degrees, strict=True)
            ]
            outputs = list(map(degree_of, self._call(body, values)))
            carried = degrees[first : first + count]
            grown = list(map(max, carried, outputs))
            if grown == carried:
                return max(outputs + carried)
            degrees[first : first + count] = grown
