"""Events, as users write them."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import jax.tree_util as jtu
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..._core.trees import namespace
from ..._problem.terms import check_signature

Update: TypeAlias = Callable[[Any, Any, Any], PyTree]


def real_array(values: Any, name: str) -> Any:
    """An array, so that a solve is not compiled again for other values."""
    try:
        array = namespace(*jtu.tree_leaves(values)).asarray(values)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if jnp.issubdtype(array.dtype, jnp.floating):
        return array
    if not jnp.issubdtype(array.dtype, jnp.integer):
        raise TypeError(
            f"`{name}` must be a real number or an array of them, not {values!r:.60}."
        )
    return array * 1.0


def _times(times: Any) -> Array:
    times = real_array(times, "times")
    if times.ndim > 1:
        raise ValueError(
            f"`times` must be one time or a list of them, but has shape {times.shape}. "
            "For a schedule for each member of a batch, use `jax.vmap`."
        )
    return times.reshape(-1)


class Dose(eqx.Module):
    """Adds to one state at given times."""

    state: str | int = eqx.field(static=True)
    times: Array
    amounts: Array

    def __init__(self, state: str | int, times: Any, amounts: Any):
        """**Arguments:**

        - `state`: a name, or an index if the state is an array.
        - `times`: one time or many, in any order. Those outside the simulation do not
            occur, so pad a short schedule with `inf`.
        - `amounts`: one for all the times, or one for each. If the named state is an
            array, give a row for each time.
        """
        if not isinstance(state, str | int | np.integer) or isinstance(state, bool):
            raise TypeError(
                f"`Dose` takes the name or the index of a state, not {state!r:.60}. "
                "Write `Dose(state, times, amounts)`, or use `At` for any other change."
            )
        self.state = state if isinstance(state, str) else int(state)
        self.times, amounts = _times(times), real_array(amounts, "amounts")
        if amounts.shape[:1] not in ((), (1,), self.times.shape):
            raise ValueError(
                f"`Dose` has {len(self.times)} times, but `amounts` has shape "
                f"{amounts.shape}. Give one amount, or one for each time."
            )
        shape = *self.times.shape, *amounts.shape[1:]
        self.amounts = namespace(amounts).broadcast_to(amounts, shape)


class At(eqx.Module):
    """Changes the state at given times."""

    times: Array
    update: Update

    def __init__(self, times: Any, update: Update):
        """**Arguments:**

        - `times`: as for [`Dose`][diffrax_nsfd.Dose].
        - `update`: a function `update(t, y, args)` that gives the new state.
        """
        check_signature(update, "update", "t, y, args", "")
        self.times, self.update = _times(times), update


class When(eqx.Module):
    """Changes the state each time that a condition rises through zero."""

    condition: Callable[[Any, Any, Any], ArrayLike]
    update: Update

    def __init__(self, condition: Callable[[Any, Any, Any], ArrayLike], update: Update):
        """**Arguments:**

        - `condition`: a function `condition(t, y, args)` that gives one number. The
            event occurs whenever that goes from below zero to zero or above. A truth
            value, which goes from false to true, will also do.
        - `update`: a function `update(t, y, args)` that gives the new state.
        """
        check_signature(condition, "condition", "t, y, args", "")
        check_signature(update, "update", "t, y, args", "")
        self.condition, self.update = condition, update


Event: TypeAlias = Dose | At | When
