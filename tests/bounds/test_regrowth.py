"""Which states are followed in relative terms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_nsfd as nsfd
from diffrax_nsfd._problem.preflight import preflight

CHANGES = np.array([[-1.0, 0], [1, -1]])
POSITIVE = nsfd.Domain()
pair = lambda a, b: jnp.stack([a, b])
dose = lambda t: jnp.where(t % 24 < 1, 1.0, 0)

# Each field is of `(t, x, y, k)`, with the flags for `x` and `y`.
FIELDS = {
    "decay chain": (lambda t, x, y, k: (dose(t) - k * x, k * x - y), "--"),
    "exchange": (lambda t, x, y, k: (y - k * x, k * x - 2 * y), "--"),
    "exchange between volumes": (lambda t, x, y, k: (9 * (y - x), k * (x - y)), "--"),
    "binding": (lambda t, x, y, k: (1 - k * x * y, -k * x * y), "--"),
    "saturating": (lambda t, x, y, k: (dose(t) - x / (k + x), x**1.5 - y**k), "--"),
    "known matrix": (lambda t, x, y, k: CHANGES @ pair(x / (1 + x), k * y * x), "--"),
    "linear growth": (lambda t, x, y, k: (k * x, x - y), "+-"),
    "linear cycle": (lambda t, x, y, k: (3 * y - x, k * x - y), "++"),
    "infection": (lambda t, x, y, k: (-x * y, x * y - k * y), "-+"),
    "seasons": (lambda t, x, y, k: (-jnp.cos(t) * x, -dose(t) * y), "+-"),
    "a difference of rates": (lambda t, x, y, k: (-(k - 3) * x * y, -y), "+-"),
    "growth by cancellation": (lambda t, x, y, k: (1 - jnp.exp(-k * x) - x, -y), "+-"),
    "by a quotient": (lambda t, x, y, k: (y - y / (1 + x) - x, -y), "+-"),
    "by a threshold": (lambda t, x, y, k: (jnp.where(x > k, 9.0, 0) - x, -y), "+-"),
    "an even power": (lambda t, x, y, k: ((-x) ** 2 - x, -y), "+-"),
    "a negative power": (lambda t, x, y, k: (1 - (1 + x) ** -2.0 - x, -y), "+-"),
    "a branch": (
        lambda t, x, y, k: (jax.lax.cond(t > 9, lambda: x, lambda: -x), -y),
        "+-",
    ),
}


def followed(f, k=2.0, domain=POSITIVE):
    field = lambda t, y, k: jnp.stack(list(f(t, *y, k)))
    term = nsfd.NonlocalTerm.from_vector_field(field, domain)
    flags = jax.jit(lambda k: preflight(term, 0.0, jnp.ones(2), k).roles.populations)(k)
    return "".join(np.where(flags, "+", "-"))


@pytest.mark.parametrize("name", FIELDS)
def test_only_states_that_can_regrow(name):
    f, expected = FIELDS[name]
    assert followed(f) == expected


def test_signs_that_are_known_only_when_solving():
    consumed = lambda t, x, y, k: (-k * x * y, -k * y)
    assert followed(consumed, 2.0) == "--" and followed(consumed, -2.0) == "++"
    # With `y` of either sign, `x` can grow.
    assert followed(consumed, domain=None) == "+-"
    assert followed(consumed, domain=nsfd.Domain(signed=[False, True])) == "+-"


def test_a_reaction_network():
    chain = "\n".join(f"X{i} + E -> X{i + 1} + E, k" for i in range(14))
    network = nsfd.ReactionNetwork(chain + "\nX3 + I -> 2 I, k\nI -> 0, 1")
    y0 = dict.fromkeys(network.species, 1.0)
    roles = jax.jit(lambda k: preflight(network.term, 0.0, y0, dict(k=k)).roles)(1.0)
    assert np.array(sorted(y0))[np.asarray(roles.followed)].tolist() == ["I"]


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize(
    "text, sources",
    [
        ("A -> B, 1 \n B -> X, k \n X -> 2 X, 2 \n X -> C, 1", "AB"),
        ("A -> 0, 1 \n A + X -> A, k \n X -> 2 X, 1", ""),
        ("A -> 0, 1 \n A + X -> A + 2 X, k", ""),
        ("A -> 0, 1 \n Y -> X + Y; k * Y / (1 + A) \n X -> Y, 1", ""),
        ("A -> Y, 1 \n B + Y -> X + Y, k \n X -> Y, 1", "A"),
        (
            "A + W -> W + X, 1 \n X -> X + Y, k \n Y -> X, 1\nV -> V + W, 1\nW -> V, 1",
            "A",
        ),
    ],
)
def test_only_sources_that_can_seed_a_population(text, sources):
    network = nsfd.ReactionNetwork(text)
    y0 = dict.fromkeys(network.species, 1.0)
    roles = preflight(network.term, 0.0, y0, dict(k=jnp.array(2.0))).roles
    flags = np.asarray(roles.followed & ~roles.populations)
    assert "".join(np.array(sorted(y0))[flags]) == sources
