"""Turns whatever terms Diffrax hands over into one function of a flat state."""

import dataclasses
import functools as ft
from collections.abc import Callable
from typing import Any

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
import numpy as np
from jax import lax
from jax.ref import AbstractRef
from jaxtyping import Array, PyTree

from .._core.layout import Layout
from .._core.private import WrapTerm
from .._core.promotion import standard_promotion
from .._core.reductions import any_of
from .._structure.analysis import Structure, analyse
from .._structure.fluxes import Fluxes, fluxes_if_cheaper
from .._structure.hoisting import hoist
from .._structure.locking import ALL_KNOTS
from .._structure.singularities import FRACTIONAL, regularise
from .._structure.switches import Switches, find_switches
from .._structure.tracing import Traced, equations, trace
from .modes import Modes
from .terms import (
    AbstractKinetics,
    Diagonal,
    MassActionTerm,
    default_split,
)

# With no row longer than this, the field's own Jacobian is cheap enough.
_WIDE_ROW = 24


class Field(eqx.Module):
    """`f(t, y)` and its symmetric split `φs(t, y, z)`, with `y` flat."""

    written: Traced  # `f` as the user wrote it.
    own_split: Traced | None
    layout: Layout
    structure: Structure = eqx.field(static=True)
    # Whether every term is a `MassActionTerm`.
    declared_quadratic: bool = eqx.field(static=True)
    window: tuple[Array, Array] | None = None
    fluxes: Fluxes | None = None
    # These are set only within a solve. See `with_switches` and `locked`.
    switches: tuple[Switches, Switches | None] | None = eqx.field(
        default=None, static=True
    )
    kept_knots: Array | None = None
    mode: Array | None = None
    split_mode: Array | None = None

    @property
    def quadratic(self) -> bool:
        """Whether `φs` is the bi-affine split of a quadratic field."""
        return self.structure.quadratic and self.own_split is None

    @property
    def transposable(self) -> bool:
        return "while" not in self.structure.operations

    @property
    def extended(self) -> bool:
        """Whether `f` is defined at some states where the user's field is NaN."""
        if (
            self.mode is not None
            and regularise(self.written, "time") is not self.written
        ):
            return any(
                x.primitive.name in FRACTIONAL for x in equations(self.written.jaxpr)
            )
        return not self.quadratic and bool(self.structure.operations & FRACTIONAL)

    @property
    def modes(self) -> Modes:
        assert self.switches is not None and self.kept_knots is not None
        return Modes(self.switches[0], self.written.constants, self.kept_knots)

    @property
    def _split_modes(self) -> Modes | None:
        if self.own_split is None or self.switches is None or self.switches[1] is None:
            return None
        none_kept = jnp.zeros(self.switches[1].kept_shape, jnp.int32)
        return Modes(self.switches[1], self.own_split.constants, none_kept)

    def with_switches(
        self, signed: bool, max_knots: int, kept: Array | None
    ) -> "Field":
        """The same field, which knows of its switches if it has any."""
        if (switches := find_switches(self.written, signed, max_knots)) is None:
            return self
        of_split = self.own_split and find_switches(self.own_split, signed, ALL_KNOTS)
        if kept is None or kept.shape != switches.kept_shape:
            kept = jnp.zeros(switches.kept_shape, jnp.int32)
        return dataclasses.replace(self, switches=(switches, of_split), kept_knots=kept)

    def locked(self, mode: Array, t: Array, y: Array) -> "Field":
        """The field in this mode, which it has at `t` and `y`. NaN leaves an entry free."""
        split_mode = None
        if (modes := self._split_modes) is not None:
            released = any_of(jnp.isnan(mode) & self.modes.switches.each("on_state"))
            split_mode = modes.on_diagonal(t, y, released)
        return dataclasses.replace(self, mode=mode, split_mode=split_mode)

    @property
    def _regular(self) -> Traced:
        return (
            regularise(self.written)
            if self.mode is None
            else self.modes.field(self.mode)
        )

    def require_jacobian(self) -> None:
        if not self.structure.has_jacobian:
            raise ValueError(_NO_JACOBIAN)

    def within(self, t0: Array, t1: Array) -> "Field":
        """The field for one step, kept off its ends, where it may jump or blow up."""
        if not self.structure.timed and self.own_split is None:
            return self
        inset = lambda t: jnp.finfo(t.dtype).eps * jnp.maximum(abs(t), abs(t1 - t0))
        low, high = jnp.where(t0 < t1, t0, t1), jnp.where(t0 < t1, t1, t0)
        return dataclasses.replace(self, window=(low + inset(low), high - inset(high)))

    def _time(self, t: Array) -> Array:
        if self.window is None:
            return t
        low, high = self.window
        return jnp.where(t < low, low, jnp.where(t > high, high, t))

    def f(self, t: Array, y: Array) -> Array:
        return self._regular(self._time(t), y)

    def for_many_calls(self) -> Callable[[Array, Array], Array]:
        """`f`, with the work on its parameters alone already done."""
        f = hoist(self._regular)
        return lambda t, y: f(self._time(t), y)

    def jacobian_entries(self, t: Array, y: Array) -> Callable[..., Array] | None:
        """A quick way to `∂f/∂y` at given rows and columns, if there is one."""
        if self.fluxes is None:
            return None
        fluxes, t, y = lax.stop_gradient((self.fluxes, self._time(t), y))
        return fluxes.jacobian(t, y)

    def time_derivative(self, t: Array, h: Array, y: Array) -> Array:
        """`∂f/∂t` at the start of a step of `h`, or zero where that is not finite."""
        f = regularise(self.written, "time") if self.mode is None else self._regular
        t = self._time(t)
        if self.structure.differentiable_in_time:
            slope = jax.jvp(lambda t: f(t, y), (t,), (jnp.ones_like(t),))[1]
        else:
            # A one-sided difference of order 2, at the spacing that balances its error
            # against rounding.
            dt = lax.stop_gradient((t + h * self.layout.eps ** (1 / 3)) - t)
            near, far = (f(t + k * dt, y) - f(t, y) for k in (1, 2))
            slope = (2 * near - far / 2) / jnp.where(dt == 0, 1, dt).astype(y.dtype)
        return jnp.where(jnp.isfinite(slope), slope, 0)

    def undefined(self, t: Array, y: Array) -> Array:
        """Where the user's field is NaN."""
        return jnp.isnan(self.written(self._time(t), y))

    def split(self, t: Array, y: Array, z: Array) -> Array:
        if self.own_split is None:
            return default_split(lambda x: self.f(t, x), y, z)
        split = regularise(self.own_split)
        if self.split_mode is not None and (modes := self._split_modes) is not None:
            split = modes.field(self.split_mode)
        return split(self._time(t), y, z)


# Storing each value within the field costs a gradient more than working it out again.
recomputed = ft.partial(jax.checkpoint, prevent_cse=False)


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
    if _has_references(total):
        raise ValueError(_REFERENCE)
    structure = analyse(total, layout.size)
    declared = [f for term, f in pairs if isinstance(term, MassActionTerm)]
    for f in [] if structure.quadratic else declared:
        _require_quadratic(analyse(trace(f, t, x), layout.size))
    split = None
    if any(_own_split(term) is not None for term in terms):
        split = trace(summed([symmetric_split(*pair) for pair in pairs]), t, x, x)
    fluxes, kinetics = None, kinetics_of(terms[0])
    if kinetics and len(terms) == 1 and structure.sparsity.width > _WIDE_ROW:
        rates, changes = kinetics.bind_fluxes(args, layout.dtype)
        fluxes = fluxes_if_cheaper(trace(rates, t, x), changes, structure.sparsity)
    quadratic = len(declared) == len(terms)
    return Field(total, split, layout, structure, quadratic, fluxes=fluxes)


@standard_promotion()
def has_switches(
    terms: list[dfx.AbstractTerm], t: Array, y: PyTree, args: PyTree
) -> bool:
    """It is false for any state or field that `build_field` would refuse."""
    leaves = jtu.tree_leaves(y)
    if not sum(map(jnp.size, leaves)) or any(map(jnp.iscomplexobj, leaves)):
        return False
    layout = Layout(y)
    flat = lambda t, x: layout.flatten(velocity(terms, t, layout.unflatten(x), args))
    f = trace(flat, t, jnp.zeros(layout.size, layout.dtype))
    return not _has_references(f) and find_switches(f, True, ALL_KNOTS) is not None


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
_NO_JACOBIAN = (
    "The vector field passes the state through a `jax.custom_vjp` or a callback, but "
    "an implicit step needs the Jacobian in forward mode. Give that function a "
    "`jax.custom_jvp` rule, or use `Guarded(diffrax.Tsit5())`. A `custom_vjp` on "
    "parameters alone is fine."
)
