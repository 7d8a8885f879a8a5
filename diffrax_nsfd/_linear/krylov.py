"""BiCGStab, run to working precision.

The versions in JAX and Lineax test against the first residual. That breaks down, into
NaN, when the right-hand side has few non-zeros, as it does for a gradient or for an
outbreak that starts in one place. This one tests against a random vector.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.reductions import inner
from .refinement import probe, refine, resolved, to_unit

# Past this, a shorter step is cheaper than more iterations.
_MAX_ITERATIONS = 200
# The true residual may be this many times its own rounding error.
_RESIDUAL_MARGIN = 16


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    rho: Array
    steps: Array


def _ratio(a: Array, b: Array) -> Array:
    # A zero denominator means that this part of the iteration has nothing left to do.
    return jnp.where(b == 0, 0, a / b)


def _norm(x: Array) -> Array:
    return jnp.sqrt(inner(x, x))


def _iterate(matvec: Callable[[Array], Array], b: Array, target: Array) -> Array:
    shadow = probe(b)

    def advance(now: _Iterate) -> _Iterate:
        v = matvec(now.direction)
        alpha = _ratio(now.rho, inner(shadow, v))
        s = now.residual - alpha * v
        t = matvec(s)
        omega = _ratio(inner(t, s), inner(t, t))
        residual = s - omega * t
        rho = inner(shadow, residual)
        beta = _ratio(rho, now.rho) * _ratio(alpha, omega)
        return _Iterate(
            x=now.x + alpha * now.direction + omega * s,
            residual=residual,
            direction=residual + beta * (now.direction - omega * v),
            rho=rho,
            steps=now.steps + 1,
        )

    def unfinished(now: _Iterate) -> Array:
        large = inner(now.residual, now.residual) > target**2
        return large & (now.steps < _MAX_ITERATIONS)

    start = _Iterate(jnp.zeros_like(b), b, b, inner(shadow, b), jnp.asarray(0))
    return lax.while_loop(unfinished, advance, start).x


def bicgstab(
    matvec: Callable[[Array], Array],
    b: Array,
    precondition: Callable[[Array], Array] = lambda x: x,
    componentwise: bool = False,
) -> tuple[Array, Array]:
    """The solution, and whether the norm of its true residual is at rounding level.

    If `componentwise`, it then solves again for the entries too small for that to
    resolve, until each has half its digits or more.
    """
    b, scale = to_unit(b)
    eps = float(jnp.finfo(b.dtype).eps)

    def solve(residual: Array) -> Array:
        unit, size = to_unit(residual)
        # If the residual is already near the rounding of `b`, a few digits are enough.
        wanted = jnp.minimum(eps * _norm(b) / size, eps**0.5 if componentwise else 1)
        step = _iterate(lambda z: matvec(precondition(z)), unit, wanted)
        return size * precondition(step)

    def judge(x: Array, residual: Array) -> tuple[Array, Array]:
        # No residual can be smaller than the effect of rounding `x` itself.
        noise = matvec(probe(b) * x)
        floor = eps * (_norm(b) + _norm(x) + _norm(noise))
        done = normwise = _norm(residual) <= _RESIDUAL_MARGIN * floor
        if componentwise:
            done &= resolved(residual, jnp.abs(b) + jnp.abs(x) + jnp.abs(noise))
        return done, ~normwise

    x, converged = refine(solve, matvec, b, judge)
    return scale * x, converged
