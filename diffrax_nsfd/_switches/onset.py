"""Looks for a smooth pulse that a switch has just set off.

A dose often starts a brief pulse, as when it passes along a chain of compartments. The
controller carries its long steps on across the switch, and their stages can all miss
that pulse. So the field is sampled ever closer to the switch, and whatever the step
cannot have seen counts as its error. The controller then starts short.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.private import unvmap_any
from .._core.reductions import largest, total
from .._core.rounding import ULPS
from .._model.field import Field

# Any method's own samples tell it about as much as the polynomial through these does.
_SEEN = np.array([0, 1 / 4, 1 / 2, 3 / 4, 1])
# These lie between those, and then each √2 nearer, down to a millionth of the step.
_PROBES = np.append([7 / 8, 5 / 8, 3 / 8], 2.0 ** -np.arange(2.5, 20.5, 0.5))
_PREDICTION = np.vander(_PROBES, len(_SEEN)) @ np.linalg.inv(np.vander(_SEEN))


def unseen_inflow(field: Field, t: Array, h: Array, y: Array, since: Array) -> Array:
    """For each state, about what a step would miss. The last switch was at `since`."""
    field, t, h, y = lax.stop_gradient((field, t, h, y))
    # A pulse spreads as it ages, so steps that are shorter than its age do see it.
    recent = jnp.abs(t - since) < jnp.abs(h)

    def sample() -> Array:
        times = t + h * np.append(_SEEN, _PROBES).astype(h.dtype)
        # `Field.sample` would compile sooner, but be slower than the step itself.
        rate = field.for_many_calls()
        f = lax.map(lambda t: rate(t, y), times)
        seen, probed = jnp.split(f, [len(_SEEN)])
        expected = total(jnp.asarray(_PREDICTION, y.dtype)[..., None] * seen, axis=1)
        noise = ULPS * field.layout.eps * jnp.abs(seen).max(axis=0)
        surprise = jnp.abs(probed - expected) - noise
        missed = (
            jnp.abs(h).astype(y.dtype) * _PROBES.astype(y.dtype)[:, None] * surprise
        )
        counted = recent & jnp.isfinite(missed) & (missed > 0)
        return jax.vmap(largest, 1)(jnp.where(counted, missed, 0))

    return lax.cond(unvmap_any(recent), sample, lambda: jnp.zeros_like(y))
