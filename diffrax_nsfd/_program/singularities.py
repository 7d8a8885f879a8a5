"""Rewrites a field so that an empty state does not make its derivatives NaN.

At zero, `y**0.8`, `sqrt(y)` and `K / y` have infinite slopes, and JAX's slope of
`y**0.0` is NaN. One such entry would spoil a whole Jacobian. Here it is zero instead,
which treats that one dependence explicitly for the instant that the state is empty.
"""

import functools as ft
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from .operations import name_of, names_in
from .rewriting import (
    Rewriter,
    Rewritten,
    Source,
    Tagged,
    arrays,
    is_float,
    retrace,
    sources,
    tag_inputs,
)
from .tracing import CACHED_PROGRAMS, Traced

# The operations that can be singular, and the operand at which they are.
_AT_FIRST = "pow integer_pow sqrt rsqrt cbrt log log2".split()
_SINGULAR: dict[str, int] = dict.fromkeys(_AT_FIRST, 0) | {"div": 1}
# Those that are finite at zero but NaN below it.
FRACTIONAL = {"pow", "sqrt"}
# What the slopes are finite in. Each takes in those before it.
Scope: TypeAlias = Literal["state", "time", "everything"]


def _with_finite_slopes(function: Callable[..., Array], is_slope: bool) -> Callable:
    """An elementwise `function`, with zero for any derivative that is not finite."""

    @jax.custom_jvp
    def call(*xs: Array) -> Array:
        out = function(*xs)
        # Even a constant slope must read its operand, or `vmap` gives it no batch axis.
        return (
            jnp.where(jnp.isfinite(out) & (xs[0] == xs[0]), out, 0) if is_slope else out
        )

    def partial(i: int, *xs: Array) -> Array:
        restricted = lambda x: function(*xs[:i], x, *xs[i + 1 :])
        return jax.jvp(restricted, (xs[i],), (jnp.ones_like(xs[i]),))[1]

    def rule(xs: tuple, tangents: tuple) -> tuple[Array, Array]:
        terms = [
            _with_finite_slopes(ft.partial(partial, i), is_slope=True)(*xs) * tangent
            for i, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero)
        ]
        return call(*xs), sum(terms[1:], terms[0])

    call.defjvp(rule, symbolic_zeros=True)
    return call


@jax.custom_jvp
def _divide(x: Array, y: Array) -> Array:
    """JAX's own derivative squares `y`, which overflows long before the slope does."""
    return x / y


_divide.defjvps(lambda dx, _, x, y: dx / y, lambda dy, ratio, x, y: -ratio / y * dy)


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _replacement(primitive: Any, params: tuple) -> Callable[..., Array]:
    function = ft.partial(primitive.bind, **dict(params))
    function = _divide if primitive.name == "div" else function
    regular = _with_finite_slopes(function, is_slope=False)

    @jax.jit
    def regularised(x: Array, *rest: Array) -> Array:
        if primitive.name in FRACTIONAL:
            # A stage or a Newton iterate can dip below zero on its way to a good step.
            fractional = rest[0] % 1 != 0 if rest else True
            x = jnp.where((x < 0) & fractional, 0, x)
        return regular(x, *rest)

    return regularised


class _Regulariser(Rewriter):
    def __init__(self, scope: Scope):
        self.scope, self.changed = scope, False

    def _replace(self, eqn: Any, inputs: list[Tagged]) -> list[Tagged]:
        name = name_of(eqn)
        source = inputs[_SINGULAR[name]].source
        singular = Source.STATE in source
        if name == "integer_pow" and eqn.params["y"] >= 0:
            singular = Source.UNBOUNDED in source  # Only an infinite base is a danger.
        singular |= self.scope == "time" and Source.TIME in sources(inputs)
        singular |= self.scope == "everything"
        if not singular or not is_float(eqn.outvars[0].aval):
            return self.default(eqn, inputs)
        self.changed = True
        function = _replacement(eqn.primitive, tuple(eqn.params.items()))
        return [Tagged(function(*arrays(inputs)), self.source(eqn, inputs))]

    rules = {**Rewriter.rules, **dict.fromkeys(_SINGULAR, _replace)}


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _regularise(jaxpr: Any, constants: int, scope: Scope) -> Rewritten | None:
    if names_in(jaxpr).isdisjoint(_SINGULAR):
        return None
    rewriter = _Regulariser(scope)

    def function(*inputs: Array) -> Array:
        return rewriter.run(jaxpr, tag_inputs(inputs, constants))[0].array

    rewritten = retrace(function, [v.aval for v in jaxpr.invars])
    return rewritten if rewriter.changed else None


def regularise(f: Traced, scope: Scope = "state") -> Traced:
    """A function of `t` and some states, with finite slopes."""
    rewritten = _regularise(f.jaxpr, len(f.constants), scope)
    return f if rewritten is None else rewritten.of(f.constants)
