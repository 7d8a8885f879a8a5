"""One step of Anguelov and Lubuma's scheme, `x' = x + h φs(x, x')`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import lax
from jaxtyping import Array

from .._core.private import standard_promotion
from .._core.reductions import any_of
from .._core.rounding import NEGLIGIBLE, underflow
from .._core.status import NO_ROOT, NONFINITE, OK, status_if
from .._linear.choice import Factoriser
from .._linear.systems import LinearSystem, Scaled
from .._problem.field import Field

# Cancellation within the field can stall a small state short of working precision.
# This much of its own size is then accepted.
_STALLED_RTOL = 1e-3


class Equation(eqx.Module):
    """`increment = h φs(x, x + increment)`."""

    field: Field
    factorise: Factoriser
    t: Array
    h: Array
    x: Array

    def split(self, increment: Array) -> Array:
        return self.field.split(self.t, self.x, self.x + increment)

    def linearise(self, increment: Array) -> tuple[Array, LinearSystem]:
        """The residual, and its Jacobian."""
        split, slope = jax.linearize(self.split, increment)
        K = Scaled(self.h, slope, self.x, self.field.transposable)
        return increment - self.h * split, self.factorise(K)


class _Iterate(NamedTuple):
    increment: Array
    update: Array  # The last one's size, relative to the state.
    converged: Array
    steps: Array


def _newton(
    equation: Equation, guess: Array, noise: Array, max_steps: int
) -> tuple[Array, Array]:
    """Newton's method, until only rounding error is left.

    Optimistix's `Newton` needs the residual below a fixed `atol`, which cannot be both
    this tight and reachable for every scaling of a model. Each state is judged on its
    own scale, to which `noise` adds the terms that cancel in its rate.
    """
    eps = equation.field.layout.eps

    def improve(last: _Iterate) -> _Iterate:
        residual, jacobian = equation.linearise(last.increment)
        correction = jacobian.solve(residual)
        size = jnp.abs(equation.x) + jnp.abs(last.increment)
        scale = jnp.max(size)
        size += noise + NEGLIGIBLE * scale + underflow(size, eps)
        update = jnp.max(jnp.abs(correction) / size)
        rate = update / last.update
        stalled = (rate >= 1 / 2) | (last.steps + 1 == max_steps)
        normwise = jnp.max(jnp.abs(correction) / (size + eps**0.5 * scale))
        # Near a root, either the next update would be lost in rounding or this one was.
        converged = (
            (update <= 4 * eps)
            | ((update <= eps**0.5) & (update * rate <= eps))
            | ((normwise <= eps**0.5) & (update <= _STALLED_RTOL) & stalled)
        )
        return _Iterate(last.increment - correction, update, converged, last.steps + 1)

    def unfinished(now: _Iterate) -> Array:
        return (
            ~now.converged
            & (now.steps < max_steps)
            & jnp.all(jnp.isfinite(now.increment))
        )

    unknown = jnp.full((), jnp.nan, guess.dtype)
    start = _Iterate(guess, unknown, jnp.asarray(False), jnp.asarray(0))
    end = lax.while_loop(unfinished, improve, start)
    return end.increment, end.converged


def _residual(increment: Array, equation: Equation) -> Array:
    return increment - equation.h * equation.split(increment)


# Optimistix's own rule raises when a step that will be rejected is singular.
@eqx.filter_custom_jvp
@standard_promotion()
def _root(
    equation: Equation, guess: Array, noise: Array, finder: Any, max_steps: int
) -> tuple[Array, Array]:
    if finder is None:
        root, converged = _newton(equation, guess, noise, max_steps)
    else:
        solution = optx.root_find(
            _residual, finder, guess, equation, max_steps=max_steps, throw=False
        )
        root, converged = solution.value, solution.result == optx.RESULTS.successful
    return root, converged & jnp.all(jnp.isfinite(root))


@_root.def_jvp
@standard_promotion()
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    equation = primals[0]
    root, converged = _root(*primals)
    increment = lambda equation: equation.h * equation.split(root)
    _, push = eqx.filter_jvp(increment, (equation,), tangents[:1])
    tangent = None if push is None else equation.linearise(root)[1].solve(push)
    return (root, converged), (tangent, None)


def find_root(
    equation: Equation,
    guess: Array,
    noise: Array,
    finder: optx.AbstractRootFinder | None,
    max_steps: int,
) -> tuple[Array, Array]:
    """The root near `guess`, and whether it was found."""
    return _root(equation, *lax.stop_gradient((guess, noise)), finder, max_steps)


class SchemeStep(NamedTuple):
    increment: Array  # x' - x
    status: Array
    system: LinearSystem  # I - h/2 J(x), factored


class Scheme(NamedTuple):
    field: Field
    factorise: Factoriser
    linear: bool  # Whether the linear step is the whole answer.
    root_finder: optx.AbstractRootFinder | None
    root_find_max_steps: int

    def linearise(self, t: Array, h: Array, x: Array) -> tuple[Array, LinearSystem]:
        """`f(x)` and `I - h/2 J(x)`, at the middle of a step."""
        f, J = jax.linearize(lambda x: self.field.f(t + h / 2, x), x)
        entries = self.field.jacobian_entries(t + h / 2, x)
        K = Scaled(h.astype(x.dtype) / 2, J, x, self.field.transposable, entries)
        return f, self.factorise(K)

    def step(self, t: Array, h: Array, x: Array) -> SchemeStep:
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
        return SchemeStep(increment, status, system)
