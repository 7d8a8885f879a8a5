"""The derivative of an equilibrium, within the states that share its conserved totals.

With J the Jacobian at rest, let P project onto its null space along its range. The
derivative is where the linearised field `x' = J x + f_p dp` ends up from `x = dy0`. The
weights of a total may depend on the parameters too, as on volumes. With `y - y0 = J u`,
that adds `P J_p u dp`.

This is right only if each direction in which J is singular belongs to a total that the
field conserves everywhere, and goes on conserving as the parameters move. Otherwise the
equilibrium depends on the path to it. Both are checked, and a failure is refused.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
from jax import lax
from jaxtyping import Array, PyTree

from ..._core.failures import Failure, Reason
from ..._core.in_turn import batched_with, without_derivative
from ..._core.private import standard_promotion
from ..._core.reductions import any_of
from ..._core.trees import zeros_like
from ..._problem.field import Field
from ..._problem.problem import velocity
from ..._program.autonomy import bring_time_in
from ..._program.tracing import Traced, trace
from .bordered import Bordered
from .long_steps import LongSteps
from .refusal import Conditions, checked, first_refusal
from .resolvent import can_invade
from .rest import Rest

# Beyond this many states, dense matrices cost more than the solve on the way to rest.
_MAX_BORDERED = 200


def in_own_parameters(field: Field, terms: list, t: Array, args: PyTree) -> Field:
    """The field, traced so that its constants are the parameters as they were given.

    Otherwise two constants could be worked out from one rate. Moving either alone would
    break a total that the rate conserves, and its derivative would be refused.
    """
    layout = field.layout
    f = lambda t, y: layout.flatten(velocity(terms, t, layout.unflatten(y), args))
    written = trace(f, t, jnp.zeros(layout.size, layout.dtype))
    return dataclasses.replace(field, written=written, own_split=None)


def _analyse(rest: Rest) -> tuple[Bordered | LongSteps, Array]:
    """Also gives the states that it is among.

    A species that was never present can leave others frozen, as a missing enzyme does.
    Those have derivatives only as long as it stays absent.
    """
    of = Bordered.of if rest.y.size <= _MAX_BORDERED else LongSteps.of
    present = rest.among & ~rest.never_present

    def attempt(now: tuple) -> tuple:
        among = jnp.where(now[2], rest.among, present)
        return of(dataclasses.replace(rest, among=among)), among, jnp.asarray(False)

    again = lambda now: (
        now[2] | (rest.found & ~now[0].regular & any_of(now[1] != present))
    )
    start = zeros_like(eqx.filter_eval_shape(of, rest)), rest.among, jnp.asarray(True)
    return lax.while_loop(again, attempt, start)[:2]


@eqx.filter_custom_jvp
def with_derivative(rest: Rest) -> tuple[Array, Failure]:
    """`rest.y`, and why a derivative that is being taken was refused, if one was."""
    return batched_with((rest.y, Failure.of(Reason.NONE, rest.t)), rest)


@with_derivative.def_jvp
@standard_promotion()
def _(primals: tuple[Rest], tangents: tuple[Rest]) -> tuple[tuple, tuple]:
    [rest], [moved] = primals, tangents
    analysis, among = without_derivative(_analyse, rest)
    # A second derivative must see the equilibrium move.
    y, held = with_derivative(rest)[0], rest.among & ~among
    rest = dataclasses.replace(rest, y=y, among=among)
    field, t, eps = rest.field, rest.t, rest.field.layout.eps
    relaxation, nothing = analysis.relaxation(rest), jnp.zeros_like(y)

    # A field that switches could break a total where the probe does not look.
    travel, at_probe = rest.y0 - y, rest.f(rest.probe)
    problems = jnp.array([[nothing, travel], [nothing, at_probe], [travel, nothing]])
    u, u_of_probe, lost = lax.map(lambda x: relaxation.limit(*x), problems)
    size = jnp.abs(rest.probe) + jnp.abs(rest.y0)
    kept = jnp.abs(lost) <= (eps ** (1 / 3) + relaxation.noise) * size
    exists = (analysis.regular & ~any_of(~kept)) | ~rest.found

    directions = moved.field.written.constants
    varied = [i for i, x in enumerate(directions) if x is not None]
    parameters = [field.written.constants[i] for i in varied]

    def at(parameters: list[Array]) -> Callable[[Array], Array]:
        constants = dict(enumerate(field.written.constants))
        constants |= dict(zip(varied, parameters, strict=True))
        written = Traced(field.written.jaxpr, tuple(constants.values()))
        changed = dataclasses.replace(field, written=written)
        return dataclasses.replace(rest, field=changed).f

    def leaks(parameters: list[Array]) -> Array:
        """Three terms whose sum `P` takes to zero, as long as the totals hold."""
        f = at(parameters)
        return jnp.stack([f(rest.probe), *jax.jvp(f, (y,), (u_of_probe,))])

    dp, dy0 = [directions[i] for i in varied], nothing if moved.y0 is None else moved.y0
    # The NaN of a member that has failed must not reach a gradient that others share.
    only = lambda x, flag: jtu.tree_map(lambda x: jnp.where(flag, x, 0), x)
    used_dp, used_dy0 = only((dp, dy0), exists & rest.found)
    slopes = lambda parameters: jax.jvp(at(parameters), (y,), (u,))
    forcing, shift = jax.jvp(slopes, (parameters,), (used_dp,))[1]
    dy = only(relaxation.limit(used_dy0 + shift, forcing), exists & rest.found)

    timed = [False] * len(varied)
    if rest.timeless and field.structure.timed:
        timed = without_derivative(bring_time_in, field.written, t, y, varied)
    absent = (y == 0) & (rest.y0 == 0) & among
    invasion = without_derivative(can_invade, field, rest.method, t, y, absent)
    conditions = Conditions(
        exists=exists,
        found=rest.found,
        parameters=parameters,
        leaks=leaks,
        gross=relaxation.gross,
        leak=relaxation.leak,
        tolerance=eps**0.5 + 4 * relaxation.noise,
        timed=timed,
        invaders=(absent & invasion) | held,
    )
    dy = checked(dp, jtu.tree_leaves(moved.y0), dy, conditions, rest.throw)
    refusal = first_refusal(conditions, t, size, moved.y0 is not None)
    return (y, lax.stop_gradient(refusal)), (dy, jtu.tree_map(lambda _: None, refusal))
