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

# Past these, a shorter step is cheaper than more iterations.
_MAX_ITERATIONS = 200
_MAX_RESTARTS = 4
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


def bicgstab(matvec: Callable[[Array], Array], b: Array) -> tuple[Array, Array]:
    """The solution, and whether its true residual is at rounding level."""
    shadow = jnp.asarray(np.random.default_rng(0).uniform(-1, 1, b.size), b.dtype)
    eps = float(jnp.finfo(b.dtype).eps)
    target = eps * jnp.sqrt(_dot(b, b))

    def iterate(now: _Iterate) -> _Iterate:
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

    def restart(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, _, count = state
        start = _Iterate(x, residual, residual, _dot(shadow, residual), jnp.asarray(0))
        x = lax.while_loop(unfinished, iterate, start).x
        residual = b - matvec(x)
        # No residual can be smaller than the effect of rounding `x` itself.
        noise = matvec(shadow * x)
        floor = target + eps * jnp.sqrt(_dot(noise, noise))
        converged = jnp.sqrt(_dot(residual, residual)) <= _RESIDUAL_MARGIN * floor
        return x, residual, converged, count + 1

    start = (jnp.zeros_like(b), b, jnp.asarray(False), jnp.asarray(0))
    x, _, converged, _ = lax.while_loop(
        lambda state: ~state[2] & (state[3] < _MAX_RESTARTS), restart, start
    )
    return x, converged
