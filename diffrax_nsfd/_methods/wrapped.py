"""One step of any of Diffrax's own solvers, as a method."""

import dataclasses
import functools as ft
import math
from typing import Any, NamedTuple, Self, TypeVar

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .._core.private import use_stepsize_tol
from .._core.reductions import total
from .._core.rounding import Rounding
from .._core.status import NO_ROOT, status_if
from .._core.trees import choose_lazily, zeros_like
from .._guard.proposal import AbstractMethod, Estimate, Proposal
from .._problem.field import Field
from .._program.tracing import Traced

# Diffrax's dense output has degree 4 or less, but for `Dopri8`'s.
_DEGREE, _DEGREE_BEYOND_ORDER_5 = 4, 7

_Solver = TypeVar("_Solver")


class SolverMemory(NamedTuple):
    known: Bool[Array, ""]  # If not, the solver starts afresh.
    state: PyTree


@ft.cache
def _sampling(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Fractions of a step, and the map from a curve there to its control points.

    Both the values and the inner control points are measured from the chord.
    """
    k = np.arange(1, degree)
    s = (1 - np.cos(np.pi * k / degree))[:, None] / 2
    binomials = np.array([math.comb(degree, i) for i in k])
    return s[:, 0], np.linalg.inv(binomials * s**k * (1 - s) ** (degree - k))


def _whole(t: Any, y: Any, method: Any) -> Array:
    return method.f.f(t, y)


def _explicit(t: Any, y: Any, method: Any) -> Array:
    assert method.explicit is not None
    return method.explicit(method.f.clipped(t), y)


def _implicit(t: Any, y: Any, method: Any) -> Array:
    return _whole(t, y, method) - _explicit(t, y, method)


def with_stage_loop(solver: dfx.AbstractSolver, kind: str) -> dfx.AbstractSolver:
    """Diffrax's default loop over the stages has no derivative in forward mode."""
    is_runge_kutta = lambda x: isinstance(x, dfx.AbstractRungeKutta)

    def choose(x: Any) -> Any:
        if not is_runge_kutta(x) or x.scan_kind is not None:
            return x
        return eqx.tree_at(lambda x: x.scan_kind, x, kind, is_leaf=lambda x: x is None)

    return jtu.tree_map(choose, solver, is_leaf=is_runge_kutta)


def with_tolerances_of(controller: Any, solver: _Solver) -> _Solver:
    """Fills in a root finder made by `diffrax.with_stepsize_controller_tols`."""
    finder, names = lambda x: getattr(x, "root_finder", None), ("rtol", "atol", "norm")
    unset = [x for x in names if getattr(finder(solver), x, None) is use_stepsize_tol]
    if not unset:
        return solver
    if not isinstance(controller, dfx.AbstractAdaptiveStepSizeController):
        raise ValueError(
            "This `root_finder` takes its tolerances from an adaptive controller, but "
            "there is none. Give it `rtol` and `atol`, or leave `root_finder` out."
        )
    pick = lambda source: [getattr(source, name) for name in unset]
    return eqx.tree_at(lambda x: pick(finder(x)), solver, pick(controller))


class Wrapped(AbstractMethod):
    solver: dfx.AbstractSolver
    f: Field
    explicit: Traced | None  # For an IMEX solver, the first of its two terms.
    memory: SolverMemory | None = None

    @property
    def field(self) -> Field:
        return self.f

    @property
    def terms(self) -> dfx.AbstractTerm:
        if self.explicit is None:
            return dfx.ODETerm(_whole)
        return dfx.MultiTerm(dfx.ODETerm(_explicit), dfx.ODETerm(_implicit))

    def resuming(self, memory: SolverMemory | None) -> Self:
        return dataclasses.replace(self, memory=memory)

    def empty_memory(self, t: Array, y: Array) -> SolverMemory:
        init = lambda: self.solver.init(self.terms, t, t, y, self)
        return SolverMemory(jnp.asarray(False), zeros_like(jax.eval_shape(init)))

    def propose(self, t: Array, h: Array, y0: Array) -> Proposal:
        assert self.memory is not None
        solver, terms, (known, state) = self.solver, self.terms, self.memory
        init = lambda: solver.init(terms, t, t + h, y0, self)
        state = choose_lazily(~known, init, state)
        y1, error, info, state, result = solver.step(
            terms, t, t + h, y0, self, state, False
        )
        error = jnp.zeros_like(y0) if error is None else lax.stop_gradient(error)
        high = (solver.order(terms) or 0) > 5
        s, to_controls = _sampling(_DEGREE_BEYOND_ORDER_5 if high else _DEGREE)

        def estimate(_: Array) -> Estimate:
            # Within the unit interval, the fractions are not lost in rounding of `t`.
            curve = solver.interpolation_cls(t0=0 * h, t1=1 + 0 * h, **info)
            values = jax.vmap(curve.evaluate)(s.astype(h.dtype))
            bends = values - y0 - s.astype(y0.dtype)[:, None] * (y1 - y0)
            offsets = total(to_controls.astype(y0.dtype)[..., None] * bends, axis=1)
            return Estimate(error, offsets, error)

        return Proposal(
            increment=y1 - y0,
            status=status_if(~dfx.is_okay(result), NO_ROOT),
            estimate=estimate,
            rounding=lambda size: Rounding(size, jnp.zeros_like(size)),
            memory=SolverMemory(jnp.asarray(True), state),
        )
