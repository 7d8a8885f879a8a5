"""The solvers that are built from the paper's step."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import optimistix as optx

from .._core.rounding import NEGLIGIBLE
from .._guard.proposal import AbstractMethod
from .._linear.choice import LinearSolver
from .._loop.fixed import STABLE, Tolerance
from .._methods.blend import WEIGHTS, Blend
from .._methods.composition import FRACTIONS, Composition
from .._methods.scheme import Scheme
from .._methods.single_step import SingleStep
from .._methods.wrapped import with_tolerances_of
from .._problem.domain import Domain, for_solver
from .._problem.field import Field
from .base import Use, require_count
from .implicit import AbstractLinearlyImplicit


class AbstractNSFD(AbstractLinearlyImplicit):
    keeps_to_bound: ClassVar[bool] = True

    root_finder: optx.AbstractRootFinder | None = eqx.field(default=None, kw_only=True)
    root_find_max_steps: int = eqx.field(default=16, kw_only=True)
    linear_solver: LinearSolver = eqx.field(default="auto", kw_only=True)
    max_substeps: int = eqx.field(default=4096, kw_only=True)
    population_floor: float | None = eqx.field(
        default=NEGLIGIBLE, kw_only=True, static=True
    )
    domain: Domain | None = eqx.field(default=None, converter=for_solver, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.root_finder, optx.AbstractIterativeSolver | None):
            raise TypeError(
                "`root_finder` must be `None` or an Optimistix solver, such as "
                "`optimistix.Newton(rtol=1e-12, atol=1e-12)`."
            )
        require_count("root_find_max_steps", self.root_find_max_steps)

    @abc.abstractmethod
    def _from_scheme(self, scheme: Scheme) -> AbstractMethod:
        """The method, made of the paper's steps."""

    def _method(self, field: Field, use: Use) -> AbstractMethod:
        finder, factorise = self.root_finder, self._factoriser(field, use)
        linear = field.declared_quadratic or (field.quadratic and finder is None)
        scheme = Scheme(field, factorise, linear, finder, self.root_find_max_steps)
        return self._from_scheme(scheme)

    def _under(self, controller: Any) -> Self:
        return with_tolerances_of(controller, self)


class _Order(int):
    """A number that Diffrax can call, since it asks each solver for `order(terms)`."""

    def __call__(self, terms: Any) -> int:
        return int(self)


def _as_order(order: int) -> _Order:
    if order not in (2, *FRACTIONS):
        raise ValueError(f"`order` must be 2, 4 or 6, not {order!r}.")
    return _Order(order)


class ReversibleNSFD(AbstractNSFD):
    """Anguelov and Lubuma's second-order, time-reversible nonstandard scheme.

    Use it for population models that must stay in their domain. It keeps linear
    invariants, equilibria and their stability. It takes any ODE term and any step size
    controller. A fixed step longer than h̄ is divided into equal safe parts, and a step
    that would still leave the domain is redone in smaller ones.

    Orders 4 and 6 are symmetric compositions of 5 and 9 of its steps, some of them
    backwards. They reach a small error far sooner, and are reversible too. h̄ does not
    certify them, so each step is checked, and halved if it leaves the domain or comes
    near a pole.

    It does not damp fast modes. For stiff problems use
    [`Rodas5P`][diffrax_nsfd.Rodas5P].

    **Arguments:**

    - `order`: 2, 4 or 6.
    - `root_finder`: an Optimistix root finder, for fields that are not quadratic.
        `None` is Newton's method, run to working precision. One given here is used
        for every term except `MassActionTerm`.
    - `root_find_max_steps`: the most iterations in one root find.
    - `linear_solver`: `"auto"`, `"sparse"`, `"dense"`, `"iterative"`,
        `"preconditioned"` or a Lineax solver. A `root_finder` given above has a linear
        solver of its own.
    - `max_substeps`: the most parts, retries included, in one fixed step.
    - `population_floor`: under error control, each population that can regrow is
        followed in relative terms whatever `atol` is, down to this fraction of its
        starting value. The solve fails if it comes back from below there. 0 follows it
        to underflow, and `None` turns all that off.
    - `domain`: a [`Domain`][diffrax_nsfd.Domain], for a term that has none, such as a
        plain `ODETerm`. If the term has one too, the solution is kept in both.
    """

    for_stiff_problems: ClassVar[bool] = False

    order: _Order = eqx.field(default=_Order(2), converter=_as_order, static=True)  # pyright: ignore

    def error_order(self, terms: Any) -> int:
        return self.order + 1

    def _from_scheme(self, scheme: Scheme) -> AbstractMethod:
        if self.order == 2:
            return SingleStep(scheme)
        return Composition(scheme, int(self.order))

    def _fixed_tolerance(self, has_domain: bool) -> Tolerance | None:
        return None if self.order == 2 else STABLE


class DampedNSFD(AbstractNSFD):
    """A blend of NSFD steps that damps fast modes.

    For stiff models, prefer [`Rodas5P`][diffrax_nsfd.Rodas5P], which is faster.

    Use it with `diffrax.PIDController`, whose steps are then not held to h̄. With Kₙ
    the result of n steps of h/n, order 2 is `(K₁ + K₂)/2`, which is L-stable. Order 4
    is `-13/64 K₁ + 1/2 K₂ + 45/64 K₃`, which is stable within 85° of the negative real
    axis and also has the factor 0 at infinity. It takes twice the work a step, and
    usually pays for it.

    **It keeps** linear invariants, equilibria and the domain. A step that would leave
    the domain moves towards K₂, or else is rejected or divided. Fixed steps are held to
    h̄ when that takes at most `max_substeps` parts.

    **It gives up** reversibility, and the exact stability of equilibria: a long step
    can damp a fast unstable mode, unless that mode is a small population. In very stiff
    components both orders fall to 2.

    **Arguments:**

    - `order`: 2 or 4.

    The others are as for [`ReversibleNSFD`][diffrax_nsfd.ReversibleNSFD].
    """

    for_stiff_problems: ClassVar[bool] = True
    blend_order: int

    def __init__(
        self,
        order: int = 2,
        *,
        root_finder: optx.AbstractRootFinder | None = None,
        root_find_max_steps: int = 16,
        linear_solver: LinearSolver = "auto",
        max_substeps: int = 4096,
        population_floor: float | None = NEGLIGIBLE,
        domain: Domain | None = None,
    ):
        if order not in WEIGHTS:
            raise ValueError(f"`order` must be 2 or 4, not {order!r}.")
        self.blend_order = order
        self.root_finder = root_finder
        self.root_find_max_steps = root_find_max_steps
        self.linear_solver = linear_solver
        self.max_substeps = max_substeps
        self.population_floor = population_floor
        self.domain = domain

    def order(self, terms: Any) -> int:
        return self.blend_order

    def error_order(self, terms: Any) -> int:
        return len(WEIGHTS[self.blend_order]) + 1

    def _from_scheme(self, scheme: Scheme) -> AbstractMethod:
        return Blend(scheme, self.blend_order)
