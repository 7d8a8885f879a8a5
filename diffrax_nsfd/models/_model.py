import dataclasses
from typing import Any

from jaxtyping import PyTree

from .._problem.terms import MassActionTerm, NonlocalTerm
from .._readers.networks.network import ReactionNetwork


@dataclasses.dataclass(frozen=True)
class Model:
    """A problem that is ready for `diffeqsolve`, from time 0 to `t1`."""

    term: MassActionTerm | NonlocalTerm
    """The equations, with their domain."""
    y0: PyTree
    args: dict[str, Any]
    t1: float
    species: tuple[str, ...]
    """The keys of `y0`, or the names of its entries if it is an array."""
    invariants: tuple[PyTree, ...]
    """Weights, shaped like `y0`, of the totals that the model conserves."""
    source: str


def from_reactions(
    text: str,
    y0: dict[str, float],
    args: dict[str, Any],
    t1: float,
    invariants: list[dict[str, float]],
    source: str,
) -> Model:
    """Species that `y0` or an invariant leaves out are zero there."""
    network = ReactionNetwork(text)
    fill = lambda values: dict.fromkeys(network.species, 0.0) | values
    return Model(
        network.term,
        fill(y0),
        args,
        t1,
        network.species,
        tuple(map(fill, invariants)),
        source,
    )
