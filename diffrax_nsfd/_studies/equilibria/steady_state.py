"""`steady_state`: it finds an equilibrium, and then attaches its derivative."""

from typing import Any, NamedTuple

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..._core.failures import Reason
from ..._core.in_turn import without_derivative
from ..._core.private import standard_promotion
from ..._linear.choice import linear_solver_of
from ..._loop.events.system import System
from ..._methods.equilibria.rest import Rest
from ..._methods.equilibria.sensitivity import in_own_parameters, with_derivative
from ..._problem.problem import build_field, unwrap
from ..._readers.sbml.model import SBMLModel
from ..._solvers.base import require_count
from ..._solvers.rodas5p import Rodas5P
from ..solving.options import Options, pose
from ..solving.tolerances import default_rtol
from ..subject.inputs import require_solver, tolerance
from ..subject.models import Start, Subject
from ..subject.named import Names, raising
from .approach import approach
from .equilibrium import Linearisation, SteadyState

_MAX_STEPS = 20_000


def steady_state(
    model: Any,
    y0: PyTree = None,
    args: PyTree = None,
    *,
    solver: dfx.AbstractSolver | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_steps: int = _MAX_STEPS,
    throw: bool = True,
) -> SteadyState:
    """The equilibrium that the solution from `y0` tends to.

    It works under `jit`, `vmap` and both modes of differentiation. Its derivatives are
    implicit, and reach `args` and, through the conserved totals, `y0`.

    **Arguments:**

    - `model`, `y0`, `args`: as for [`simulate`][diffrax_nsfd.simulate].
    - `solver`: an adaptive solver, for the way there. The default is `Rodas5P()`.
        Small populations are followed until they underflow.
    - `rtol`, `atol`: for the way there, with the defaults of `simulate`.
    - `max_steps`: the most steps before it gives up, as it must on a cycle.
    - `throw`: whether a failure is an error. If not, see `result` and `explain()`.
    """
    options = dict(solver=solver, rtol=rtol, atol=atol, max_steps=max_steps)
    found = _steady_state(Search.of(model, y0, args, throw=throw, **options))
    return raising(found) if throw else found


@eqx.filter_jit
@standard_promotion()
def _steady_state(search: "Search") -> SteadyState:
    system, y0, _ = search.start()
    return search.run(system, y0, jnp.ones(y0.shape, bool))


class Search(NamedTuple):
    """The arguments of `steady_state`, once they have been checked."""

    subject: Subject
    solver: dfx.AbstractSolver
    rtol: Any
    atol: Any
    max_steps: int
    throw: bool

    @classmethod
    def of(
        cls,
        model: Any,
        y0: PyTree,
        args: PyTree,
        throw: bool,
        solver: Any = None,
        rtol: Any = None,
        atol: Any = None,
        max_steps: Any = _MAX_STEPS,
    ) -> "Search":
        require_count("max_steps", max_steps)
        solver = Rodas5P() if solver is None else require_solver(solver)
        if not isinstance(solver, dfx.AbstractAdaptiveSolver):
            raise ValueError(
                f"`{type(solver).__name__}` has no error estimate, so it cannot "
                "lengthen its steps as the model comes to rest. Leave `solver` out."
            )
        if isinstance(model, SBMLModel) and model.events:
            raise ValueError(
                f"The model has events, such as {model.events[0]!r}, which could move "
                "it from any equilibrium. Remove them, or `simulate` it to a late time."
            )
        tolerances = tolerance(rtol, "rtol"), tolerance(atol, "atol")
        return cls(Subject(model, y0, args), solver, *tolerances, max_steps, throw)

    def start(self) -> Start:
        return self.subject.start(jnp.result_type(*self.subject.dtypes, float))

    def run(self, system: System, y0: Array, among: Array) -> SteadyState:
        """Its derivatives are those for which all but the states `among` stay empty."""
        layout, args, terms = system.layout, system.args, unwrap(system.term)[0]
        t, state, subject = jnp.zeros((), float), system.state(y0), self.subject
        field = build_field(terms, t, state, args)
        if not field.structure.has_jacobian:
            raise ValueError(_NO_JACOBIAN)
        rtol = default_rtol(layout.eps) if self.rtol is None else self.rtol
        options = Options(self.solver, rtol, self.atol, None, False, self.max_steps)
        end = without_derivative(approach, system.term, state, args, options)

        found, field = ~end.failure.failed, in_own_parameters(field, terms, t, args)
        if end.mode is not None:
            posed = pose(system.term, t, state, args, self.solver)
            field = field.with_switches(posed.problem.signed)
        rest = Rest(
            field=field,
            t=t,
            y0=y0,
            y=end.y,
            probe=end.probe,
            found=found,
            method=linear_solver_of(options.guarded),
            among=among,
            never_present=(end.transient.peaks == 0) & (end.y == 0),
            slide=end.mode,
            throw=self.throw,
            timeless=True,
        )
        y, refusal = with_derivative(rest)
        singular = refusal.reason == Reason.PATH_DEPENDENT
        failure = end.failure.or_else(singular, refusal._replace(t=end.t))
        work = "search for a steady state"
        return SteadyState(
            y=subject.for_user(layout.unflatten(jnp.where(found, y, jnp.inf))),
            result=failure.result(end.result),
            stats=dict(num_steps=end.transient.steps),
            _linearisation=Linearisation(rest.acting.written, t, y, end.probe, found),
            _refusal=refusal,
            _failure=failure,
            _args=subject.given_at(t),
            _names=Names.of(subject, system, t, y0, work, self.max_steps),
        )


_NO_JACOBIAN = (
    "The vector field passes the state through a `jax.custom_vjp` or a callback, but "
    "Newton's method needs the Jacobian in forward mode. Give that function a "
    "`jax.custom_jvp` rule, or `simulate` the model to a late time."
)
