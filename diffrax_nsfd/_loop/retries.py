"""Repeats a solve whose outcome shows that its settings were too loose."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import jax.tree_util as jtu
from jax import lax
from jaxtyping import Array, Bool

_Settings = TypeVar("_Settings")


class Retry(NamedTuple, Generic[_Settings]):
    needed: Bool[Array, ""]
    settings: _Settings


def with_retries(
    attempt: Callable[[_Settings], tuple[Any, Retry[_Settings]]], settings: _Settings
) -> Any:
    """The first outcome that needs no retry, and the settings that it left.

    The attempt is compiled once.
    """
    program, shapes, static = eqx.filter_make_jaxpr(lambda x: attempt(x))(settings)
    structure = jtu.tree_structure(shapes)

    def advance(now: tuple[Any, Retry]) -> tuple[Any, Retry]:
        inputs = jtu.tree_leaves(now[1].settings)
        outputs = jax.core.eval_jaxpr(program.jaxpr, program.consts, *inputs)
        return structure.unflatten(outputs)

    start = jtu.tree_map(jnp.zeros_like, shapes[0]), Retry(jnp.asarray(True), settings)
    outcome, retry = lax.while_loop(lambda now: now[1].needed, advance, start)
    return eqx.combine(outcome, static[0]), retry.settings
