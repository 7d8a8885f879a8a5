"""`ReactionNetwork`: from reactions to a term with its domain."""

import functools as ft
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._model.domain import AtLeast, Domain
from .._model.terms import MassActionTerm, NonlocalTerm
from .._model.totals import bounded_totals
from .parser import Checker, Rate, Reaction, ReactionError, Side, is_name, parse
from .rate_law import RateLaw, Stoichiometry, stack_rates


class ReactionNetwork:
    """A mass-action model, written as one reaction a line and then its rate.

    ```python
    network = ReactionNetwork('''
        S + I -> 2 I, beta
        I -> R, 0.1
    ''')
    ```

    A reaction runs at its rate times the product of its reactants, with no
    combinatorial factor. `y0` and `args` are dicts keyed by species and by rate name,
    and a rate in `args` may be a function of time. `str(network)` gives the text back.

    **Raises:**

    [`ReactionError`][diffrax_nsfd.ReactionError], with the line and the cause.
    """

    species: tuple[str, ...]
    """The species' names, in order of appearance."""

    def __init__(self, text: str):
        self._store(*parse(text))

    def _store(self, species: tuple[str, ...], reactions: tuple[Reaction, ...]) -> None:
        self.species = species
        self._stoichiometry = Stoichiometry(tuple(sorted(species)), reactions)

    @classmethod
    def from_stoichiometry(
        cls,
        reactants: Any,
        products: Any,
        rates: Sequence[Rate],
        species: Sequence[str] | None = None,
    ) -> "ReactionNetwork":
        """Builds a network from arrays of coefficients.

        **Arguments:**

        - `reactants`, `products`: non-negative whole numbers, with a row for each
            reaction and a column for each species.
        - `rates`: a name or a number for each reaction.
        - `species`: a name for each column. The default is `X0`, `X1` and so on.
        """
        left, right = np.asarray(reactants, float), np.asarray(products, float)
        if species is None:
            species = [f"X{i}" for i in range(left.shape[-1] if left.ndim else 0)]
        shape = (len(rates), len(species))
        if left.shape != shape or right.shape != shape or 0 in shape:
            raise ReactionError(
                f"`reactants` and `products` need a row for each of the {shape[0]} "
                f"rates and a column for each of the {shape[1]} species, but their "
                f"shapes are {left.shape} and {right.shape}."
            )
        both = np.stack([left, right])
        if not np.all(np.isfinite(both) & (both >= 0) & (both == np.round(both))):
            raise ReactionError("Coefficients must be non-negative whole numbers.")
        for name in [*species, *(rate for rate in rates if isinstance(rate, str))]:
            if not isinstance(name, str) or not is_name(name):
                raise ReactionError(
                    f"{name!r} is not a name of letters, digits and `_`."
                )
        if len(set(species)) < len(species):
            raise ReactionError("`species` holds one name twice.")
        names = tuple(map(str, species))

        def side(row: np.ndarray) -> Side:
            return tuple((names[i], int(row[i])) for i in np.flatnonzero(row))

        checker, reactions = Checker(), []
        for name in names:
            checker.add_species(name)
        for row, rate in enumerate(rates):
            rate = str(rate) if isinstance(rate, str) else float(rate)
            reactions.append(Reaction(side(left[row]), side(right[row]), rate))
            try:
                checker.add(reactions[-1])
            except ReactionError as error:
                raise ReactionError(f"In row {row}: {error}.") from None
        network = cls.__new__(cls)
        network._store(names, tuple(reactions))
        return network

    @property
    def rates(self) -> tuple[str, ...]:
        """The names that `args` must have, in order of appearance."""
        return self._stoichiometry.rate_names

    @ft.cached_property
    def term(self) -> MassActionTerm | NonlocalTerm:
        """The term to solve, with the domain that the reactions imply.

        It is a `MassActionTerm` unless a reaction has three or more reactants.
        """
        network = self._stoichiometry
        order = np.searchsorted(network.species, self.species)
        totals = bounded_totals(RateLaw(network).flows(), order)
        domain = Domain(
            (dict(zip(network.species, w.tolist(), strict=True)), _bound(network, w))
            for w in totals
        )
        if max(map(len, network.reactants)) <= 2:
            return MassActionTerm(RateLaw(network), domain)
        return NonlocalTerm.from_vector_field(RateLaw(network), domain)

    def __str__(self) -> str:
        return "\n".join(map(str, self._stoichiometry.reactions))

    def __repr__(self) -> str:
        return f"ReactionNetwork({str(self)!r})"

    def _key(self) -> tuple:
        reactions = self._stoichiometry.reactions
        sides = tuple(
            (frozenset(left), frozenset(right), k) for left, right, k in reactions
        )
        return self._stoichiometry.species, sides

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ReactionNetwork) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


class _Ceiling(eqx.Module):
    """What an open total cannot rise past: its inflow over its slowest decay."""

    # (rate, what it adds to the total)
    inflows: tuple[tuple[Rate, float], ...] = eqx.field(static=True)
    # (rate, the fraction of a member that it removes, which member)
    decays: tuple[tuple[Rate, float, int], ...] = eqx.field(static=True)
    members: int = eqx.field(static=True)

    def __call__(self, args: PyTree) -> Array:
        def scaled(flows: tuple, if_timed: float) -> Array:
            rates, factors = [flow[0] for flow in flows], [flow[1] for flow in flows]
            named = {rate: args[rate] for rate in rates if isinstance(rate, str)}
            values = {k: if_timed if callable(v) else v for k, v in named.items()}
            return stack_rates(rates, values, jnp.result_type(float)) * np.array(
                factors
            )

        # Of a rate that varies in time, all that is known is that it is not negative.
        inflow = jnp.sum(scaled(self.inflows, np.inf))
        members = np.array([member for _, _, member in self.decays], int)
        decay = jnp.min(
            jnp.zeros(self.members).at[members].add(scaled(self.decays, 0.0))
        )
        return jnp.where(inflow > 0, jnp.where(decay > 0, inflow / decay, jnp.inf), 0)


def _bound(network: Stoichiometry, weights: np.ndarray) -> AtLeast | None:
    gains = (weights @ network.changes).tolist()
    members = {state: i for i, state in enumerate(np.flatnonzero(weights).tolist())}
    inflows, decays = [], []
    for reaction, reactants, gain in zip(
        network.reactions, network.reactants, gains, strict=True
    ):
        if not reactants and gain > 0:
            inflows.append((reaction.rate, gain))
        elif len(reactants) == 1 and gain < 0:
            [state] = reactants
            decays.append(
                (reaction.rate, -gain / float(weights[state]), members[state])
            )
    return (
        AtLeast(_Ceiling(tuple(inflows), tuple(decays), len(members)))
        if inflows
        else None
    )
