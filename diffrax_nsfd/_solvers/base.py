"""The options of the NSFD solvers, and their place in Diffrax's loop."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
import lineax as lx
import optimistix as optx
from jaxtyping import Array, PyTree

from .._bounds.preflight import Fault, count_parts, preflight, report
from .._core.caller import Caller, find_caller
from .._core.private import WrapTerm, use_stepsize_tol
from .._core.status import OK, TOO_STIFF, status_if, to_result
from .._guard.adaptive import adaptive_step
from .._guard.fixed import fixed_step
from .._guard.interpolation import ConvexInterpolation
from .._guard.proposal import AbstractMethod
from .._guard.substeps import Subdivision
from .._linear.choice import METHODS, Factoriser, LinearSolver, choose
from .._model.field import Field, as_time, build_field, build_region, unwrap, velocity
from .._scheme.step import Scheme


class SolverState(eqx.Module):
    step_limit: Array
    cap_bounds: Array | None
    # Diffrax keeps stepping a batch's failed members. This lets them idle.
    status: Array


_Output: TypeAlias = tuple[
    PyTree, PyTree | None, dict[str, Any], SolverState, dfx.RESULTS
]


class AbstractNSFD(dfx.AbstractAdaptiveSolver[SolverState]):
    # Not an `AbstractImplicitSolver`, since `HalfSolver` cannot wrap one of those.

    term_structure: ClassVar = dfx.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., ConvexInterpolation]] = (
        ConvexInterpolation
    )
    # Whether the solver is meant for steps far beyond h̄.
    for_stiff_problems: eqx.AbstractClassVar[bool]

    root_finder: optx.AbstractRootFinder | None = eqx.field(default=None, kw_only=True)
    root_find_max_steps: int = eqx.field(default=16, kw_only=True)
    linear_solver: LinearSolver = eqx.field(default="auto", kw_only=True)
    max_substeps: int = eqx.field(default=4096, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.root_finder, optx.AbstractIterativeSolver | None):
            raise TypeError(
                "`root_finder` must be `None` or an Optimistix solver, such as "
                "`optimistix.Newton(rtol=1e-12, atol=1e-12)`."
            )
        ours = isinstance(self.linear_solver, str) and self.linear_solver in METHODS
        if not ours and not isinstance(self.linear_solver, lx.AbstractLinearSolver):
            raise ValueError(
                f"`linear_solver` must be a Lineax solver or one of {METHODS}, not "
                f"{self.linear_solver!r}."
            )
        for name in ("root_find_max_steps", "max_substeps"):
            value = getattr(self, name)
            if not isinstance(value, int) or value < 1:
                raise ValueError(f"`{name}` must be a positive integer, not {value!r}.")

    @abc.abstractmethod
    def _method(self, scheme: Scheme) -> AbstractMethod:
        """The method whose steps the guard is to judge."""

    def func(self, terms: Any, t0: Any, y0: PyTree, args: PyTree) -> PyTree:
        parts, direction = unwrap(terms)
        return velocity(parts, as_time(t0, direction), y0, args)

    def init(
        self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree
    ) -> SolverState:
        caller = find_caller()
        _, limit, bounds, faults = preflight(terms, as_time(t0), y0, args)
        if self.for_stiff_problems:
            if isinstance(terms, WrapTerm) and not caller.found:
                # An unseen controller may be adaptive, and h̄ would make it crawl.
                limit = jnp.full_like(limit, jnp.inf)
        elif not caller.adaptive:
            longest = t1 - t0
            if isinstance(caller.stepsize_controller, dfx.StepTo):
                longest = jnp.max(jnp.diff(caller.stepsize_controller.ts))
            too_stiff = count_parts(longest, limit) > self.max_substeps
            faults = [*faults, Fault(too_stiff[None], TOO_STIFF, (_TOO_STIFF,))]
        # The status is read by every step, so an error hung on it cannot be dropped.
        return SolverState(limit, bounds, report(faults, caller.throw))

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: PyTree,
        solver_state: SolverState,
        made_jump: Any,
    ) -> _Output:
        del made_jump
        caller = find_caller()
        return self._step(
            terms,
            as_time(t0),
            as_time(t1),
            y0,
            args,
            solver_state,
            _with_controller_tolerances(self.root_finder, caller),
            adaptive=caller.adaptive,
            # A caller that is not known may want the error.
            estimate=self.for_stiff_problems or not caller.found,
        )

    # Diffrax traces each step three times or more, which this makes once.
    @eqx.filter_jit
    def _step(
        self,
        terms: Any,
        t0: Array,
        t1: Array,
        y0: PyTree,
        args: PyTree,
        state: SolverState,
        root_finder: optx.AbstractRootFinder | None,
        *,
        adaptive: bool,
        estimate: bool,
    ) -> _Output:
        summands, direction = unwrap(terms)
        t, h = as_time(t0, direction), as_time(t1 - t0, direction)
        field = build_field(summands, t, y0, args)
        layout = field.layout
        y = layout.flatten(y0)
        region = build_region(summands, layout, y, args, direction, state.cap_bounds)
        method = lambda **options: self._method(
            self._scheme(field, root_finder, **options)
        )

        if adaptive:
            # A shorter step needs no pivoting, and error control needs fewer digits.
            unpivoted = method(pivot=False, max_growth=layout.eps ** (-1 / 3))
            out, y1 = adaptive_step(unpivoted, region, t, h, y, state.status)
            knots = None
        else:
            parts, status = self._safe_parts(h, state)
            subdivision = Subdivision(method(pivot=True), parts, self.max_substeps)
            out, knots = fixed_step(
                method(pivot=False), region, t, h, y, status, subdivision, estimate
            )
            y1 = out.y1

        error = None if out.error is None else layout.unflatten(out.error)
        dense_info = dict(
            y0=y, y1=out.y1, controls=out.controls, knots=knots, layout=layout
        )
        state = SolverState(state.step_limit, state.cap_bounds, out.status)
        return layout.unflatten(y1), error, dense_info, state, to_result(out.status)

    def _scheme(
        self, field: Field, root_finder: optx.AbstractRootFinder | None, **options: Any
    ) -> Scheme:
        sparsity = field.structure.sparsity
        linear_solver = choose(self.linear_solver, sparsity, self.for_stiff_problems)
        factorise = Factoriser(sparsity, linear_solver, **options)
        linear = field.declared_quadratic or (field.quadratic and root_finder is None)
        return Scheme(field, factorise, linear, root_finder, self.root_find_max_steps)

    def _safe_parts(self, h: Array, state: SolverState) -> tuple[Array, Array]:
        """How many parts hold a fixed step to h̄, and the status if too many do."""
        parts = count_parts(jnp.abs(h), state.step_limit)
        too_many, status = parts > self.max_substeps, state.status
        if self.for_stiff_problems:
            return jnp.where(too_many, 1, parts), status
        return parts, status_if(too_many & (status == OK), TOO_STIFF, status)


def _with_controller_tolerances(root_finder: Any, caller: Caller) -> Any:
    """Fills in a root finder made by `diffrax.with_stepsize_controller_tols`."""
    names = ("rtol", "atol", "norm")
    unset = [
        name for name in names if getattr(root_finder, name, None) is use_stepsize_tol
    ]
    if not unset:
        return root_finder
    if not caller.adaptive:
        raise ValueError(
            "This `root_finder` takes its tolerances from an adaptive controller, but "
            "there is none. Give it `rtol` and `atol`, or leave `root_finder` out."
        )
    pick = lambda source: [getattr(source, name) for name in unset]
    return eqx.tree_at(pick, root_finder, pick(caller.stepsize_controller))


_TOO_STIFF = (
    "The safe step h̄ is so small that one step needs more than `max_substeps` parts. "
    "The problem is stiff: use `DampedNSFD()` with `diffrax.PIDController`. Or take "
    "shorter steps, or raise `ReversibleNSFD(max_substeps=...)`."
)
