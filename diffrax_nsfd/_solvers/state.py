"""What a guarded solver carries from one step to the next."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from .._guard.following import Populations
from .._guard.trial import Outcome
from .._loop.rows import Corrections
from .._loop.step import SwitchMemory
from .._loop.unseen import Repose, Wariness
from .._problem.modes import Horizon
from .._problem.region import Faces, Trends


class Decisions(NamedTuple):
    """All that `RecordedAdjoint` needs in order to take a smooth step again, bare."""

    corrections: Corrections
    divided: Bool[Array, ""] | None
    # Only where a saved function is to be differentiated at the guarded values.
    points: Float[Array, "points states"] | None


class SolverState(eqx.Module):
    num_divided_steps: Int[Array, ""]  # The one field that is for users.
    step_limit: Array
    cap_bounds: Array | None
    # Diffrax keeps stepping a batch's failed members. This lets them idle.
    status: Array
    wariness: Wariness
    repose: Repose
    populations: Populations | None = None
    memory: Any = None  # What the method's last step left for its next.
    marker: Array | None = None  # See `_loop/replay.py`.
    switching: SwitchMemory | None = None
    trends: Trends | None = None
    oversteps: Faces | None = None  # See `_loop/leaks.py`.
    horizon: Horizon | None = None  # Only for a field that reads the time or switches.
    decisions: Decisions | None = (
        None  # Those of the last step, if they were asked for.
    )

    def after(
        self, out: Outcome, switching: SwitchMemory | None, divided: Array | bool
    ) -> "SolverState":
        return dataclasses.replace(
            self,
            num_divided_steps=self.num_divided_steps + divided,
            status=out.status,
            repose=self.repose if out.repose is None else out.repose,
            populations=out.populations or self.populations,
            memory=out.memory,
            switching=switching,
            trends=out.trends,
        )
