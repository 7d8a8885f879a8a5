"""What a step needs to know of the `diffeqsolve` call around it."""

from typing import Any

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
import jax.tree_util as jtu
from jaxtyping import PyTree

from .._core.layout import Layout
from .._core.private import use_stepsize_tol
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


def with_controller_tolerances(root_finder: Any, controller: Any) -> Any:
    """Fills in a root finder made by `diffrax.with_stepsize_controller_tols`."""
    names = ("rtol", "atol", "norm")
    unset = [
        name for name in names if getattr(root_finder, name, None) is use_stepsize_tol
    ]
    if not unset:
        return root_finder
    if not isinstance(controller, dfx.AbstractAdaptiveStepSizeController):
        raise ValueError(
            "This `root_finder` takes its tolerances from an adaptive controller, but "
            "there is none. Give it `rtol` and `atol`, or leave `root_finder` out."
        )
    pick = lambda source: [getattr(source, name) for name in unset]
    return eqx.tree_at(pick, root_finder, pick(controller))
