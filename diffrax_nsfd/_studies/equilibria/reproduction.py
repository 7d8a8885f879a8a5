"""`reproduction_number`: the spectral radius of the next-generation matrix.

With the infected states empty, their linearised field is F - V. F has the new
infections, and V all else. See van den Driessche and Watmough, Mathematical Biosciences
180, 29 (2002).
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Set
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._core.failures import Failure, Reason
from ..._core.layout import describe
from ..._core.private import standard_promotion
from ..._core.reductions import any_of
from ..._core.rounding import ULPS, round_to
from ..._loop.events.system import System, entries_named
from ..._program.singularities import regularise
from ..._program.tracing import trace
from ..._readers.networks.infections import new_infections_of
from ..subject.models import Subject
from ..subject.named import raising
from .equilibrium import SteadyState, leading_eigenvalue
from .steady_state import Search


def reproduction_number(
    model: Any,
    y0: PyTree = None,
    args: PyTree = None,
    *,
    infected: Any,
    new_infections: Callable[[Any, PyTree, PyTree], PyTree]
    | Iterable[str]
    | None = None,
    throw: bool = True,
    **options: Any,
) -> Float[Array, ""]:
    """R₀, at the equilibrium that `y0` reaches with its infected states emptied.

    It works under `jit`, `vmap` and both modes of differentiation.

    In a network or an SBML model, a reaction can be a new infection if it adds to an
    infected state, and either uses up an uninfected one or adds more infected than it
    takes. Those whose rate reads an uninfected state, or the state that they add to,
    are taken. If there are none, they all are. So `S + I -> E + I` is a new infection,
    and `E -> I` and the shedding `I -> I + W` are not.

    **Arguments:**

    - `model`, `y0`, `args`: as for [`simulate`][diffrax_nsfd.simulate].
    - `infected`: a list of the states' names, or of their positions in one array. It
        may also be a mask of booleans shaped like `y0`.
    - `new_infections`: a function `(t, y, args)` that gives, shaped like `y`, the rate
        at which each state gains them. A term needs it. For a network or SBML it
        overrides the rule above, and may be a list of the reactions' labels.
    - `throw`: whether a failure is an error. If not, the result is NaN.
    - `options`: any others of [`steady_state`][diffrax_nsfd.steady_state].
    """
    search = Search.of(model, y0, args, throw=throw, **options)
    if search.subject.written is None and not callable(new_infections):
        raise ValueError(
            "A term does not show which of its flows are new infections. Pass "
            "`new_infections=lambda t, y, args: ...`, which gives them shaped like `y`."
        )
    if not (new_infections is None or callable(new_infections)):
        new_infections = _listed(new_infections)
    found = _reproduction_number(search, _listed(infected), new_infections)
    return (raising(found) if throw else found).y


def _listed(given: Any) -> tuple:
    """Names, positions or booleans, as Python's own, so that they are not traced."""
    if isinstance(given, Mapping) and all(np.ndim(x) == 0 for x in given.values()):
        return tuple(name for name, marked in given.items() if marked)
    leaves = jtu.tree_leaves(list(given) if isinstance(given, Set) else given)
    return tuple(x for leaf in leaves for x in np.ravel(leaf).tolist())


def _positions(infected: tuple, system: System) -> np.ndarray:
    layout = system.layout
    if infected and all(isinstance(x, bool) for x in infected):
        if len(infected) != layout.size:
            raise ValueError(
                f"`infected` has {len(infected)} booleans, but the state has "
                f"{layout.size} entries. Give one for each, or list their names."
            )
        found = [np.flatnonzero(infected)]
    else:
        with jax.ensure_compile_time_eval():
            state = layout.unflatten(jnp.arange(layout.size))
            indexed = lambda x: isinstance(x, int) and not isinstance(state, Mapping)
            named = lambda x: entries_named(layout, x, system.labels)
            take = lambda x: np.asarray(state)[x] if eqx.is_array(state) else state[x]
            found = [np.ravel(take(x) if indexed(x) else named(x)) for x in infected]
    if not sum(map(len, found)):
        raise ValueError("`infected` is empty. Name the states that carry infection.")
    return np.unique(np.concatenate(found)).astype(int)


def _new_infections(
    subject: Subject, system: System, places: np.ndarray, given: Any
) -> Callable[[Array, Array], Array]:
    if not callable(given) and (model := subject.written) is not None:
        names = {model._system.states[i] for i in places}
        kinetics = new_infections_of(model._system, names, given)
        return kinetics.bind(system.args, system.layout.dtype)

    def flat(t: Array, y: Array) -> Array:
        rates, state = system.call(given, t, y), system.state(y)
        if isinstance(rates, dict) and (system.packed or isinstance(state, dict)):
            rates = jtu.tree_map(jnp.zeros_like, dict(state)) | rates
        elif eqx.is_array(state):
            rates = jnp.asarray(rates)
        if not system.layout.flattens_alike(rates):
            raise ValueError(
                "`new_infections` must give a rate for each state, shaped like `y`, "
                f"which is {describe(state):.200}. It gave {describe(rates):.200}."
            )
        return system.layout.flatten(rates)

    return flat


@eqx.filter_jit
@standard_promotion()
def _reproduction_number(search: Search, infected: tuple, given: Any) -> SteadyState:
    """It has the number in place of the state."""
    system, y0, _ = search.start()
    places = _positions(infected, system)
    uninfected = jnp.ones(y0.shape, bool).at[places].set(False)
    steady = search.run(system, jnp.where(uninfected, y0, 0), uninfected)
    f, t, y, _, found = steady._linearisation
    f, y, system = _fixed_unless(found & ~any_of(y[places] != 0), (f, y, system))
    fields = trace(_new_infections(search.subject, system, places, given), t, y), f
    at = lambda x: [regularise(g)(t, y.at[places].set(x))[places] for g in fields]
    new, whole = jax.jacfwd(at)(jnp.zeros(len(places), y.dtype))
    others, diagonal = new - whole, jnp.eye(len(places), dtype=bool)

    # V must be an M-matrix: cases only move on or end, and each does end in time.
    noise = ULPS * system.layout.eps * (abs(new) + abs(whole))
    others = round_to(others, jnp.where(abs(others) > noise, others, 0))
    stays = jnp.linalg.solve(others.T, jnp.ones(len(places), y.dtype))
    faults = {
        Reason.STILL_INFECTED: y[places] != 0,
        Reason.NOT_INFECTIONS: jnp.any(~(new >= 0) | ((others > 0) & ~diagonal), 1),
        Reason.UNENDING: ~(stays > 0) | jnp.isinf(stays),
    }
    failure = steady._failure
    for reason, states in faults.items():
        fault = Failure.of(reason, t, jnp.asarray(places)[jnp.argmax(states)])
        failure = failure.or_else(any_of(states), fault)
    stand_in = jnp.diag(jnp.arange(len(places), dtype=y.dtype))
    new = jnp.where(failure.failed, stand_in, new)
    others = jnp.where(failure.failed, diagonal, others)
    number = leading_eigenvalue(jnp.linalg.solve(others, new))
    return dataclasses.replace(
        steady,
        y=jnp.where(failure.failed, jnp.nan, number),
        _failure=failure,
        _names=dataclasses.replace(steady._names, work="search for R₀"),
    )


def _fixed_unless(found: Array, tree: PyTree) -> PyTree:
    """A member that has failed must not spoil a gradient that others share."""
    fixed = lambda x: jnp.where(found, x, lax.stop_gradient(x))
    return jtu.tree_map(lambda x: fixed(x) if eqx.is_inexact_array(x) else x, tree)
