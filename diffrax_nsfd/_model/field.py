"""Turns whatever terms Diffrax hands over into one function of a flat state."""

import functools as ft
from collections.abc import Callable
from typing import Any

import diffrax as dfx
import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import jax.tree_util as jtu
from jaxtyping import Array, PyTree

from .._core.layout import Layout
from .._core.private import WrapTerm
from .._structure.analysis import Structure, analyse
from .domain import resolve
from .region import Region
from .terms import (
    AbstractKinetics,
    Diagonal,
    MassActionTerm,
    NonlocalTerm,
    default_split,
)


@ft.partial(jax.jit, static_argnums=0)
def _evaluate(jaxpr: Any, constants: tuple[Array, ...], *inputs: Array) -> Array:
    return jax.core.eval_jaxpr(jaxpr, constants, *inputs)[0]


class _Traced(eqx.Module):
    """A function whose closed-over arrays are leaves, as custom derivatives need."""

    jaxpr: Any = eqx.field(static=True)
    constants: tuple[Any, ...]

    def __init__(self, function: Callable[..., Array], *inputs: Array):
        closed = jax.make_jaxpr(function)(*inputs)
        self.jaxpr, self.constants = closed.jaxpr, tuple(closed.consts)

    def __call__(self, *inputs: Array) -> Array:
        return _evaluate(self.jaxpr, self.constants, *inputs)


class Field(eqx.Module):
    """`f(t, y)` and its symmetric split `φs(t, y, z)`, with `y` flat."""

    f: _Traced
    own_split: _Traced | None
    layout: Layout
    structure: Structure = eqx.field(static=True)
    # Whether every term is a `MassActionTerm`.
    declared_quadratic: bool = eqx.field(static=True)

    @property
    def quadratic(self) -> bool:
        """Whether `φs` is the bi-affine split of a quadratic field."""
        return self.structure.quadratic and self.own_split is None

    def split(self, t: Array, y: Array, z: Array) -> Array:
        if self.own_split is None:
            return default_split(lambda x: self.f(t, x), y, z)
        return self.own_split(t, y, z)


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


def _refuse_controls(term: dfx.AbstractTerm) -> None:
    if isinstance(term, dfx.ODETerm):
        return
    is_path = lambda x: isinstance(x, dfx.AbstractPath)
    is_ode = lambda x: isinstance(x, dfx.ODETerm)
    if any(map(is_path, jtu.tree_leaves(term, lambda x: is_path(x) or is_ode(x)))):
        raise ValueError(
            f"The NSFD solvers take ODE terms only, but got a `{type(term).__name__}`. "
            "For an SDE use one of Diffrax's SDE solvers; for a CDE pass "
            "`term.to_ode()`."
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
    for term in terms:
        _refuse_controls(term)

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
    total = _Traced(summed([f for _, f in pairs]), t, x)
    structure = analyse(total.jaxpr, total.constants, layout.size)
    declared = [f for term, f in pairs if isinstance(term, MassActionTerm)]
    for f in [] if structure.quadratic else declared:
        alone = _Traced(f, t, x)
        _require_quadratic(analyse(alone.jaxpr, alone.constants, layout.size))
    split = None
    if any(_own_split(term) is not None for term in terms):
        split = _Traced(summed([symmetric_split(*pair) for pair in pairs]), t, x, x)
    return Field(total, split, layout, structure, len(declared) == len(terms))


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


def build_region(
    terms: list[dfx.AbstractTerm],
    layout: Layout,
    y0: Array,
    args: PyTree,
    direction: Array,
    bounds: Array | None = None,
) -> Region | None:
    """The intersection of the terms' domains, or `None` if they have none.

    `bounds` are those worked out at the start of the solve, if that is past.
    """
    ours = [term for term in terms if isinstance(term, (MassActionTerm, NonlocalTerm))]
    domains = [term.domain for term in ours if term.domain is not None]
    if not domains:
        return None
    caps = [cap for domain in domains for cap in domain.caps]
    return resolve(caps, layout, y0, args, bounds, enforced=direction > 0)
