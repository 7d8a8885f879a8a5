"""What every way of solving with a step's matrix `I - K` provides."""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.private import unvmap_any
from .._core.reductions import any_of, largest
from .._core.rounding import Rounding
from .._core.status import NONFINITE, SINGULAR, STALLED, status_if
from .._program.sparsity import Sparsity

LinearMap: TypeAlias = Callable[[Array], Array]

# A solution is suspect if its right-hand side is within this many of its last places.
_SINGULAR_ULPS = 4


class Scaled(NamedTuple):
    """`factor * J`. Kept apart, XLA can pick out entries of `J` without forming it."""

    factor: Array
    J: LinearMap
    state: Array  # Where `J` is taken.
    transposable: bool = True
    # Those of `J` at given rows and columns, or `None` if there is no quick way.
    entries: Callable[[np.ndarray, np.ndarray], Array | None] = lambda *_: None

    def __call__(self, x: Array) -> Array:
        return self.factor * self.J(x)

    def at(self, sparsity: Sparsity, rows: np.ndarray, columns: np.ndarray) -> Array:
        """Some of its non-zeros, with no derivative."""
        if (entries := self.entries(rows, columns)) is None:
            entries = sparsity.entries(self.J, self.factor.dtype, rows, columns)
        return lax.stop_gradient(self.factor * entries)


class LinearSystem(abc.ABC):
    """`I - K`, factored once to be solved many times. Lives within one trace."""

    # What a solution that is not finite means.
    failure: int = SINGULAR

    def __init__(self, K: Scaled):
        self.K = K

    @abc.abstractmethod
    def _solve(self, matvec: LinearMap, b: Array, transposed: bool) -> Array: ...

    @abc.abstractmethod
    def rounding(self, size: Array) -> Rounding:
        """The rounding in a step from a state of this size."""

    def noise(self, size: Array) -> Array:
        """`rounding(size).noise`, or an estimate of it where that is much cheaper."""
        return self.rounding(size).noise

    def grows_slower(self, rates: Array, among: Array) -> Array:
        """Whether the states `among` surely cannot feed each other at these `rates`.

        That is so if `diag(rates) - K` is an M-matrix on those states, once every entry
        of `K` off the diagonal is made positive.
        """
        return jnp.asarray(False)

    def feedback_below(self, rate: float, empty: Array) -> Array:
        """Whether these `empty` states grow slower than `rate` by feeding each other.

        None of them can lower the rate of another, so the largest row sum of `K` among
        them bounds their growth. It may be far too large, so a direct solver uses
        `grows_slower`, which is exact for such states.
        """
        sums = lax.stop_gradient(self.K(empty.astype(self.K.state.dtype)))
        return ~any_of(empty & ~(sums < rate))

    def status(
        self, b: Array, x: Array, eps: float, later: Array | None = None
    ) -> Array:
        """Fails an `x` that is not finite, or that only rounding has kept finite.

        `later` is the last of further solutions, each of which fed the next.
        """
        size = largest(x)
        huge = ~(size <= largest(b) / (_SINGULAR_ULPS * eps))
        unsolved = ~jnp.isfinite(size) | (huge & self._nearly_singular(x, huge, eps))
        if later is not None and self.failure == STALLED:
            # Unlike an elimination, an iteration can fail at any of them.
            unsolved |= ~jnp.all(jnp.isfinite(later))
        status = status_if(unsolved, self.failure)
        return status_if(jnp.isfinite(largest(b)), status, NONFINITE)

    def _nearly_singular(self, x: Array, huge: Array, eps: float) -> Array:
        """Whether a `huge` solution comes from a matrix that is nearly singular.

        States in very different units can also make it huge. But only a nearly singular
        matrix enlarges it again when it is solved for a second time.
        """

        def grows_again() -> Array:
            unit = lax.stop_gradient(x / largest(x))
            return ~(largest(lax.stop_gradient(self.solve(unit))) <= eps**-0.5)

        return lax.cond(unvmap_any(huge), grows_again, lambda: huge)

    def solve(self, b: Array) -> Array:
        """The solution, differentiated implicitly. It is not finite on failure."""
        transposed = lambda matvec, b: self._solve(matvec, b, True)
        return lax.custom_linear_solve(
            lambda x: x - self.K(x),
            b,
            lambda matvec, b: self._solve(matvec, b, False),
            transposed if self.K.transposable else None,
        )
