"""What a step needs to know of the `diffeqsolve` call around it."""

from typing import Any

import diffrax as dfx
import jax.numpy as jnp
import jax.tree_util as jtu
from jaxtyping import PyTree

from .._core.layout import Layout
from .._guard.adaptive import ErrorControl


def error_control(
    controller: dfx.AbstractAdaptiveStepSizeController, layout: Layout, y: PyTree
) -> ErrorControl:
    def for_each_state(tolerance: Any) -> Any:
        spread = lambda leaf: jnp.broadcast_to(tolerance, jnp.shape(leaf))
        return layout.flatten(jtu.tree_map(spread, y))

    inner: Any = controller
    while isinstance(inner, dfx.ClipStepSizeController):
        inner = inner.controller
    dtmin = getattr(inner, "dtmin", None)
    return ErrorControl(
        for_each_state(controller.rtol),
        for_each_state(controller.atol),
        jnp.asarray(0.0 if dtmin is None else dtmin),
    )
