"""The arguments of the enclosing `diffeqsolve`, read from the stack.

Diffrax does not tell a solver whether its steps can be rejected, or whether errors may
be raised, and offers no hook. Every step is checked against the domain whatever is
found here.
"""

import dataclasses
import inspect
from collections.abc import Iterator
from types import FrameType
from typing import Any

import diffrax as dfx
import jax.tree_util as jtu

_MODULE = dfx.diffeqsolve.__module__


@dataclasses.dataclass(frozen=True)
class Caller:
    """The defaults describe a solver that is being stepped by hand."""

    solver: dfx.AbstractSolver | None = None
    stepsize_controller: dfx.AbstractStepSizeController | None = None
    t1: Any = None  # A solver is told only where its first step ends.
    dt0: Any = None
    saveat: dfx.SaveAt | None = None
    event: dfx.Event | None = None
    adjoint: dfx.AbstractAdjoint | None = None
    max_steps: int | None = None
    throw: bool = False
    backsolves: bool = False  # Whether it is either solve of `BacksolveAdjoint`.

    @property
    def found(self) -> bool:
        return self.stepsize_controller is not None

    @property
    def adaptive(self) -> bool:
        controller = self.stepsize_controller
        return isinstance(controller, dfx.AbstractAdaptiveStepSizeController)

    @property
    def interpolates(self) -> bool:
        """Whether any value may be read from between the steps."""
        if self.saveat is None or self.saveat.dense or self.event is not None:
            return True
        is_sub = lambda x: isinstance(x, dfx.SubSaveAt)
        return any(x.ts is not None for x in jtu.tree_leaves(self.saveat.subs, is_sub))

    @property
    def replays_steps(self) -> bool:
        """Whether a gradient would decide on each step again. See `_loop/replay.py`."""
        once = getattr(self.adjoint, "decides_once", False)
        return self.adaptive and not (once or isinstance(self.adjoint, dfx.ForwardMode))

    @property
    def automatic_step(self) -> bool:
        """Whether fixed steps have a length that the user did not choose."""
        listed = isinstance(self.stepsize_controller, dfx.StepTo)
        return self.found and self.dt0 is None and not (self.adaptive or listed)


def _frames() -> Iterator[tuple[str | None, str, FrameType]]:
    """The module and the function of each call on the stack, from the innermost."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        yield frame.f_globals.get("__name__"), frame.f_code.co_name, frame


def start_under_implicit_adjoint() -> Any:
    """`y0`, if `ImplicitAdjoint` is asking for the field that it will differentiate."""
    for module, function, frame in _frames():
        if module == _MODULE:
            break
        if (module, function) == (dfx.ImplicitAdjoint.__module__, "_vf"):
            return frame.f_locals["inputs"][-1].y
    return None


def find_caller() -> Caller:
    """Reads the `diffeqsolve` call that is being traced, changing nothing."""
    names = [field.name for field in dataclasses.fields(Caller)]
    found: dict[str, Any] = {}
    for module, function, frame in _frames():
        if module == dfx.BacksolveAdjoint.__module__ and "backsolve" in function:
            found["backsolves"] = True
        # Custom derivative rules trace `loop` after `diffeqsolve` has returned.
        if module == _MODULE and function in ("loop", "diffeqsolve"):
            scope = frame.f_locals
            found = {name: scope[name] for name in names if name in scope} | found
            if function == "diffeqsolve":
                break
    return Caller(**found)
