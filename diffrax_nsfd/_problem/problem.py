"""Turns whatever terms Diffrax hands over into a problem on a flat state."""

import dataclasses
import functools as ft
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax as dfx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
import numpy as np
from jax.ref import AbstractRef
from jaxtyping import Array, PyTree

from .._core.layout import Layout
from .._core.private import AdjointTerm, WrapTerm, standard_promotion
from .._program.analysis import Structure, analyse
from .._program.forcing import find_forcing
from .._program.operations import equations, names_in
from .._program.switches import find_hidden, find_switches
from .._program.tracing import Traced, trace
from .domain import Domain, resolve
from .field import Field
from .modes import Horizon
from .region import Region
from .terms import (
    AbstractKinetics,
    Diagonal,
    MassActionTerm,
    NonlocalTerm,
    default_split,
)


def _with_jax_arrays(tree: PyTree) -> PyTree:
    """NumPy's numbers would become literals, and be compiled for each value."""
    is_float = lambda x: isinstance(x, np.ndarray | np.generic) and x.dtype.kind == "f"
    convert = lambda x: jnp.asarray(x) if is_float(x) else x
    return jtu.tree_map(convert, tree)


def unwrap(terms: Any) -> tuple[list[dfx.AbstractTerm], Array]:
    """The terms that are summed, and the direction of time: 1 or -1."""
    if isinstance(terms, WrapTerm):
        return unwrap(terms.term)[0], jnp.asarray(terms.direction)
    if isinstance(terms, dfx.MultiTerm):
        parts = [unwrap(term) for term in terms.terms]
        return [term for found, _ in parts for term in found], parts[0][1]
    if not isinstance(terms, dfx.AbstractTerm):
        raise TypeError(
            f"Expected a Diffrax term, not {type(terms).__name__}. Wrap a vector field "
            "in `MassActionTerm`, or pass the `.term` of a network or model."
        )
    return [terms], jnp.asarray(1)


def as_time(t: Any, direction: Array | None = None) -> Array:
    """`t` as a float. `direction` undoes Diffrax's flip of a backward solve."""
    t = jnp.asarray(t, jnp.result_type(t, float))
    return t if direction is None else t * direction.astype(t.dtype)


def refuse_controls(terms: list[dfx.AbstractTerm]) -> None:
    is_path = lambda x: isinstance(x, dfx.AbstractPath)
    is_ode = lambda x: isinstance(x, dfx.ODETerm)
    for term in terms:
        if any(map(is_path, jtu.tree_leaves(term, lambda x: is_path(x) or is_ode(x)))):
            raise ValueError(
                "These solvers take ODE terms only, but got a "
                f"`{type(term).__name__}`. For an SDE use one of Diffrax's SDE "
                "solvers; for a CDE pass `term.to_ode()`."
            )


def velocity(terms: list[dfx.AbstractTerm], t: Any, y: PyTree, args: PyTree) -> PyTree:
    """`dy/dt`, summed over the terms."""

    def one(term: dfx.AbstractTerm) -> PyTree:
        if isinstance(term, dfx.ODETerm):
            return term.vf(t, y, args)
        time = as_time(t)
        _, rate = jax.jvp(
            lambda s: term.contr(time, s), (time,), (jnp.ones_like(time),)
        )
        return term.vf_prod(t, y, args, rate)

    return jtu.tree_map(lambda *xs: sum(xs[1:], xs[0]), *map(one, terms))


def kinetics_of(term: dfx.AbstractTerm) -> AbstractKinetics | None:
    field = getattr(term, "vector_field", None)
    return field if isinstance(field, AbstractKinetics) else None


def build_field(
    terms: list[dfx.AbstractTerm], t: Array, y: PyTree, args: PyTree
) -> Field:
    layout = Layout(y)
    terms, args = _with_jax_arrays((terms, args))
    refuse_controls(terms)

    def flat_field(term: dfx.AbstractTerm) -> Callable[[Array, Array], Array]:
        if (kinetics := kinetics_of(term)) is not None:
            kinetics.check_state(y)
            return kinetics.bind(args, layout.dtype)
        return lambda t, x: layout.flatten(
            velocity([term], t, layout.unflatten(x), args)
        )

    def symmetric_split(term: dfx.AbstractTerm, f: Callable) -> Callable[..., Array]:
        if (phi := _own_split(term)) is None:
            return lambda t, x, z: default_split(ft.partial(f, t), x, z)
        flat = lambda t, x, z: layout.flatten(
            phi(t, layout.unflatten(x), layout.unflatten(z), args)
        )
        return lambda t, x, z: (flat(t, x, z) + flat(t, z, x)) / 2

    def summed(functions: list[Callable[..., Array]]) -> Callable[..., Array]:
        return lambda *xs: ft.reduce(jnp.add, [f(*xs) for f in functions])

    pairs = [(term, flat_field(term)) for term in terms]
    x = jnp.zeros(layout.size, layout.dtype)
    total = trace(summed([f for _, f in pairs]), t, x)
    if "scan3" in names_in(total.jaxpr):
        raise ValueError(_NEWER_SCAN)
    if _has_references(total):
        raise ValueError(_REFERENCE)
    structure = analyse(total, layout.size)
    declared = [f for term, f in pairs if isinstance(term, MassActionTerm)]
    for f in [] if structure.quadratic else declared:
        _require_quadratic(analyse(trace(f, t, x), layout.size))
    split = None
    if any(_own_split(term) is not None for term in terms):
        split = trace(summed([symmetric_split(*pair) for pair in pairs]), t, x, x)
    quadratic = len(declared) == len(terms)
    return Field(total, split, layout, structure, quadratic)


@standard_promotion()
def may_switch_or_pulse(
    terms: list[dfx.AbstractTerm], t: Array, y: PyTree, args: PyTree
) -> bool:
    """It is false for any state or field that `build_field` would refuse."""
    leaves = jtu.tree_leaves(y)
    if not sum(map(jnp.size, leaves)) or any(map(jnp.iscomplexobj, leaves)):
        return False
    layout = Layout(y)
    flat = lambda t, x: layout.flatten(velocity(terms, t, layout.unflatten(x), args))
    f = trace(flat, t, jnp.zeros(layout.size, layout.dtype))
    if _has_references(f):
        return False
    switches = find_switches(f, True)
    hidden = any(x.differentiable for x in find_hidden(f, True))
    return hidden or switches is not None or find_forcing(f) is not None


def _has_references(f: Traced) -> bool:
    # What is written to a reference cannot be followed through the program.
    operands = (v for eqn in equations(f.jaxpr) for v in eqn.invars)
    return any(isinstance(v.aval, AbstractRef) for v in operands)


def _own_split(term: dfx.AbstractTerm) -> Callable | None:
    field = getattr(term, "vector_field", None)
    return field.phi if isinstance(field, Diagonal) else None


def _require_quadratic(structure: Structure) -> None:
    if structure.quadratic:
        return
    hints = {
        "div": " If it divides by a total that is constant, pass that total in `args`.",
        "max": " If that is clipping at zero, remove it: the domain does that job.",
    }
    raise ValueError(
        "`MassActionTerm` needs a field that is quadratic in `y`, but this one is not, "
        f"starting at a `{structure.culprit}` operation on the state. Use "
        "`NonlocalTerm.from_vector_field(f, domain)`, which takes any field."
        + hints.get(structure.culprit or "", "")
    )


_REFERENCE = (
    "The vector field uses a mutable reference (`jax.new_ref`), whose Jacobian cannot "
    "be analysed. Write `x = x.at[i].set(...)` on an ordinary array instead."
)
_NEWER_SCAN = (
    "The vector field has a scan that was traced under `jax_scan3`, and such a scan "
    "can be neither batched nor analysed. Turn that flag off."
)


class Problem(NamedTuple):
    field: Field
    region: Region | None  # The intersection of all the domains, if there are any.
    t: Array
    y: Array

    @property
    def signed(self) -> bool:
        """Whether any state may be negative."""
        return self.region is None or self.region.signed is not None

    def with_horizon(self, horizon: Horizon | None) -> "Problem":
        return self._replace(field=dataclasses.replace(self.field, horizon=horizon))

    def with_switches(self) -> "Problem":
        return self._replace(field=self.field.with_switches(self.signed))


def domains_of(summands: list[Any], of_solver: Domain | None) -> list[Domain]:
    if isinstance(summands[0], AdjointTerm):
        return []  # The state of `BacksolveAdjoint`'s equation is not the model's.
    ours = [x for x in summands if isinstance(x, (MassActionTerm, NonlocalTerm))]
    return [x for x in (*(term.domain for term in ours), of_solver) if x is not None]


def flatten_problem(
    terms: Any,
    t: Any,
    y: PyTree,
    args: PyTree,
    domain: Domain | None = None,
    cap_bounds: Array | None = None,
) -> Problem:
    """Calls the user's functions, so it must not sit behind a `jit` of ours.

    `terms` and `t` are as Diffrax passes them, flipped for a backward solve.
    `domain` is the solver's. `cap_bounds` are those worked out at the start of the
    solve, if that is past.
    """
    summands, direction = unwrap(terms)
    time = as_time(t, direction)
    field = build_field(summands, time, y, args)
    flat, region = field.layout.flatten(y), None
    if domains := domains_of(summands, domain):
        region = resolve(domains, field.layout, flat, args, cap_bounds, direction > 0)
    return Problem(field, region, time, flat)
