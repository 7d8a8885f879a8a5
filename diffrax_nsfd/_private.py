"""Everything that this package takes from the internals of Diffrax and Equinox.

`tests/test_private.py` fails when any of it moves.
"""

import dataclasses
import inspect
from typing import Any

import diffrax as dfx
import equinox as eqx
from diffrax._root_finder import use_stepsize_tol
from diffrax._term import AdjointTerm as AdjointTerm, WrapTerm as WrapTerm
from equinox.internal import unvmap_any as unvmap_any, while_loop as while_loop


@dataclasses.dataclass(frozen=True)
class Caller:
    """Some arguments of the `diffeqsolve` call that is being traced.

    The defaults describe a solver that is being stepped by hand.
    """

    stepsize_controller: dfx.AbstractStepSizeController | None = None
    event: dfx.Event | None = None
    max_steps: int | None = None
    throw: bool = False

    @property
    def adaptive(self) -> bool:
        controller = self.stepsize_controller
        return isinstance(controller, dfx.AbstractAdaptiveStepSizeController)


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


def with_controller_tolerances(root_finder: Any, caller: Caller) -> Any:
    """Fills in a root finder made by `diffrax.with_stepsize_controller_tols`."""
    names = ("rtol", "atol", "norm")
    unset = [
        name for name in names if getattr(root_finder, name, None) is use_stepsize_tol
    ]
    if not unset:
        return root_finder
    if not caller.adaptive:
        raise ValueError(
            "This `root_finder` takes its tolerances from an adaptive controller, but "
            "there is none. Give it `rtol` and `atol`, or leave `root_finder` out."
        )
    pick = lambda source: [getattr(source, name) for name in unset]
    return eqx.tree_at(pick, root_finder, pick(caller.stepsize_controller))
