"""Everything that this package takes from the internals of Diffrax and Equinox.

`tests/test_private.py` fails when any of it moves.
"""

import dataclasses
import inspect
from typing import Any

import diffrax as dfx
from diffrax._term import AdjointTerm as AdjointTerm, WrapTerm as WrapTerm
from equinox.internal import unvmap_any as unvmap_any, while_loop as while_loop


@dataclasses.dataclass(frozen=True)
class Caller:
    """Some arguments of the `diffeqsolve` call that is being traced.

    The defaults describe a solver that is being stepped by hand.
    """

    solver: dfx.AbstractSolver | None = None
    stepsize_controller: dfx.AbstractStepSizeController | None = None
    adjoint: dfx.AbstractAdjoint | None = None
    event: dfx.Event | None = None
    max_steps: int | None = None
    throw: bool = False


def find_caller() -> Caller:
    """Reads the enclosing `diffeqsolve`'s arguments from the stack, changing nothing.

    Diffrax does not tell a solver whether its steps can be rejected, or whether errors
    may be raised. No check of a step depends on the answer, only how a bad step is
    redone or reported.
    """
    names = [field.name for field in dataclasses.fields(Caller)]
    found: dict[str, Any] = {}
    frame = inspect.currentframe()
    while frame is not None:
        function = frame.f_code.co_name
        # Custom derivative rules trace `loop` after `diffeqsolve` has returned.
        if frame.f_globals.get("__name__") == "diffrax._integrate" and (
            function in ("loop", "diffeqsolve")
        ):
            scope = frame.f_locals
            found = {name: scope[name] for name in names if name in scope} | found
            if function == "diffeqsolve":
                break
        frame = frame.f_back
    return Caller(**found)
