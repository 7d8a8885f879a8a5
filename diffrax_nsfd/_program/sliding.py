"""Filippov's field, for a state that both sides of a threshold push back on to it.

It is the blend of the two sides along which the threshold's level stays the same. Each
side keeps the domain and the totals, and so the blend does too.
"""

import functools as ft
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Bool, Float

from .analysis import links_from
from .rewriting import Rewritten, pruned, retrace
from .sparsity import Sparsity, sparsity_of
from .switches import Switches
from .tracing import CACHED_PROGRAMS, Traced

# The outcome of `sign` jumps by two. That of a table's index may jump by any number.
MAX_REACH = 2


class Threshold(NamedTuple):
    sides: Float[Array, "2 entries"]  # Two modes. They are the same if none is slid on.
    level: Bool[Array, "2 entries"]  # Marks one of the first side's levels, or none.
    # The level is drawn back to this value at this rate. Only an equilibrium needs it.
    value: Float[Array, ""]
    pull: Float[Array, ""]


def _blend(field: Traced, levels: Traced, threshold: Threshold, *point: Array) -> Array:
    """`field` and `levels` take a mode, and then the time and the state."""
    run = lambda f, *inputs: jax.core.eval_jaxpr(f.jaxpr, (), *f.constants, *inputs)[0]
    (sides, marked, value, pull), unit = threshold, jnp.ones_like(point[0])
    level = lambda *point: jnp.where(marked, run(levels, sides[0], *point), 0).sum()
    f = jax.vmap(lambda mode: run(field, mode, *point))(sides)
    pushes = jax.vmap(lambda f: jax.jvp(level, point, (unit, f))[1])(f)
    slides = marked.sum(dtype=pushes.dtype) > 0
    gap = jnp.where(slides, pushes[0] - pushes[1], 1)
    share = (pushes[0] + pull * (level(*point) - value)) / gap
    return jnp.where(slides, f[0] + share.astype(f.dtype) * (f[1] - f[0]), f[0])


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def _blended(field: Any, levels: Any, threshold: Threshold) -> Rewritten:
    *of_field, _, t, y = (v.aval for v in field.invars)
    of_levels = [v.aval for v in levels.invars[:-3]]
    function = lambda a, b, *rest: _blend(Traced(field, a), Traced(levels, b), *rest)
    return pruned(retrace(function, [of_field, of_levels, threshold, t, y]), True)


def blend(field: Traced, levels: Traced, threshold: Threshold) -> Traced:
    """The last constant of `field` and of `levels` is a mode, and is not read."""
    shapes = Threshold(*map(jax.typeof, threshold))
    constants = *field.constants[:-1], *levels.constants[:-1], *threshold
    return _blended(field.jaxpr, levels.jaxpr, shapes).of(constants)


@ft.lru_cache(maxsize=CACHED_PROGRAMS)
def sparsity_if_sliding(switches: Switches, sparsity: Sparsity) -> Sparsity | None:
    """That of the blend's Jacobian, or `None` if no threshold can hold the state.

    One can only if its switch changes the rate of a state that it watches.
    """
    jumps = switches.each("on_state") & ~switches.each("kink")
    jumps &= np.isin(switches.each("reach"), range(1, MAX_REACH + 1))
    if not jumps.any() or not switches.levels_have_forward_mode:
        return None
    changed = links_from(switches.field.program.jaxpr, -3)
    watched = links_from(switches.levels.program.jaxpr, -1)
    if changed is None or watched is None:
        return sparsity_of(None, sparsity.size)
    changed, watched = changed[:, jumps], watched[: switches.size][jumps]
    if not changed.T.multiply(watched).count_nonzero():
        return None
    if sparsity.nonzeros == sparsity.size**2:
        return sparsity
    # The share of each side depends on all that the watched states' rates do.
    pattern = sparsity.pattern
    through = sp.csr_array((changed @ watched).multiply(pattern))
    return sparsity_of(pattern + through @ pattern, sparsity.size)
