"""The mass-action vector field of a list of reactions."""

import dataclasses
import difflib
import functools as ft
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, ArrayLike, PyTree

from .._model.terms import AbstractKinetics
from .._model.totals import Flows
from .._structure.sparsity import padded_rows, take
from .parser import Rate, Reaction

# Up to this many species the field is written out, so that it fuses with the step.
_MAX_WRITTEN_OUT = 24
# Up to this many reactions of one species, padding them all costs less than a scatter.
_MAX_PADDED = 32


@dataclasses.dataclass(frozen=True)
class Stoichiometry:
    """Reactions as arrays. `species` is sorted, which is how JAX flattens a dict."""

    species: tuple[str, ...]
    reactions: tuple[Reaction, ...]

    @ft.cached_property
    def rate_names(self) -> tuple[str, ...]:
        rates = (reaction.rate for reaction in self.reactions)
        return tuple(dict.fromkeys(rate for rate in rates if isinstance(rate, str)))

    @ft.cached_property
    def _index(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.species)}

    @ft.cached_property
    def reactants(self) -> list[list[int]]:
        """For each reaction, the species whose product is its rate, with repeats."""
        return [
            [self._index[name] for name, count in r.reactants for _ in range(count)]
            for r in self.reactions
        ]

    @ft.cached_property
    def changes(self) -> sp.csr_array:
        """What each reaction (a column) adds to each species."""
        entries = [
            (float(sign * count), self._index[name], column)
            for column, r in enumerate(self.reactions)
            for sign, side in ((-1, r.reactants), (1, r.products))
            for name, count in side
        ]
        values, rows, columns = zip(*entries, strict=True)
        shape = (len(self.species), len(self.reactions))
        changes = sp.csr_array((values, (rows, columns)), shape=shape)
        changes.eliminate_zeros()
        return changes


def _check_keys(given: Any, needed: Collection[str], name: str, kind: str) -> None:
    if not isinstance(given, Mapping):
        raise TypeError(
            f"`{name}` must be a dict with a value for each {kind}, such as "
            f"{next(iter(needed))!r}, not {type(given).__name__}."
        )
    missing = [key for key in needed if key not in given]
    if missing:
        spare = [str(key) for key in given.keys() - set(needed)]
        hint = _nearest(missing[0], spare, " Is {!r} a misspelling of it?")
        more = f" Also missing: {missing[1:9]}." if len(missing) > 1 else ""
        raise ValueError(
            f"`{name}` has no value for the {kind} {missing[0]!r}.{hint}{more}"
        )


def _nearest(word: str, options: Sequence[str], template: str) -> str:
    folded = {option.casefold(): option for option in options}
    found = difflib.get_close_matches(word.casefold(), folded, n=1, cutoff=0.3)
    return template.format(folded[found[0]]) if found else ""


def _scalar(value: Any, description: str) -> Any:
    if not eqx.is_array_like(value) or jnp.shape(value) != ():
        raise ValueError(
            f"{description} must be one number. For many values, use `jax.vmap` over "
            "the solve."
        )
    return value


def stack_rates(rates: Sequence[Rate], values: Mapping[str, Any], dtype: Any) -> Array:
    """The rates as one vector, with each name looked up in `values`."""
    numbers = [values[rate] if isinstance(rate, str) else rate for rate in rates]
    if any(isinstance(number, jax.Array) for number in numbers):
        return jnp.stack([jnp.asarray(number, dtype) for number in numbers])
    return jnp.asarray(np.array(numbers, dtype))


class RateLaw(AbstractKinetics):
    stoichiometry: Stoichiometry = eqx.field(static=True)

    def check_state(self, y: PyTree) -> None:
        species = self.stoichiometry.species
        _check_keys(y, species, "y0", "species")
        for key in sorted(map(str, y.keys() - set(species))):
            hint = _nearest(key, species, " The nearest is {!r}.")
            raise ValueError(f"`y0` has the key {key!r}, which is not a species.{hint}")
        if list(jax.tree.map(lambda _: 0, y)) != list(species):
            raise TypeError(f"`y0` must be a plain dict, not {type(y).__name__}.")
        for name in species:
            _scalar(y[name], f"`y0[{name!r}]`")

    def _values(self, args: PyTree) -> dict[str, Any]:
        """Each named rate, as a number or a function of time."""
        names = self.stoichiometry.rate_names
        if names:
            _check_keys(args, names, "args", "rate")
        check = lambda name, rate: _scalar(rate, f"`args[{name!r}]`")
        timed = lambda name: lambda t: check(name, args[name](t))
        return {n: timed(n) if callable(args[n]) else check(n, args[n]) for n in names}

    def rate_constants(self, t: ArrayLike, args: PyTree) -> tuple[list[str], Array]:
        values = _at_time(self._values(args), t)
        return list(values), stack_rates(list(values), values, jnp.result_type(float))

    def flows(self) -> Flows:
        network = self.stoichiometry
        orders = np.array(list(map(len, network.reactants)))
        single = np.flatnonzero(orders == 1)
        sources = np.array([network.reactants[r][0] for r in single], int)
        by_source = sp.csr_array(
            (np.ones(len(single)), (single, sources)),
            shape=(len(orders), len(network.species)),
        )
        return Flows(
            inflows=network.changes[:, np.flatnonzero(orders == 0)],
            others=network.changes[:, np.flatnonzero(orders > 0)],
            decays=sp.csr_array(network.changes @ by_source),
            noise=4 * float(np.finfo(float).eps),
        )

    def bind(self, args: PyTree, dtype: Any) -> Callable[[Any, Array], Array]:
        network, values = self.stoichiometry, self._values(args)
        rates = [reaction.rate for reaction in network.reactions]
        if (
            len(network.species) <= _MAX_WRITTEN_OUT
            and len(rates) <= 4 * _MAX_WRITTEN_OUT
        ):
            return lambda t, y: _written_out(network, _at_time(values, t), y)

        timed = [
            r
            for r, rate in enumerate(rates)
            if isinstance(rate, str) and callable(values[rate])
        ]
        untimed = {name: 0.0 if callable(x) else x for name, x in values.items()}
        constants = stack_rates(rates, untimed, dtype)

        def field(t: Any, y: Array) -> Array:
            if not timed:
                return _vectorised(network, constants, y)
            now = stack_rates([rates[r] for r in timed], _at_time(values, t), dtype)
            return _vectorised(network, constants.at[np.array(timed)].set(now), y)

        return field


def _at_time(values: Mapping[str, Any], t: Any) -> dict[str, Any]:
    return {name: x(t) if callable(x) else x for name, x in values.items()}


def _written_out(network: Stoichiometry, values: Mapping[Any, Any], y: Array) -> Array:
    amounts, fluxes = jnp.unstack(y), []
    for reaction, reactants in zip(network.reactions, network.reactants, strict=True):
        rate = jnp.asarray(values.get(reaction.rate, reaction.rate), y.dtype)
        fluxes.append(math.prod((amounts[i] for i in reactants), start=rate))
    changes, sums = network.changes.tocoo(), [jnp.zeros((), y.dtype)] * y.size
    for i, r, count in zip(
        changes.row, changes.col, changes.data.tolist(), strict=True
    ):
        sums[i] = sums[i] + count * fluxes[r]
    return jnp.stack(sums)


def _vectorised(network: Stoichiometry, rates: Array, y: Array) -> Array:
    # Reactions with fewer reactants than the most are padded with a factor of one.
    order = max(map(len, network.reactants))
    padded = [each + [y.size] * (order - len(each)) for each in network.reactants]
    amounts, flux = jnp.append(y, 1), rates
    for factor in np.array(padded, int).T:
        flux = flux * take(amounts, factor)
    # Without the barrier, XLA works a flux out again for each species that it changes.
    flux = jax.lax.optimization_barrier(flux)
    columns, real = padded_rows(network.changes)
    if real.shape[1] <= _MAX_PADDED:
        # Unlike a matrix product or a scatter, this fuses into one small kernel.
        counts = np.zeros(real.shape, y.dtype)
        counts[real] = network.changes.data
        flows = jnp.where(real.T, counts.T * take(flux, columns.T), 0)
        return ft.reduce(jnp.add, jnp.unstack(flows), jnp.zeros_like(y))
    changes = network.changes.tocoo()
    flows = changes.data.astype(y.dtype) * take(flux, changes.col)
    return jax.ops.segment_sum(flows, changes.row, y.size, indices_are_sorted=True)
