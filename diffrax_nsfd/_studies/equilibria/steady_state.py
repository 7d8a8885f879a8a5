"""`steady_state`: it finds an equilibrium, and then attaches its derivative."""

from typing import Any

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from ..._core.failures import Reason
from ..._core.in_turn import without_derivative
from ..._core.private import standard_promotion
from ..._linear.choice import linear_solver_of
from ..._methods.equilibria.rest import Rest
from ..._methods.equilibria.sensitivity import in_own_parameters, with_derivative
from ..._problem.problem import build_field, unwrap
from ..._readers.sbml.model import SBMLModel
from ..._solvers.base import require_count
from ..._solvers.rodas5p import Rodas5P
from ..solving.options import Options, pose
from ..solving.tolerances import default_rtol
from ..subject.inputs import require_solver, tolerance
from ..subject.models import Subject
from ..subject.named import Names, raising
from .approach import approach
from .equilibrium import Linearisation, SteadyState


def steady_state(
    model: Any,
    y0: PyTree = None,
    args: PyTree = None,
    *,
    solver: dfx.AbstractSolver | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_steps: int = 20_000,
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
    require_count("max_steps", max_steps)
    solver = Rodas5P() if solver is None else require_solver(solver)
    if not isinstance(solver, dfx.AbstractAdaptiveSolver):
        raise ValueError(
            f"`{type(solver).__name__}` has no error estimate, so it cannot lengthen "
            "its steps as the model comes to rest. Leave `solver` out."
        )
    if isinstance(model, SBMLModel) and model.events:
        raise ValueError(
            f"The model has events, such as {model.events[0]!r}, which could move it "
            "from any equilibrium. Remove them, or `simulate` it to a late time."
        )
    tolerances = tolerance(rtol, "rtol"), tolerance(atol, "atol")
    subject = Subject(model, y0, args)
    found = _steady_state(subject, solver, *tolerances, max_steps, throw)
    return raising(found) if throw else found


@eqx.filter_jit
@standard_promotion()
def _steady_state(
    subject: Subject,
    solver: dfx.AbstractSolver,
    rtol: Any,
    atol: Any,
    max_steps: int,
    throw: bool,
) -> SteadyState:
    system, y0, _ = subject.start(jnp.result_type(*subject.dtypes, float))
    layout, args, terms = system.layout, system.args, unwrap(system.term)[0]
    t = jnp.zeros((), float)
    field = build_field(terms, t, system.state(y0), args)
    if not field.structure.has_jacobian:
        raise ValueError(_NO_JACOBIAN)
    rtol = default_rtol(layout.eps) if rtol is None else rtol
    options = Options(solver, rtol, atol, None, False, max_steps)
    inputs = system.term, system.state(y0), args, options
    end = without_derivative(approach, *inputs)

    found, field = ~end.failure.failed, in_own_parameters(field, terms, t, args)
    if end.mode is not None:
        posed = pose(system.term, t, system.state(y0), args, solver)
        field = field.with_switches(posed.problem.signed)
    rest = Rest(
        field=field,
        t=t,
        y0=y0,
        y=end.y,
        probe=end.probe,
        found=found,
        method=linear_solver_of(options.guarded),
        among=jnp.ones(y0.shape, bool),
        never_present=(end.transient.peaks == 0) & (end.y == 0),
        slide=end.mode,
        throw=throw,
        timeless=True,
    )
    y, refusal = with_derivative(rest)
    failure = end.failure.or_else(
        refusal.reason == Reason.PATH_DEPENDENT, refusal._replace(t=end.t)
    )
    return SteadyState(
        y=subject.for_user(layout.unflatten(jnp.where(found, y, jnp.inf))),
        result=failure.result(end.result),
        stats=dict(num_steps=end.transient.steps),
        _linearisation=Linearisation(rest.acting.written, t, y, end.probe, found),
        _refusal=refusal,
        _failure=failure,
        _args=subject.given_at(t),
        _names=Names.of(subject, system, t, y0, "search for a steady state", max_steps),
    )


_NO_JACOBIAN = (
    "The vector field passes the state through a `jax.custom_vjp` or a callback, but "
    "Newton's method needs the Jacobian in forward mode. Give that function a "
    "`jax.custom_jvp` rule, or `simulate` the model to a late time."
)
