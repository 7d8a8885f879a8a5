"""An adjoint that records the accepted steps of `diffeqsolve`, and sweeps over them."""

import functools as ft
from typing import Any, ClassVar

import diffrax as dfx

from .._core.private import is_sde, while_loop
from .retrace import Solve, take_steps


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
            outer_while_loop=ft.partial(take_steps, solve),
            **kwargs | dict(solver=solve.with_stage_loop("lax").solver),
        )
