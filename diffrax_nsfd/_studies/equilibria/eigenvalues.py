"""The eigenvalues at an equilibrium, from the dense Jacobian."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core.promotion import standard_promotion
from ..._core.rounding import ULPS, scattered
from ..._program.singularities import regularise
from ..._program.tracing import Traced


class Linearisation(NamedTuple):
    """Every array may have the same leading axes, for the members of a batch."""

    f: Traced
    t: Array
    y: Array
    probe: Array
    found: Array


def _count_totals(jacobians: Array, f: Array, probe: Array) -> Array:
    """The number of totals that the field conserves.

    The weights of a total are at right angles to the field, and to each column of its
    Jacobian, at every state. So this is the rank that those vectors lack.
    """
    columns = jnp.column_stack([*(jacobians * probe), f])
    columns = jnp.where(jnp.isfinite(columns), columns, 0)
    # Each state is taken in units of its own change, or a slow one would seem constant.
    for axis in 1, 0:
        sizes = jnp.abs(columns).max(axis=axis, keepdims=True)
        columns /= jnp.where(sizes > 0, sizes, 1)
    values = jnp.linalg.svdvals(columns)
    return jnp.sum(values <= ULPS * jnp.finfo(values.dtype).eps * values[0])


@eqx.filter_jit
@standard_promotion()
def spectrum(at: Linearisation) -> tuple[Array, Array]:
    """The `eigenvalues` and the `stable` of a `SteadyState`."""
    if at.found.ndim:
        return jax.vmap(spectrum)(at)
    f = lambda y: regularise(at.f)(at.t, y)
    points = jnp.stack([at.y, at.probe, scattered(at.probe[::-1] / 2, 1)[::-1]])
    jacobians = lax.map(jax.jacfwd(f), points)
    totals = _count_totals(*lax.stop_gradient((jacobians, f(at.probe), at.probe)))
    values = jnp.linalg.eigvals(jnp.where(at.found, jacobians[0], 0))

    # Rounding has moved the eigenvalue of each total slightly off zero.
    of_total = jnp.argsort(jnp.argsort(jnp.abs(values))) < totals
    noise = ULPS * jnp.finfo(at.y.dtype).eps * jnp.abs(values).max()
    stable = at.found & jnp.all(of_total | (values.real < -noise))
    order = jnp.lexsort((-values.imag, -values.real, of_total))
    return jnp.where(at.found, jnp.where(of_total, 0, values)[order], jnp.nan), stable
