"""The default root finder."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array


class _State(eqx.Module):
    update: Array
    previous: Array


class RoundingNewton(optx.AbstractRootFinder):
    """Newton's method for one step, run until only rounding error is left.

    Optimistix's `Newton` stops at a fixed tolerance on the residual, which cannot be
    both this tight and reachable for every scaling of a model. `args` is the step's
    equation, which brings its own sparse factorisation.
    """

    # Diffrax reads these from every root finder.
    rtol: float = 0.0
    atol: float = 0.0
    norm: Callable = optx.max_norm

    def init(self, fn, y, args, options, f_struct, aux_struct, tags) -> _State:
        unknown = jnp.asarray(jnp.inf, y.dtype)
        return _State(unknown, unknown)

    def step(self, fn, y, args, options, state, tags) -> tuple[Array, _State, Any]:
        residual, aux = fn(y, args)
        update = args.jacobian(y).solve(residual)
        size = jnp.abs(args.y) + jnp.abs(y)
        size += args.eps**0.5 * jnp.max(size) + jnp.finfo(y.dtype).tiny
        return y - update, _State(self.norm(update / size), state.update), aux

    def terminate(self, fn, y, args, options, state, tags) -> tuple[Array, optx.RESULTS]:
        rate = state.update / state.previous
        finished = jnp.isfinite(state.previous) & (state.update * rate <= args.eps)
        only_noise_left = rate >= 0.5
        close = state.update <= args.eps**0.5
        done = (state.update <= 4 * args.eps) | (close & (finished | only_noise_left))
        return done, optx.RESULTS.successful

    def postprocess(
        self, fn, y, aux, args, options, state, tags, result
    ) -> tuple[Array, Any, dict[str, Any]]:
        return y, aux, {}
