"""The paper's scheme as a Diffrax solver."""

from typing import Any, ClassVar

import equinox as eqx

from .._guard.proposal import AbstractMethod
from .._loop.accuracy import STABLE, Tolerance
from .._methods.composition import FRACTIONS, Composition
from .._methods.scheme import Scheme
from .._methods.single_step import SingleStep
from .nsfd import AbstractNSFD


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
