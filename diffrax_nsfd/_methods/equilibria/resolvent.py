"""The matrix of a backward Euler step, which stands in for the Jacobian near rest.

A conserved total makes the Jacobian J singular, and we are not told the totals. But
`I - h J` is regular, and a step with it keeps every total. As `h` grows, that step
becomes Newton's, within the states that share the totals.
"""

import functools as ft

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._linear.choice import Factoriser, LinearSolver, choose_route
from ..._linear.systems import Scaled, System
from ..._problem.field import Field


def resolvent(
    field: Field,
    method: LinearSolver,
    t: Array,
    y: Array,
    h: Array,
    among: Array | None = None,
) -> System:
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
