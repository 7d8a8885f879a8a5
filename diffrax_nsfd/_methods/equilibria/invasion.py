"""Whether populations that are zero at an equilibrium would grow from a trace.

Such populations can only feed each other. A very long backward Euler step then keeps
them all positive if they die out, and turns any that grow negative.
"""

import functools as ft

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._core.reductions import any_of
from ..._core.rounding import ULPS, underflow
from ..._core.trees import choose_lazily
from ..._linear.choice import LinearSolver
from ..._problem.field import Field
from ..._problem.spectrum import time_scale
from .resolvent import resolvent


def after_long_step(
    field: Field,
    method: LinearSolver,
    t: Array,
    y: Array,
    fastest: Array,
    among: Array,
    traces: Array,
) -> Array:
    """What becomes of `traces` of the states `among`. `fastest` is the fastest rate."""
    eps = field.layout.eps
    longest = float(jnp.finfo(y.dtype).max) ** 0.25
    h = jnp.minimum(1 / (ULPS * eps * fastest), longest)
    # The step shrinks a trace by up to `eps`, which must not underflow.
    seeds = jnp.where(among, jnp.maximum(traces, underflow(y, eps) / eps), 0)
    step = lambda: resolvent(field, method, t, y, h, among).solve(seeds)
    return choose_lazily(any_of(among), step, seeds)


def can_invade(
    field: Field, method: LinearSolver, t: Array, y: Array, absent: Array
) -> Array:
    """Whether any of the `absent` states would grow."""
    fastest = 1 / time_scale(field, t, y)
    left = after_long_step(field, method, t, y, fastest, absent, jnp.ones_like(y))
    # Signed states can also turn negative by spiralling in, but then do not grow.
    mode = jnp.where(absent & (left < 0), -left, 0)
    growth = jax.jvp(ft.partial(field.f, t), (y,), (mode,))[1]
    return any_of((mode > 0) & (growth > 0))
