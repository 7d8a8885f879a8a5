"""The domain that follows from a system's stoichiometry and the signs of its laws."""

from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, PyTree

from ..._core.packed import PackedDict
from ..._problem.domain import AtLeast, Domain
from ..._problem.totals import Flows, bounded_totals
from ..formulas.expression import Expression, Variation, Varies, product
from ..formulas.signs import Signs, Term
from .inputs import parameters, timed_among
from .system import Flow, ReactionSystem

# Coefficients such as 0.3 and 0.7 add up only to this.
_NOISE = 4 * float(np.finfo(float).eps)
# Each call of a solve looks at every leaf of the term. So weights for more states than
# this are held as one array.
_MAX_LEAVES = 16


class OneWayFlows:
    """Each term of each law, as a flow that never runs backwards.

    A term whose sign is not known stands as two flows, one each way.
    """

    def __init__(self, system: ReactionSystem, signed: Collection[str]):
        signs, flows = Signs(system.definitions, signed), []
        self.system, self.terms = system, list[Term]()
        for law, changes in system.flows:
            for term in signs.terms(law):
                for sign in [term.sign] if term.sign else [1, -1]:
                    flows.append(Flow(law, tuple((s, sign * n) for s, n in changes)))
                    self.terms.append(term if term.sign else Term(0))
        self.changes = system.changes(flows)

    def directions(self) -> Flows:
        index = self.system.index
        linear = np.array([x.coefficient is not None for x in self.terms], bool)
        sources = np.array([index.get(x.state or "", -1) for x in self.terms], int)
        inflow, single = linear & (sources < 0), np.flatnonzero(sources >= 0)
        by_source = sp.csr_array(
            (np.ones(len(single)), (single, sources[single])), (len(linear), len(index))
        )
        return Flows(
            inflows=self.changes[:, np.flatnonzero(inflow)],
            others=self.changes[:, np.flatnonzero(~inflow)],
            decays=sp.csr_array(self.changes @ by_source),
            noise=_NOISE,
        )


def _constants(
    system: ReactionSystem,
    formulas: Collection[Expression],
    args: PyTree,
    if_timed: Any,
) -> Array:
    """`if_timed` stands in for each that depends on a function of time in `args`."""
    values, known = parameters(system, args), list(formulas)
    if timed := timed_among(values):
        varies = Variation(system.definitions, timed, system.definitions.used_by(known))
        known = [if_timed if varies(x) != Varies.NEVER else x for x in known]
    return jnp.asarray(system.program(known, frozenset()).constants(values))


class _Ceiling(eqx.Module):
    """The level that a total cannot rise past: its inflow over its slowest decay."""

    system: ReactionSystem = eqx.field(static=True)
    # If one of these is negative, a law may run backwards, and there is no ceiling.
    assumed: tuple[Expression, ...] = eqx.field(static=True)
    inflows: tuple[Expression, ...] = eqx.field(static=True)
    # The fractions of members that are removed in unit time, and which members.
    decays: tuple[Expression, ...] = eqx.field(static=True)
    decaying: tuple[int, ...] = eqx.field(static=True)
    members: int = eqx.field(static=True)

    def __call__(self, args: PyTree) -> Array:
        # Of a rate that varies in time, the most that is known is its sign.
        holds = jnp.all(_constants(self.system, self.assumed, args, np.nan) >= 0)
        inflow = jnp.sum(_constants(self.system, self.inflows, args, np.inf))
        decays = _constants(self.system, self.decays, args, 0.0)
        slots = np.array(self.decaying, int)
        decay = jnp.min(jnp.zeros(self.members).at[slots].add(decays))
        level = jnp.where(inflow > 0, jnp.where(decay > 0, inflow / decay, jnp.inf), 0)
        return jnp.where(holds, level, jnp.inf)


class _Amounts(eqx.Module):
    """The weights of a total across compartments, which follow their sizes."""

    system: ReactionSystem = eqx.field(static=True)
    members: tuple[tuple[str, float], ...] = eqx.field(static=True)

    def __call__(self, args: PyTree) -> dict[str, Any]:
        system = self.system
        formulas: list[Expression] = [0.0] * len(system.states)
        for state, weight in self.members:
            formulas[system.index[state]] = product([weight, system.sizes[state]])
        return _by_state(system, _constants(system, formulas, args, np.nan))


def _cap(flows: OneWayFlows, weights: np.ndarray) -> tuple[Any, AtLeast | None]:
    system, rows = flows.system, np.flatnonzero(weights)
    members = {system.states[i]: float(weights[i]) for i in rows}
    mixed = len({system.sizes[state] for state in members}) > 1
    # Within one compartment the total is taken in that compartment's own units.
    unit = 1.0 if mixed else system.sizes[next(iter(members))]
    changes = flows.changes[rows]
    gains = weights[rows] @ changes
    gains[np.abs(gains) <= _NOISE * (weights[rows] @ abs(changes))] = 0

    assumed, inflows, decays, decaying = set(), [], [], []
    places = {state: i for i, state in enumerate(members)}
    for column in np.flatnonzero(gains):
        term, gain = flows.terms[column], float(gains[column])
        assumed |= term.assumed
        if term.coefficient is not None and term.state is None and gain > 0:
            inflows.append(product([gain, *term.coefficient], over=unit))
        elif term.coefficient is not None and term.state in members and gain < 0:
            fraction = -gain / members[term.state]
            size = system.sizes[term.state]
            decays.append(product([fraction, *term.coefficient], over=size))
            decaying.append(places[term.state])
    assumed -= set(system.rate_constants)

    bound = None
    if inflows or assumed:
        # With no inflow, how fast the members decay makes no difference.
        removal = (tuple(decays), tuple(decaying)) if inflows else ((), ())
        conditions = tuple(sorted(assumed, key=repr))
        ceiling = _Ceiling(system, conditions, tuple(inflows), *removal, len(members))
        bound = AtLeast(ceiling)
    if mixed:
        return _Amounts(system, tuple(members.items())), bound
    return _by_state(system, weights), bound


def _by_state(system: ReactionSystem, vector: Any) -> dict[str, Any]:
    if len(vector) > _MAX_LEAVES:
        return PackedDict(system.states, vector)
    # Python's numbers are known while compiling, and NumPy's are not.
    values = vector.tolist() if isinstance(vector, np.ndarray) else vector
    return dict(zip(system.states, values, strict=True))


def domain_of(system: ReactionSystem, signed: Collection[str]) -> Domain:
    flows = OneWayFlows(system, signed)
    mask = np.array([state in signed for state in system.states])
    order = np.array([system.index[state] for state in system.sizes])
    # A total that includes a state which may be negative does not bound its other
    # members. Adding a made-up inflow to each such state keeps it out of every total.
    directions, into = flows.directions(), sp.csr_array(sp.eye_array(len(mask)))
    others = sp.hstack([directions.others, into[:, np.flatnonzero(mask)]], format="csr")
    totals = bounded_totals(directions._replace(others=others), order)
    caps = [_cap(flows, weights) for weights in totals]
    return Domain(caps, _by_state(system, mask) if mask.any() else None)
