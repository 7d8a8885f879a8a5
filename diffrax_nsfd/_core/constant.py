"""Calls a function whose result counts as a constant."""

import functools as ft
from collections.abc import Callable
from typing import Any

import equinox as eqx

from .in_turn import in_turn
from .trees import stop_gradient_of_arrays


def without_derivative(function: Callable, *inputs: Any) -> Any:
    """`function(*inputs)`, with no derivative even for the arrays that they close over.

    On a CPU, the members of a batch are taken one after another.
    """
    # Equinox would not trace a plain function, and so miss what its inputs close over.
    call = eqx.filter_closure_convert(ft.partial(function), *inputs), inputs
    return in_turn(lambda call, _: call[0](*call[1]), stop_gradient_of_arrays(call))
