"""One field with every form of switch, each on a state of its own, and its solution."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..helpers import positive

END = 4.0
TS = np.array([0, 0.9, 1.7, 2.3, 3.1, END])
ramp = lambda x: jnp.where(x > 0, x, 0)


def between(t, start, end):
    """How much of the time up to `t` lies between these."""
    return ramp(t - start) - ramp(t - end)


def doses(t, p):
    one = lambda rate, start: (
        rate + jnp.where((t > start) & (t < start + 0.01), 9, 0),
        None,
    )
    return lax.scan(one, 0.0, p)[0]


def nested(t, y, p):
    inner = lambda: jnp.where(t < p[1], 2.0, 5.0)
    return lax.cond(t > p[0], inner, lambda: 1.0)


def slows_at(t, level):
    """From 1, it decays at rate 1 down to `level`, and then at rate 0.2."""
    when = -jnp.log(level)
    return jnp.where(t < when, jnp.exp(-t), level * jnp.exp(-0.2 * (t - when)))


def speeds_up_at(t, level):
    """From 1, it rises at rate 1 up to `level`, and then at rate 3."""
    return 1 + t + 2 * ramp(t - (level - 1))


RATES = jnp.array([1.0, 4, 2])
by_edges = lambda t, p: 1 + t + 3 * ramp(t - p[0]) - 2 * ramp(t - p[1])
periods = lambda period: period * np.arange(1, 5)

# The rate `f(t, y, p)`, the solution from 1 as a function of `(t, p)`, and `p`.
IN_TIME = {
    "where": (
        lambda t, y, p: jnp.where(t < p, -y, -0.2 * y),
        lambda t, p: slows_at(t, jnp.exp(-p)),
        1.3,
    ),
    "cond": (
        nested,
        lambda t, p: 1 + t + ramp(t - p[0]) + 3 * ramp(t - p[1]),
        [1.1, 2.6],
    ),
    "select": (
        lambda t, y, p: jnp.select([t < p[0], t < p[1]], [1.0, 4.0], 2.0),
        by_edges,
        [0.4, 2.9],
    ),
    "heaviside": (
        lambda t, y, p: 2 * jnp.heaviside(t - p, 0.5),
        lambda t, p: 1 + 2 * ramp(t - p),
        1.9,
    ),
    "sign": (
        lambda t, y, p: 1 + jnp.sign(t - p),
        lambda t, p: 1 + 2 * ramp(t - p),
        2.1,
    ),
    "floor": (
        lambda t, y, p: jnp.floor(t / p),
        lambda t, p: 1 + ramp(t - periods(p)).sum(),
        1.43,
    ),
    "ceil and round": (
        lambda t, y, p: jnp.ceil(t / p[0]) + jnp.round(t / p[1]),
        lambda t, p: (
            1 + t + (ramp(t - periods(p[0])) + ramp(t - periods(p[1]) + p[1] / 2)).sum()
        ),
        [1.37, 1.91],
    ),
    "floor division in jit": (
        jax.jit(lambda t, y, p: t // p),
        lambda t, p: 1 + ramp(t - periods(p)).sum(),
        1.61,
    ),
    "digitize": (lambda t, y, p: RATES[jnp.digitize(t, p)], by_edges, [0.8, 2.7]),
    "argmin": (
        lambda t, y, p: RATES[jnp.argmin(jnp.stack([t, p]))],
        lambda t, p: 1 + t + 3 * ramp(t - p),
        2.45,
    ),
    "astype": (
        lambda t, y, p: RATES[(t / p).astype(int)],
        lambda t, p: by_edges(t, periods(p)),
        1.47,
    ),
    "mod": (
        lambda t, y, p: jnp.where(t % p[0] < p[1], 7.0, 0),
        lambda t, p: (
            1 + 7 * between(t, periods(p[0]) - p[0], periods(p[0]) - p[0] + p[1]).sum()
        ),
        [1.21, 0.05],
    ),
    "sum of comparisons": (
        lambda t, y, p: RATES[jnp.sum(t >= p)],
        by_edges,
        [0.6, 3.3],
    ),
    "searchsorted": (
        lambda t, y, p: RATES[jnp.searchsorted(p, t)],
        by_edges,
        [0.7, 3.4],
    ),
    "scan": (
        lambda t, y, p: doses(t, p),
        lambda t, p: 1 + 9 * between(t, p, p + 0.01).sum(),
        [0.895, 2.8],
    ),
    "coincident": (
        lambda t, y, p: jnp.where(t < p[0], 3.0, 0) + jnp.where(t > p[1], 5.0, 0),
        lambda t, p: 1 + 3 * (t - ramp(t - p[0])) + 5 * ramp(t - p[1]),
        [2.0, 2.0],
    ),
    # The derivative is that for a later switch, as an earlier one cannot occur.
    "on t0": (
        lambda t, y, p: jnp.where(t >= p, 2.0, 0),
        lambda t, p: 1 + 2 * ramp(t - p),
        0.0,
    ),
    "on each period": (
        lambda t, y, p: jnp.where(t % 1.5 >= p, 2.0, 0),
        lambda t, p: 1 + 2 * between(t, periods(1.5) - 1.5 + p, periods(1.5)).sum(),
        0.0,
    ),
    "of no strength": (
        lambda t, y, p: jnp.where(t > 1.4, p, 1.0),
        lambda t, p: 1 + t + (p - 1) * ramp(t - 1.4),
        1.0,
    ),
    "at infinity": (
        lambda t, y, p: jnp.where(t < p[0] / p[1], p[1], 0),
        lambda t, p: 1 + p[1] * t,
        [2.0, 0.0],
    ),
}
IN_STATE = {
    "threshold": (lambda t, y, p: -jnp.where(y > p, 1, 0.2) * y, slows_at, 0.3),
    "twice": (
        lambda t, y, p: jnp.where(y > p, 3.0, 0) + jnp.where(y <= p, 1.0, 0),
        speeds_up_at,
        2.2,
    ),
    "sign of state": (lambda t, y, p: 2 + jnp.sign(y - p), speeds_up_at, 2.2),
    "floor of state": (
        lambda t, y, p: 1 + 2 * jnp.floor(jnp.sqrt(y / p)),
        speeds_up_at,
        3.45,
    ),
    "argmax": (
        lambda t, y, p: jnp.array([1.0, 3])[jnp.argmax(jnp.stack([p, y]))],
        speeds_up_at,
        1.75,
    ),
    "on the grid": (lambda t, y, p: jnp.where(y > p, 3.0, 1), speeds_up_at, 1.5),
    "moving": (
        lambda t, y, p: jnp.where(y > p - t, 3.0, 1),
        lambda t, p: speeds_up_at(t, (p + 1) / 2),
        6.5,
    ),
    "full": (
        lambda t, y, p: jnp.where(y < p, 1.0, 0),
        lambda t, p: 1 + t - ramp(t + 1 - p),
        2.6,
    ),
}
FORMS = IN_TIME | IN_STATE
PARAMETERS = {name: np.array(p) for name, (_, _, p) in FORMS.items()}


def field(t, y, p):
    return jnp.stack([FORMS[name][0](t, y[i], p[name]) for i, name in enumerate(p)])


TERM = positive(field)


def exact(p, ts=TS):
    at = lambda t: jnp.stack([FORMS[name][1](t, p[name]) for name in p])
    return jax.vmap(at)(ts)
