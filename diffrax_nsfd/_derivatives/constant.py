"""Calls a function whose result counts as a constant."""

import functools as ft
from collections.abc import Callable
from typing import Any

import equinox as eqx
from jax import lax

from .in_turn import in_turn


def without_derivative(function: Callable, *inputs: Any) -> Any:
    """Not even for what a user's vector field closes over. A batch goes `in_turn`."""
    # Equinox would not trace a plain function, and so miss what its inputs close over.
    call = eqx.filter_closure_convert(ft.partial(function), *inputs), inputs
    arrays, rest = eqx.partition(call, eqx.is_array)
    call = eqx.combine(lax.stop_gradient(arrays), rest)
    return in_turn(lambda call, _: call[0](*call[1]), call)
