"""What a guarded solver carries from one step to the next."""

import dataclasses
from typing import Any

import equinox as eqx
from jaxtyping import Array

from .._guard.following import Populations
from .._guard.trial import Outcome
from .._loop.step import SwitchMemory
from .._problem.horizon import Horizon
from .._problem.region import Faces, Trends


class SolverState(eqx.Module):
    step_limit: Array
    cap_bounds: Array | None
    # Diffrax keeps stepping a batch's failed members. This lets them idle.
    status: Array
    populations: Populations | None = None
    memory: Any = None  # What the method's last step left for its next.
    marker: Array | None = None  # See `_loop/replay.py`.
    switching: SwitchMemory | None = None
    trends: Trends | None = None
    oversteps: Faces | None = None  # See `_loop/leaks.py`.
    horizon: Horizon | None = None  # Only for a field that reads the time or switches.

    def after(self, out: Outcome, switching: SwitchMemory | None) -> "SolverState":
        return dataclasses.replace(
            self,
            status=out.status,
            populations=out.populations or self.populations,
            memory=out.memory,
            switching=switching,
            trends=out.trends,
        )
