"""An adjoint that records the accepted steps of `diffeqsolve`, and sweeps over them."""

import functools as ft
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
import jax.tree_util as jtu

from .._core.constant import without_derivative
from .._core.loops import as_one_function, write
from .._core.private import is_sde, while_loop
from .._core.promotion import standard_promotion
from .retrace import Grid, Solve, attach_derivatives


class RecordedAdjoint(dfx.AbstractAdjoint):
    """Differentiates the accepted steps, and not the loop that chose them.

    With our solvers it is several times faster than the default. It works in both
    modes and to second order, with our solvers and with Diffrax's own ODE solvers. Its
    memory does not grow with the number of steps, and `max_steps` may be `None`.

    Derivatives reach `args`, `y0`, the times, and whatever a term closes over. They
    pass through each kind of `SaveAt`, and through events.
    """

    decides_once: ClassVar[bool] = True  # See `Caller`.

    def loop(self, **kwargs: Any) -> Any:  # pyright: ignore
        if is_sde(kwargs["terms"]):
            raise ValueError(
                "`RecordedAdjoint` is for ODEs. For an SDE, leave `adjoint` out."
            )
        for name in ("throw", "passed_solver_state", "passed_controller_state"):
            del kwargs[name]
        solve = Solve(**{name: kwargs[name] for name in Solve._fields})
        return self._loop(
            inner_while_loop=ft.partial(while_loop, kind="lax"),
            outer_while_loop=ft.partial(_steps, solve),
            **kwargs | dict(solver=solve.with_stage_loop("lax").solver),
        )


def _steps(
    solve: Solve,
    running: Callable,
    advance: Callable,
    start: Any,
    *,
    max_steps: int | None,
    buffers: Callable,
) -> Any:
    """Stands in for Diffrax's loop over the steps."""
    start = jtu.tree_map(jnp.asarray, start)

    def note_and_advance(now: tuple[Any, Grid | None]) -> tuple[Any, Grid | None]:
        state, grid = now
        row = Grid(state.tprev, state.tnext, jnp.asarray(state.made_jump))
        put = lambda x, rows: write(rows, state.num_accepted_steps, x)
        return advance(state), grid and jtu.tree_map(put, row, grid)

    def run(start: Any) -> tuple[Any, Grid | None]:
        grid = None
        if solve.saves_steps and max_steps is not None:
            times = jnp.zeros(max_steps, start.tprev.dtype)
            grid = Grid(times, times, jnp.zeros(max_steps, bool))
        return while_loop(
            lambda now: running(now[0]),
            note_and_advance,
            (start, grid),
            max_steps=max_steps,
            buffers=lambda now: (buffers(now[0]), now[1]),
            kind="lax",
        )

    states = sum(x.size for x in jtu.tree_leaves(start.y))
    closed = eqx.filter_closure_convert(run, start)
    whole = lambda closed, start: as_one_function(
        states, lambda f, x: f(x), closed, start
    )
    end, grid = without_derivative(whole, closed, start)
    with standard_promotion():
        return attach_derivatives(solve, start, end, grid)
