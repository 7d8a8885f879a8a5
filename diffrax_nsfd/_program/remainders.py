"""A remainder whose quotient can be locked."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


# Under `jit` each of these keeps its name, by which `intervals.py` knows it to be
# monotone. Bounds on its separate parts would be far wider.
@jax.jit
def whole_quotient(x: Array, divisor: Array) -> Array:
    return jnp.round((x - lax.rem(x, divisor)) / divisor)


@jax.jit
def locked_remainder(x: Array, divisor: Array, quotient: Array) -> Array:
    """`x - quotient * divisor`, rounded as the remainder itself is."""
    return _remainder(x, divisor, quotient)


@jax.custom_jvp
def _remainder(x: Array, divisor: Array, quotient: Array) -> Array:
    beyond = whole_quotient(x, divisor) - quotient
    return lax.rem(x, divisor) + jnp.where(beyond == 0, 0, beyond * divisor)


_remainder.defjvps(
    lambda dx, out, *_: jnp.broadcast_to(dx, out.shape),
    lambda dd, _, x, divisor, quotient: -quotient * dd,
    None,
)
