"""Long steps of backward Euler near an equilibrium, and what grows under them.

A conserved total makes the Jacobian J singular, and we are not told the totals. But
`I - h J` is regular, and a step with it keeps every total. As `h` grows, that step
becomes Newton's, within the states that share the totals.

Such populations can only feed each other. A very long backward Euler step then keeps
them all positive if they die out, and turns any that grow negative.
"""

import functools as ft

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core.reductions import any_of
from ..._core.rounding import ULPS, scattered, underflow
from ..._core.trees import choose_lazily
from ..._linear.choice import Factoriser, LinearSolver, choose_route
from ..._linear.systems import LinearSystem, Scaled
from ..._problem.field import Field
from ..._problem.probes import time_scale

# Each state is lowered by up to twice this fraction, so that caps are still kept.
_SPREAD = 1 / 8


def probe_between(visited: Array, y: Array) -> Array:
    """Near two states of a solution, with a little of any species that both lack."""
    middle = lax.stop_gradient(visited + y) / 2
    least = jnp.min(jnp.where(middle == 0, jnp.inf, jnp.abs(middle)))
    filler = _SPREAD * jnp.where(jnp.isinf(least), 1, least)
    return scattered(jnp.where(middle == 0, filler, middle) * (1 - _SPREAD), _SPREAD)


def resolvent(
    field: Field,
    method: LinearSolver,
    t: Array,
    y: Array,
    h: Array,
    among: Array | None = None,
) -> LinearSystem:
    """`I - h J`. With `among`, J has only the rows and columns of those states."""
    sparsity = field.structure.sparsity
    J = lambda x: jax.jvp(ft.partial(field.f, t), (y,), (x,))[1]
    K = Scaled(h, J, y, field.transposable, field.jacobian_entries(t, y))
    if among is not None:
        block = lambda x: jnp.where(among, J(jnp.where(among, x, 0)), 0)
        K = Scaled(h, block, y, field.transposable)
    # Pivoting would form the whole matrix.
    options = dict(max_growth=field.layout.eps**-0.5, pivot=False, fuse=False)
    route = choose_route(method, sparsity, stiff=True)
    return Factoriser(sparsity, route, **options)(K)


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
