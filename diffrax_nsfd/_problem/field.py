"""A vector field on a flat state, in each of the forms that a step needs."""

import dataclasses
import functools as ft
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.layout import Layout
from .._core.reductions import any_of
from .._program.analysis import Structure
from .._program.forcing import Forcing, find_forcing
from .._program.hoisting import hoist
from .._program.onsets import has_roots, with_chords
from .._program.operations import names_in
from .._program.rounded_rates import absorbed_rates
from .._program.singularities import FRACTIONAL, Scope, regularise
from .._program.sliding import sparsity_if_sliding
from .._program.switches import Switches, find_switches
from .._program.tables import evaluate, jacobian_entries, sample
from .._program.tracing import Traced
from .modes import Horizon, Modes, is_sliding
from .terms import default_split


class Field(eqx.Module):
    """`f(t, y)` and its symmetric split `φs(t, y, z)`, with `y` flat."""

    written: Traced  # `f` as the user wrote it.
    own_split: Traced | None
    layout: Layout
    structure: Structure = eqx.field(static=True)
    # Whether every term is a `MassActionTerm`.
    declared_quadratic: bool = eqx.field(static=True)
    window: tuple[Array, Array] | None = None
    # These are set only within a solve. See `with_switches` and `locked`.
    switches: tuple[Switches, Switches | None] | None = eqx.field(
        default=None, static=True
    )
    slides: bool = eqx.field(default=False, static=True)  # Whether the state could.
    mode: Array | None = None
    split_mode: Array | None = None
    horizon: Horizon | None = None  # With none, no pulse is looked for.
    origin: Array | None = None  # If there is one, a step's times are counted from it.
    ends: tuple[Array, ...] | None = None  # Only in a sweep. See `with_chords`.

    @property
    def quadratic(self) -> bool:
        """Whether `φs` is the bi-affine split of a quadratic field."""
        return self.structure.quadratic and self.own_split is None

    @property
    def transposable(self) -> bool:
        return "while" not in self.structure.operations

    @property
    def extended(self) -> bool:
        """Whether `f` is defined at some states where the user's field is NaN.

        That is so where we have extended a fractional power to negative numbers.
        """
        written = self.written
        # A locked field has its powers of time extended too.
        if self.mode is not None and regularise(written, "time") is not written:
            return bool(names_in(written.jaxpr) & FRACTIONAL)
        return not self.quadratic and bool(self.structure.operations & FRACTIONAL)

    @property
    def has_roots(self) -> bool:
        return has_roots(self.written)

    @property
    def has_onsets(self) -> bool:
        """Whether a rate could start as a root, so that steps move with its start."""
        return self.has_roots and self.structure.differentiable_in_time

    @property
    def modes(self) -> Modes:
        assert self.switches is not None
        spacing = jnp.inf if self.horizon is None else self.horizon.spacing
        return Modes(self.switches[0], self.written.constants, spacing, self.slides)

    @property
    def _split_modes(self) -> Modes | None:
        if self.own_split is None or self.switches is None or self.switches[1] is None:
            return None
        return Modes(self.switches[1], self.own_split.constants)

    def with_switches(self, signed: bool) -> "Field":
        """The same field, which knows of its switches if it has any."""
        if self.switches or (switches := find_switches(self.written, signed)) is None:
            return self
        of_split = self.own_split and find_switches(self.own_split, signed)
        self = dataclasses.replace(self, switches=(switches, of_split))
        if (sparsity := sparsity_if_sliding(switches, self.structure.sparsity)) is None:
            return self
        structure = dataclasses.replace(self.structure, sparsity=sparsity)
        return dataclasses.replace(self, structure=structure, slides=True)

    def locked(self, mode: Array, t: Array, y: Array) -> "Field":
        """The field in the mode that it has at `t` and `y`. NaN frees an entry."""
        split_mode = None
        if (modes := self._split_modes) is not None:
            released = any_of(jnp.isnan(mode) & self.modes.on_state)
            split_mode = modes.on_diagonal(t, y, released)
        return dataclasses.replace(self, mode=mode, split_mode=split_mode)

    def held_on(self, slide: Array, t: Array, y: Array, pull: Array) -> "Field":
        """A smooth field, which is drawn at the rate `pull` to a threshold through `y`.

        That is the one along which the mode `slide` does so, if it does.
        """
        modes, y, slid = self.modes, lax.stop_gradient(y), is_sliding(slide)
        mode = jnp.where(slid, slide, modes.own(t, y))
        level = modes.levels(mode, mode > jnp.round(mode), t, y)[jnp.argmax(slid)]
        value = lax.stop_gradient(jnp.where(slid.any(), level, 0))
        written = modes.field(mode, pull=(value, pull.astype(value.dtype)))
        smooth: Any = dict(own_split=None, switches=None, slides=False)
        return dataclasses.replace(self, written=written, **smooth)

    def _regularised(self, scope: Scope) -> Traced:
        if self.mode is None:
            return regularise(with_chords(self.written, self.ends), scope)
        return self.modes.field(self.mode, self.ends)

    @property
    def _regular(self) -> Traced:
        return self._regularised("state")

    @property
    def in_time(self) -> Traced:
        """`f` at the times as they are given, with a finite slope in those too."""
        return self._regularised("time")

    @property
    def _shaped(self) -> Traced:
        # Either side of a threshold works out all the shapes that a blend does.
        return self._regular if self.mode is None else self.modes.locked(self.mode)

    @property
    def forcing(self) -> Forcing | None:
        return find_forcing(self._shaped) if self.structure.timed else None

    def shape_bounds(self, times: Array, y: Array) -> Array:
        """See `Forcing`."""
        forcing = self.forcing
        assert forcing is not None
        return evaluate(forcing.bounds.of(self._shaped.constants), times, y)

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

    def clipped(self, t: Array) -> Array:
        """The time that the field reads: the nearest to `t` in the `window`."""
        t = t if self.origin is None else self.origin + t
        if self.window is None:
            return t
        low, high = self.window
        return jnp.where(t < low, low, jnp.where(t > high, high, t))

    def f(self, t: Array, y: Array) -> Array:
        return evaluate(self._regular, self.clipped(t), y, busy=True)

    def for_many_calls(self) -> Callable[[Array, Array], Array]:
        """`f`, with the work on its parameters alone already done."""
        f = hoist(self._regular)
        return lambda t, y: f(self.clipped(t), y)

    def sample(self, t: Array, y: Array) -> Array:
        """`f` with no derivative, for a use that is rare. It is quick to compile."""
        return sample(self._regular, self.clipped(t), y)

    def sample_written(self, t: Array, y: Array) -> Array:
        """The same for the field as the user wrote it."""
        return sample(self.written, t, y)

    def absorbed_rates(self, t: Array, y: Array) -> Array:
        """What `f` lacks through rounding. See `_program/rounded_rates.py`."""
        return absorbed_rates(*lax.stop_gradient((self._regular, self.clipped(t), y)))

    def jacobian_entries(
        self, t: Array, y: Array
    ) -> Callable[[np.ndarray, np.ndarray], Array | None]:
        """`∂f/∂y` at given rows and columns, or `None` if there is no quick way."""
        inputs = self._regular, self.structure.sparsity, self.clipped(t), y
        return ft.partial(jacobian_entries, *inputs)

    def time_derivative(self, t: Array, h: Array, y: Array) -> Array:
        """`∂f/∂t` at the start of a step of `h`, or zero where that is not finite."""
        f, t = ft.partial(evaluate, self.in_time, busy=True), self.clipped(t)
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
        return jnp.isnan(self.sample_written(self.clipped(t), y))

    def split(self, t: Array, y: Array, z: Array) -> Array:
        default = lambda: default_split(lambda x: self.f(t, x), y, z)
        if self.own_split is None:
            return default()
        split = regularise(self.own_split)
        if self.split_mode is not None and (modes := self._split_modes) is not None:
            split = modes.field(self.split_mode)
        own = lambda: evaluate(split, self.clipped(t), y, z, busy=True)
        if not self.slides or self.mode is None:
            return own()
        return lax.cond(any_of(is_sliding(self.mode)), default, own)


_NO_JACOBIAN = (
    "The vector field passes the state through a `jax.custom_vjp` or a callback, but "
    "an implicit step needs the Jacobian in forward mode. Give that function a "
    "`jax.custom_jvp` rule, or use `Guarded(diffrax.Tsit5())`. A `custom_vjp` on "
    "parameters alone is fine."
)
