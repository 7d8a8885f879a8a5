"""The Jacobian of a field that is a constant sparse matrix times a vector of fluxes.

A species that takes part in a hundred reactions makes a row of the Jacobian that wide,
and so costs a hundred directional derivatives. But each flux depends on only a few
species. So the fluxes are differentiated, and the matrix is applied to the result.
"""

import dataclasses
import functools as ft
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from .analysis import dependence_on_states
from .singularities import regularise
from .sparsity import Sparsity, colour_columns, sparse_product
from .tracing import CACHED_PROGRAMS, Keyed, Traced

# This route has more kernels to compile, so it must save this factor in derivatives.
_MIN_SAVING = 3


@dataclasses.dataclass(frozen=True, eq=False)
class _Plan:
    changes: sp.csr_array
    pattern: sp.csr_array  # The states that each flux depends on.
    colours: np.ndarray

    def assembly(self, rows: np.ndarray, columns: np.ndarray) -> sp.csr_array:
        """From each flux's slope for each colour, to these entries of the Jacobian."""
        shares = self.changes[rows].multiply(sp.csr_array(self.pattern.T)[columns])
        entry, flux = (shares := sp.coo_array(shares)).coords
        count = len(self.pattern.indptr) - 1
        places = entry, self.colours[columns[entry]] * count + flux
        shape = len(rows), (self.colours.max() + 1) * count
        return sp.csr_array((shares.data, places), shape)


class Fluxes(eqx.Module):
    plan: _Plan = eqx.field(static=True)
    rates: Traced  # With finite slopes.

    def jacobian(self, t: Array, y: Array) -> Callable[[np.ndarray, np.ndarray], Array]:
        """A function that gives the entries at any rows and columns."""
        plan = self.plan
        fluxes = ft.partial(self.rates, t)
        seeds = np.arange(plan.colours.max() + 1)[:, None] == plan.colours

        def entries(rows: np.ndarray, columns: np.ndarray) -> Array:
            slope = lambda seed: jax.jvp(fluxes, (y,), (seed,))[1]
            slopes = jax.vmap(slope)(seeds.astype(y.dtype))
            return sparse_product(plan.assembly(rows, columns), slopes.ravel())

        return entries


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _plan(jaxpr: Any, known: Keyed, changes: Keyed, sparsity: Sparsity) -> _Plan | None:
    pattern = dependence_on_states(jaxpr, known, sparsity.size)
    if pattern is None:
        return None
    colours = colour_columns(pattern)
    if _MIN_SAVING * (colours.max() + 1) > sparsity.colours.max() + 1:
        return None
    return _Plan(changes.value, pattern, colours)


def fluxes_if_cheaper(
    rates: Traced, changes: Keyed, sparsity: Sparsity
) -> Fluxes | None:
    """For the field `changes @ rates(t, y)`, whose Jacobian has this `sparsity`."""
    plan = _plan(rates.jaxpr, rates.known_constants, changes, sparsity)
    return None if plan is None else Fluxes(plan, regularise(rates))
