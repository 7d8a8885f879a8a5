"""One step of Anguelov and Lubuma's scheme, `x' = x + h φs(x, x')`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array

from .._core.reductions import any_of
from .._core.status import NO_ROOT, NONFINITE, OK, status_if
from .._linear.choice import Factoriser
from .._linear.systems import Scaled, System
from .._problem.field import Field
from .roots import Equation, find_root


class Step(NamedTuple):
    increment: Array  # x' - x
    status: Array
    system: System  # I - h/2 J(x), factored


class Scheme(NamedTuple):
    field: Field
    factorise: Factoriser
    linear: bool  # Whether the linear step is the whole answer.
    root_finder: optx.AbstractRootFinder | None
    root_find_max_steps: int

    def linearise(self, t: Array, h: Array, x: Array) -> tuple[Array, System]:
        """`f(x)` and `I - h/2 J(x)`, at the middle of a step."""
        f, J = jax.linearize(lambda x: self.field.f(t + h / 2, x), x)
        entries = self.field.jacobian_entries(t + h / 2, x)
        K = Scaled(h.astype(x.dtype) / 2, J, x, self.field.transposable, entries)
        return f, self.factorise(K)

    def step(self, t: Array, h: Array, x: Array) -> Step:
        """Steps from `x` at time `t`. `h` is negative backwards in time."""
        # For a quadratic field, (I - h/2 J(x)) (x' - x) = h f(x).
        f, system = self.linearise(t, h, x)
        middle, h = t + h / 2, h.astype(x.dtype)
        slope = system.solve(f)
        increment, status = h * slope, system.status(f, slope, self.field.layout.eps)

        # For any other, that is the first guess at the root.
        if not self.linear:
            equation = Equation(self.field, self.factorise, middle, h, x)
            noise = system.noise(jnp.abs(x) + jnp.abs(increment))
            failure = status_if(any_of(~jnp.isfinite(increment)), NONFINITE, NO_ROOT)
            increment, found = find_root(
                equation, increment, noise, self.root_finder, self.root_find_max_steps
            )
            status = status_if((status == OK) & ~found, failure, status)
        return Step(increment, status, system)
