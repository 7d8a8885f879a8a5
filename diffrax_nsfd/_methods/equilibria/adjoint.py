"""Makes Diffrax's `ImplicitAdjoint` right where a total is conserved.

That adjoint inverts the Jacobian of the solver's `func`. A total makes the field's own
singular, and rounding then gives a finite but wrong gradient. So it is handed another
function with the same root, whose Jacobian is minus the identity.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._core.in_turn import without_derivative
from ..._linear.choice import LinearSolver
from ..._problem.field import Field
from ..._problem.probes import time_scale
from ..._problem.problem import build_field
from .newton import Leeway, refine
from .resolvent import probe_between
from .rest import Rest
from .sensitivity import in_own_parameters, with_derivative

_NOT_AT_REST = (
    "`ImplicitAdjoint` differentiates an equilibrium, but the solve did not end near "
    "one that has a derivative. Use `nsfd.steady_state`, or another adjoint."
)


def _exactly_at_rest(
    field: Field, method: LinearSolver, t: Array, start: Array, end: Array
) -> Array:
    """Refines `end` to an exact equilibrium.

    Only there does the Jacobian show whether the limit depends on the path.
    """
    size, eps = jnp.abs(start) + jnp.abs(end), field.layout.eps
    leeway = Leeway(2 * size, jnp.zeros_like(size), eps * jnp.abs(end))
    found = refine(field, method, t, end, time_scale(field, t, end), leeway)
    return eqx.error_if(found.y, ~found.at_rest, _NOT_AT_REST)


def regular_residual(
    terms: list, t: Array, y0: PyTree, y: PyTree, args: PyTree, method: LinearSolver
) -> PyTree:
    """`equilibrium - y`, where `y` is the equilibrium that was reached from `y0`.

    It is zero in value. Its derivative carries that of the equilibrium.
    """
    field = in_own_parameters(build_field(terms, t, y, args), terms, t, args)
    start, end = map(field.layout.flatten, (y0, y))
    fixed = without_derivative(_exactly_at_rest, field, method, t, start, end)
    rest = Rest(
        field=field,
        t=t,
        y0=start,
        y=fixed,
        probe=probe_between(start, end),
        found=jnp.asarray(True),
        method=method,
        among=jnp.ones(start.shape, bool),
        never_present=jnp.zeros(start.shape, bool),
        slide=None,
        throw=True,
        timeless=False,
    )
    return field.layout.unflatten(with_derivative(rest)[0] - end)
