"""The derivative of an equilibrium, within the states that share its conserved totals.

With J the Jacobian at rest, let P project onto its null space along its range. The
derivative is where the linearised field `x' = J x + f_p dp` ends up from `x = dy0`,
which a few long backward Euler steps find. The weights of a total may depend on the
parameters too, as on volumes. With `y - y0 = J u`, that adds `P J_p u dp`.

This is right only if each direction in which J is singular belongs to a total that the
field conserves everywhere, and goes on conserving as the parameters move. Otherwise the
equilibrium depends on the path to it. Both are checked, and a failure is refused.
"""

import dataclasses
import functools as ft
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
from jax import lax
from jaxtyping import Array, PyTree

from ..._core.in_turn import without_derivative
from ..._core.private import standard_promotion
from ..._core.reductions import any_of, largest
from ..._core.rounding import ULPS
from ..._core.status import OK
from ..._linear.choice import LinearSolver
from ..._linear.systems import LinearSystem
from ..._problem.field import Field
from ..._problem.probes import time_scale
from ..._problem.problem import velocity
from ..._program.autonomy import bring_time_in
from ..._program.tracing import Traced, trace
from .refusal import Conditions, checked
from .resolvent import can_invade, resolvent

# The step is lengthened by this factor, up to this many times, until it is long enough.
_LENGTHENING, _MAX_LENGTHENINGS = 4, 48
# Up to this many last places of a rate count as rounding, away from the equilibrium.
_PROBE_ULPS = 4 * ULPS


class Rest(eqx.Module):
    """An equilibrium that has been found, with all that its derivative needs."""

    field: Field
    t: Array
    y0: Array
    y: Array
    probe: Array  # A state in no special position, at which the field is defined.
    found: Array
    method: LinearSolver
    throw: bool = eqx.field(static=True)
    # Whether it stands for all times, and not just for the field as it is at `t`.
    timeless: bool = eqx.field(static=True)

    def system(self, h: Array) -> LinearSystem:
        return resolvent(self.field, self.method, self.t, self.y, h)

    @property
    def steps(self) -> int:
        """Enough to damp a mode to rounding, if each leaves a tenth of it."""
        return math.ceil(-math.log10(self.field.layout.eps))

    def repeat(self, step: Callable[[Array], Array], x: Array) -> Array:
        return lax.scan(lambda x, _: (step(x), None), x, length=self.steps)[0]


def in_own_parameters(field: Field, terms: list, t: Array, args: PyTree) -> Field:
    """The field, traced so that its constants are the parameters as they were given.

    Otherwise two constants could be worked out from one rate. Moving either alone would
    break a total that the rate conserves, and its derivative would be refused.
    """
    layout = field.layout
    f = lambda t, y: layout.flatten(velocity(terms, t, layout.unflatten(y), args))
    written = trace(f, t, jnp.zeros(layout.size, layout.dtype))
    return dataclasses.replace(field, written=written, own_split=None)


class _Length(NamedTuple):
    h: Array
    noise: Array  # The relative error that rounding leaves in one step.
    enough: Array
    tries: Array


def _long_enough(rest: Rest) -> _Length:
    """The shortest step that damps all that the field does at the probe.

    Rounding moves the totals in proportion to the step, so it must be no longer. If
    J is singular other than by a total, then no step is long enough.
    """
    field, size = rest.field, jnp.abs(rest.probe)
    eps, f = field.layout.eps, field.f(rest.t, rest.probe)

    def lengthen(now: _Length) -> _Length:
        h = _LENGTHENING * now.h
        system = rest.system(h)
        flows = h * jnp.abs(f) + system.rounding(size).flux
        noise = eps * (jnp.abs(spread := system.solve(flows)) + size)
        left = jnp.abs(rest.repeat(system.solve, h * f))
        enough = ~any_of(~(left <= _PROBE_ULPS * noise))
        enough &= system.status(flows, spread, eps) == OK
        return _Length(h, largest(noise / size), enough, now.tries + 1)

    # Beyond this, fewer than a quarter of the digits would be right.
    resolved = lambda now: rest.steps * now.noise < eps**0.25
    going = lambda now: ~now.enough & resolved(now) & (now.tries < _MAX_LENGTHENINGS)
    h = time_scale(field, rest.t, rest.y)
    first = _Length(h, jnp.zeros_like(h), ~rest.found, jnp.int32(0))
    end = lax.while_loop(going, lengthen, first)
    return end._replace(enough=end.enough & resolved(end))


@eqx.filter_custom_jvp
def with_derivative(rest: Rest) -> tuple[Array, Array]:
    """`rest.y`, and a flag that is false if its derivative is taken and refused."""
    return rest.y, jnp.asarray(True)


@with_derivative.def_jvp
@standard_promotion()
def _(primals: tuple[Rest], tangents: tuple[Rest]) -> tuple[tuple, tuple]:
    [rest], [moved] = primals, tangents
    # A second derivative must see the equilibrium move.
    y = with_derivative(rest)[0]
    rest = dataclasses.replace(rest, y=y)
    h, noise, enough, _ = without_derivative(_long_enough, rest)
    field, t, eps = rest.field, rest.t, rest.field.layout.eps
    system, nothing = rest.system(h), jnp.zeros_like(y)
    limit = lambda x, b: rest.repeat(lambda x: system.solve(x + h * b), x)
    project = ft.partial(rest.repeat, system.solve)

    # A field that switches could break a total where the probe does not look.
    travel, at_probe = rest.y0 - y, field.f(t, rest.probe)
    problems = jnp.array([[nothing, travel], [nothing, at_probe], [travel, nothing]])
    u, u_of_probe, lost = lax.map(lambda x: limit(*x), problems)
    size = jnp.abs(rest.probe) + jnp.abs(rest.y0)
    kept = jnp.abs(lost) <= (eps ** (1 / 3) + rest.steps * noise) * size
    exists = (enough & ~any_of(~kept)) | ~rest.found

    directions = moved.field.written.constants
    varied = [i for i, x in enumerate(directions) if x is not None]
    parameters = [field.written.constants[i] for i in varied]

    def at(parameters: list[Array]) -> Callable[[Array], Array]:
        constants = dict(enumerate(field.written.constants))
        constants |= dict(zip(varied, parameters, strict=True))
        written = Traced(field.written.jaxpr, tuple(constants.values()))
        return ft.partial(dataclasses.replace(field, written=written).f, t)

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
    dy = only(limit(used_dy0 + shift, forcing), exists & rest.found)

    timed = [False] * len(varied)
    if rest.timeless and field.structure.timed:
        timed = without_derivative(bring_time_in, field.written, t, y, varied)
    absent = (y == 0) & (rest.y0 == 0)
    invasion = without_derivative(can_invade, field, rest.method, t, y, absent)
    conditions = Conditions(
        exists=exists,
        found=rest.found,
        parameters=parameters,
        leaks=leaks,
        solve=system.solve,
        project=project,
        tolerance=eps**0.5 + 4 * rest.steps * noise,
        timed=timed,
        invaders=absent & invasion,
    )
    dy = checked(dp, jtu.tree_leaves(moved.y0), dy, conditions, rest.throw)
    return (y, exists), (dy, None)
