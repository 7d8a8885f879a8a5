"""Whether a field depends on time, with the parameters that it has."""

import jax.numpy as jnp
import pytest
from jax import lax

from diffrax_nsfd._program.autonomy import depends_on_time
from diffrax_nsfd._program.tracing import trace

# Each depends on time in its first entry, unless `k` is zero and the flag is set.
FIELDS = {
    "season": (lambda t, y, k: y[:1] * (1 + k * jnp.sin(t)), True),
    "late step": (lambda t, y, k: jnp.where(t > 1e9, k, 0.0) - y[:1], True),
    "ramp": (lambda t, y, k: k / (1 + t) - y[:1], True),
    "unused branch": (lambda t, y, k: jnp.where(k > 0, t, y[:1]), True),
    "state that is zero now": (lambda t, y, k: (y[:1] + k) * t, False),
    "branch not taken now": (lambda t, y, k: jnp.where(y[:1] > 5, t, k), False),
    "index": (lambda t, y, k: jnp.array([k, 1])[t.astype(int), None], False),
    "cond": (lambda t, y, k: lax.cond(t > 1, lambda: y[:1], lambda: k * y[1:]), False),
}


@pytest.mark.parametrize("name", FIELDS)
def test_only_a_provable_zero_switches_time_off(name):
    first, can_be_off = FIELDS[name]
    t, y = jnp.asarray(0.0), jnp.array([0.0, 1])
    for k in jnp.array([0.0, 1e-300]):
        f = trace(lambda t, y, k=k: jnp.append(first(t, y, k), -y[1]), t, y)
        assert depends_on_time(f, t, y).tolist() == [k > 0 or not can_be_off, False]
