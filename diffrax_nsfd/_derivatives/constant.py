"""Calls a function whose result counts as a constant."""

import functools as ft
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax import lax
from jax.custom_batching import sequential_vmap


def without_derivative(function: Callable, *inputs: Any, in_turn: bool = False) -> Any:
    """Not even for what a user's vector field closes over. It must give only arrays.

    With `in_turn`, a CPU takes the members of a batch one after another. A small loop
    then stays one compiled function, and no member waits for a slower one.
    """
    # Equinox would not trace a plain function, and so miss what its inputs close over.
    call = eqx.filter_closure_convert(ft.partial(function), *inputs), inputs
    arrays, rest = eqx.partition(call, eqx.is_array)

    def run(arrays: Any) -> Any:
        function, inputs = eqx.combine(arrays, rest)
        return function(*inputs)

    looped = in_turn and jax.default_backend() == "cpu"
    return (sequential_vmap(run) if looped else run)(lax.stop_gradient(arrays))
