"""Terms: a vector field, how to split it, and its domain."""

import abc
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
import jax.tree_util as jtu
from jaxtyping import Array, ArrayLike, PyTree

from .._core.layout import Layout, describe
from .._core.private import standard_promotion
from .domain import Domain, check_domain
from .totals import Flows

VectorField: TypeAlias = Callable[[Any, Any, Any], PyTree]
Split: TypeAlias = Callable[[Any, Any, Any, Any], PyTree]


class WrittenSwitches(NamedTuple):
    """The switches of a model whose formulas are known."""

    names: tuple[str, ...]
    unlisted: tuple[str, ...]  # Those that `jump_times` leaves out.
    repeat: bool
    use_parameters: bool  # Whether the times that it does list depend on `args`.


class AbstractKinetics(eqx.Module):
    """A vector field that knows its rate constants, so that they can be checked."""

    @abc.abstractmethod
    def bind(self, args: PyTree, dtype: Any) -> Callable[[Any, Array], Array]:
        """The field of `t` and the flat state, with its rates gathered once."""

    @abc.abstractmethod
    def check_state(self, y: PyTree) -> None:
        """Raises if `y` is not a state of this model."""

    @abc.abstractmethod
    def rate_constants(self, t: ArrayLike, args: PyTree) -> tuple[list[str], Array]:
        """The names and values of the parameters that must not be negative."""

    @abc.abstractmethod
    def jump_times(self, args: PyTree, span: tuple[float, float] | None = None) -> Any:
        """The known times at which the field jumps, or `None`."""

    @abc.abstractmethod
    def switches(self, args: PyTree) -> WrittenSwitches:
        """Its switches, by their formulas."""

    @abc.abstractmethod
    def flows(self) -> Flows | None:
        """The directions in which the state can move, if `args` cannot alter them."""

    @standard_promotion()
    def __call__(self, t: ArrayLike, y: PyTree, args: PyTree) -> PyTree:
        self.check_state(y)
        layout = Layout(y)
        return layout.unflatten(self.bind(args, layout.dtype)(t, layout.flatten(y)))


def check_signature(function: Any, name: str, parameters: str, hint: str) -> None:
    if not callable(function):
        raise TypeError(f"`{name}` must be a function `{name}({parameters})`.")
    try:
        signature = inspect.signature(function)
    except ValueError:  # Builtins may have no signature to read.
        return
    try:
        signature.bind(*parameters.split(", "))
    except TypeError:
        raise TypeError(
            f"`{name}` must have the signature `{name}({parameters})`, but takes "
            f"`{signature}`. {hint}".rstrip()
        ) from None


def _like_state(out: PyTree, y: PyTree, name: str) -> PyTree:
    if not Layout(y).matches(out):
        raise ValueError(
            f"`{name}` must return the same structure and shape as `y0`, which is "
            f"{describe(y)}, but it returned {describe(out)}."
        )
    return jtu.tree_map(lambda a, b: jnp.asarray(a, jnp.result_type(b, float)), out, y)


def default_split(f: Callable[[Any], Any], y: PyTree, z: PyTree) -> PyTree:
    """φ(y, z) for a field with no split of its own. It is symmetric in `y` and `z`."""
    middle = jtu.tree_map(lambda a, b: (a + b) / 2, y, z)
    return jtu.tree_map(lambda m, a, b: 2 * m - (a + b) / 2, f(middle), f(y), f(z))


class Diagonal(eqx.Module):
    """The vector field `phi(t, y, y, args)` of a split that the user wrote."""

    phi: Split

    def __call__(self, t: ArrayLike, y: PyTree, args: PyTree) -> PyTree:
        return self.phi(t, y, y, args)


class _DefaultSplit(eqx.Module):
    f: VectorField

    def __call__(self, t: ArrayLike, y: PyTree, z: PyTree, args: PyTree) -> PyTree:
        return default_split(lambda x: self.f(t, x, args), y, z)


class NonlocalTerm(dfx.ODETerm):
    """The ODE `dy/dt = phi(t, y, y, args)`, together with its split `phi`.

    Use it for rates that are not quadratic, such as Michaelis-Menten or Hill terms.
    Each step is then a root find. Diffrax's own solvers treat it as an `ODETerm`, and
    ignore its domain.
    """

    domain: Domain | None

    def __init__(self, phi: Split, domain: Domain | None = None):
        """**Arguments:**

        - `phi`: a smooth function `phi(t, y, z, args)` that returns a PyTree like `y`.
        - `domain`: the region that solutions must stay in, or `None` for no constraint.
        """
        hint = "For a plain vector field, use `NonlocalTerm.from_vector_field(f)`."
        check_signature(phi, "phi", "t, y, z, args", hint)
        check_domain(domain)
        self.vector_field = phi.f if isinstance(phi, _DefaultSplit) else Diagonal(phi)
        self.domain = domain

    @classmethod
    def from_vector_field(
        cls, f: VectorField, domain: Domain | None = None
    ) -> "NonlocalTerm":
        """Splits any `f(t, y, args)` as `2 f((y + z)/2) - (f(y) + f(z))/2`.

        If `f` turns out to be quadratic, it is solved as a `MassActionTerm` would be.
        """
        check_signature(f, "f", "t, y, args", "For a split, use `NonlocalTerm(phi)`.")
        return cls(_DefaultSplit(f), domain)

    @property
    def phi(self) -> Split:
        """The split `phi(t, y, z, args)`."""
        field = self.vector_field
        return field.phi if isinstance(field, Diagonal) else _DefaultSplit(field)

    def vf(self, t: Any, y: PyTree, args: PyTree) -> PyTree:
        name = "phi" if isinstance(self.vector_field, Diagonal) else "f"
        return _like_state(self.vector_field(t, y, args), y, name)


class _Matrices(eqx.Module):
    P: Callable[[Array], ArrayLike] | Array
    A: Array
    b: Array

    @standard_promotion()
    def __call__(self, t: ArrayLike, y: Array, args: PyTree) -> Array:
        if not eqx.is_array(y) or y.shape != self.b.shape:
            raise ValueError(
                f"`y0` must be an array of shape {self.b.shape}, to match `A` and `b`, "
                f"but is {describe(y)}."
            )
        P = jnp.asarray(self.P(y)) if callable(self.P) else self.P @ y
        if P.shape != self.A.shape:
            raise ValueError(f"`P(x)` must have shape {self.A.shape}, not {P.shape}.")
        return (P + self.A) @ y + self.b


class MassActionTerm(dfx.ODETerm):
    """The ODE `dy/dt = f(t, y, args)`, with `f` of degree at most two in `y`.

    Each step is one linear solve, and the safe step size can be computed ahead. The
    coefficients may depend on `t` and `args` in any way. Diffrax's own solvers treat
    it as an `ODETerm`, and ignore its domain.
    """

    domain: Domain | None

    def __init__(self, f: VectorField, domain: Domain | None = Domain()):
        """**Arguments:**

        - `f`: the vector field. Its degree is checked when it is first traced.
        - `domain`: the region that solutions must stay in, or `None` for no constraint.
        """
        check_signature(f, "f", "t, y, args", "For a split, use `NonlocalTerm(phi)`.")
        check_domain(domain)
        self.vector_field = f
        self.domain = domain

    @classmethod
    def from_matrices(
        cls,
        P: Callable[[Array], ArrayLike] | ArrayLike,
        A: ArrayLike,
        b: ArrayLike,
        domain: Domain | None = Domain(),
    ) -> "MassActionTerm":
        """The paper's form, `f(x) = P(x) x + A x + b`.

        **Arguments:**

        - `P`: a linear function from `x` to an `(n, n)` matrix, or an `(n, n, n)` array
            that stands for `P(x) = P @ x`.
        - `A`: the whole linear part, of shape `(n, n)`.
        - `b`: the constant part, of shape `(n,)`.
        - `domain`: as for `MassActionTerm`.
        """
        A, b = jnp.asarray(A), jnp.asarray(b)
        if b.ndim != 1 or A.shape != b.shape * 2:
            raise ValueError(
                f"`A` and `b` must have shapes (n, n) and (n,), not {A.shape} and "
                f"{b.shape}."
            )
        quadratic = P if callable(P) else jnp.asarray(P)
        if not callable(quadratic) and quadratic.shape != b.shape * 3:
            raise ValueError(
                f"`P` must be a function of `x`, or an array of shape {b.shape * 3}, "
                f"not {quadratic.shape}."
            )
        return cls(_Matrices(quadratic, A, b), domain)

    def vf(self, t: Any, y: PyTree, args: PyTree) -> PyTree:
        return _like_state(self.vector_field(t, y, args), y, "f")
