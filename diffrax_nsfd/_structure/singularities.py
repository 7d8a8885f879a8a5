"""Rewrites a field so that an empty state does not make its derivatives NaN.

At zero, `y**0.8`, `sqrt(y)` and `K / y` have infinite slopes, and JAX's slope of
`y**0.0` is NaN. One such entry would spoil a whole Jacobian. Here it is zero instead,
which treats that one dependence explicitly for the instant that the state is empty.
"""

import functools as ft
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import Array

from .tracing import CACHED_PROGRAMS

# The operations that can be singular, and the operand at which they are.
SINGULAR = dict.fromkeys("pow integer_pow sqrt rsqrt cbrt log".split(), 0) | {"div": 1}
# Those that are finite at zero but NaN below it.
FRACTIONAL = {"pow", "sqrt"}


def _with_finite_slopes(function: Callable[..., Array], is_slope: bool) -> Callable:
    """An elementwise `function`, with zero for any derivative that is not finite."""

    @jax.custom_jvp
    def call(*xs: Array) -> Array:
        out = function(*xs)
        return jnp.where(jnp.isfinite(out), out, 0) if is_slope else out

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


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _replacement(primitive: Any, params: tuple, avals: tuple) -> Any:
    regular = _with_finite_slopes(ft.partial(primitive.bind, **dict(params)), False)

    @jax.jit
    def regularised(x: Array, *rest: Array) -> Array:
        if primitive.name in FRACTIONAL:
            # A stage or a Newton iterate can dip below zero on its way to a good step.
            fractional = rest[0] % 1 != 0 if rest else True
            x = jnp.where((x < 0) & fractional, 0, x)
        return regular(x, *rest)

    [eqn] = jax.make_jaxpr(regularised)(*avals).eqns
    return eqn


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def regularise(jaxpr: Any, singular: frozenset[int]) -> Any:
    """The program with the equations whose `id` is in `singular` replaced."""

    def rewrite(x: Any) -> Any:
        if type(x) is tuple:
            items = tuple(map(rewrite, x))
            return x if all(a is b for a, b in zip(items, x, strict=True)) else items
        if isinstance(x, Jaxpr):
            eqns = list(map(rewrite_equation, x.eqns))
            same = all(a is b for a, b in zip(eqns, x.eqns, strict=True))
            return x if same else x.replace(eqns=eqns)
        if isinstance(x, ClosedJaxpr):
            inner = rewrite(x.jaxpr)
            return x if inner is x.jaxpr else x.replace(jaxpr=inner)
        return x

    def rewrite_equation(eqn: Any) -> Any:
        if id(eqn) in singular:
            avals = tuple(v.aval for v in eqn.invars)
            call = _replacement(eqn.primitive, tuple(eqn.params.items()), avals)
            return call.replace(invars=eqn.invars, outvars=eqn.outvars)
        values = tuple(eqn.params.values())
        if (new := rewrite(values)) is values:
            return eqn
        return eqn.replace(params=dict(zip(eqn.params, new, strict=True)))

    return rewrite(jaxpr)
