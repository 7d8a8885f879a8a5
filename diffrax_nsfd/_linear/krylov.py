"""BiCGStab, run to working precision.

The versions in JAX and Lineax test against the first residual. That breaks down, into
NaN, when the right-hand side has few non-zeros, as it does for a gradient or for an
outbreak that starts in one place. This one tests against a random vector.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.rounding import underflow

# Past these, a shorter step is cheaper than more iterations.
_MAX_ITERATIONS = 200
_MAX_RESTARTS = 4
# Each restart resolves at least eight more orders of magnitude, and float64 has 300.
MAX_REFINEMENTS = 40
# The true residual may be this many times its own rounding error.
_RESIDUAL_MARGIN = 16


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    rho: Array
    steps: Array


def _dot(a: Array, b: Array) -> Array:
    return jnp.dot(a, b, precision="highest")


def _ratio(a: Array, b: Array) -> Array:
    # A zero denominator means that this part of the iteration has nothing left to do.
    return jnp.where(b == 0, 0, a / b)


def _norm(x: Array) -> Array:
    return jnp.sqrt(_dot(x, x))


def to_unit(x: Array) -> tuple[Array, Array]:
    """`x` scaled so that its squares neither overflow nor underflow, and the scale."""
    scale = jnp.max(jnp.abs(x))
    return x / jnp.where(scale == 0, 1, scale), scale


def probe(like: Array) -> Array:
    """A fixed vector with no structure."""
    return jnp.asarray(np.random.default_rng(0).uniform(-1, 1, like.size), like.dtype)


def _iterate(matvec: Callable[[Array], Array], b: Array, target: Array) -> Array:
    shadow = probe(b)

    def advance(now: _Iterate) -> _Iterate:
        v = matvec(now.direction)
        alpha = _ratio(now.rho, _dot(shadow, v))
        s = now.residual - alpha * v
        t = matvec(s)
        omega = _ratio(_dot(t, s), _dot(t, t))
        residual = s - omega * t
        rho = _dot(shadow, residual)
        beta = _ratio(rho, now.rho) * _ratio(alpha, omega)
        return _Iterate(
            x=now.x + alpha * now.direction + omega * s,
            residual=residual,
            direction=residual + beta * (now.direction - omega * v),
            rho=rho,
            steps=now.steps + 1,
        )

    def unfinished(now: _Iterate) -> Array:
        large = _dot(now.residual, now.residual) > target**2
        return large & (now.steps < _MAX_ITERATIONS)

    start = _Iterate(jnp.zeros_like(b), b, b, _dot(shadow, b), jnp.asarray(0))
    return lax.while_loop(unfinished, advance, start).x


class _Restart(NamedTuple):
    x: Array
    residual: Array  # Zero wherever it needs no more work.
    failures: Array  # How often the residual's norm has been above rounding.
    restarts: Array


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

    def restart(now: _Restart) -> _Restart:
        unit, size = to_unit(now.residual)
        # A restart for the norm's sake has little left to gain.
        wanted = jnp.minimum(eps * _norm(b) / size, eps**0.5 if componentwise else 1)
        step = _iterate(lambda z: matvec(precondition(z)), unit, wanted)
        x = now.x + size * precondition(step)
        residual = b - matvec(x)
        # No residual can be smaller than the effect of rounding `x` itself.
        noise = matvec(probe(b) * x)
        floor = eps * (_norm(b) + _norm(x) + _norm(noise))
        done = normwise = _norm(residual) <= _RESIDUAL_MARGIN * floor
        if componentwise:
            own = jnp.abs(b) + jnp.abs(x) + jnp.abs(noise)
            done &= jnp.abs(residual) <= eps**0.5 * own + underflow(b, eps)
        failures = now.failures + jnp.where(normwise, 0, 1)
        return _Restart(x, jnp.where(done, 0, residual), failures, now.restarts + 1)

    def unfinished(now: _Restart) -> Array:
        within = (now.failures < _MAX_RESTARTS) & (now.restarts < MAX_REFINEMENTS)
        return jnp.any(now.residual != 0) & within

    start = _Restart(jnp.zeros_like(b), b, jnp.asarray(0), jnp.asarray(0))
    end = lax.while_loop(unfinished, restart, start)
    return scale * end.x, jnp.all(end.residual == 0)
