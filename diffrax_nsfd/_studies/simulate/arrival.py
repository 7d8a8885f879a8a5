"""Where a solve has got to: its end, or the moment at which a trigger cut it short."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core.rounding import ULPS, round_to
from ..._core.trees import choose, stop_gradient_of_arrays
from ..._loop.events.motion import Velocity
from ..._loop.events.triggers import moment_of_change
from ..solving.stretch import Stretch
from ..solving.watched import Watched


class Arrival(NamedTuple):
    t: Array
    y: Array
    drift: Array  # See `Motion`.


def arrival_of(
    stretch: Stretch, solver: Watched, velocity: Velocity, end: Array, fixed: bool
) -> Arrival:
    """For a solve up to `end`. A state that `ran_out` is put at exactly zero."""
    y = round_to(stretch.y, jnp.where(stretch.ran_out, 0, stretch.y))
    t = jnp.where(stretch.failure.failed, lax.stop_gradient(stretch.t), end)
    whole = Arrival(t, y, jnp.zeros(y.size + solver.settings.size, y.dtype))
    if not solver.watches:
        return whole

    step, beyond = stretch.solver_state.last, stretch.solver_state.beyond
    assert step is not None
    (t0, t1, _), cut = lax.stop_gradient(step), jnp.isfinite(beyond)
    curve = stop_gradient_of_arrays(solver).curve(lax.stop_gradient(step))
    t = moment_of_change(solver.watches, curve, t0, jnp.where(cut, beyond, t0))

    z, slope = jax.jvp(curve, (t,), (jnp.ones_like(t),))
    noise = ULPS**2 * solver.layout.eps * jnp.abs(z / (t1 - t0)).astype(z.dtype)
    field = lambda t: velocity.before(t, curve(t))
    rates = lax.map(field, jnp.stack([t, t0, t1] if fixed else [t]))
    if fixed:
        # Its curve may be a chord, whose slope is less accurate than the field's.
        noise += jnp.abs(rates[2] - rates[1])
    drift = jnp.where(jnp.abs(slope - rates[0]) > noise, slope - rates[0], 0)
    within = Arrival(t, solver.curve(step)(t)[: y.size], lax.stop_gradient(drift))
    return choose(cut, within, whole)
