"""Models with known equilibria, which the tests share so as to compile them once."""

import diffrax as dfx
import jax.numpy as jnp

import diffrax_nsfd as nsfd

SIRS = nsfd.ReactionNetwork("""
    infection: S + I -> 2 I, beta
    I -> R, gamma
    R -> S, waning
    I -> 0, death
""")
ENDEMIC = jnp.array([0.9, 0.2, 0.13, 0.9, 0.1])


def sirs(p, death=0.0, **options):
    """`p` holds three rates, and then `S` and `I` at the start."""
    args = dict(beta=p[0], gamma=p[1], waning=p[2], death=death)
    return nsfd.steady_state(SIRS, dict(S=p[3], I=p[4]), args, **options)


def endemic_level(p):
    return (p[3] + p[4] - p[1] / p[0]) / (1 + p[1] / p[2])


def _normal_form(t, y, p):
    """A pair that cycles at radius √p₀, and a state with thresholds at p₁ and 1."""
    u, v, x = y[0] - 2, y[1] - 2, y[2]
    growth = p[0] - u**2 - v**2
    return jnp.array([growth * u - v, growth * v + u, x * (x - p[1]) * (1 - x) + p[2]])


NORMAL_FORM = dfx.ODETerm(_normal_form)
