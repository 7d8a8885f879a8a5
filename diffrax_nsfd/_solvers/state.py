"""What a guarded solver carries from one step to the next."""

import dataclasses
from typing import Any

import equinox as eqx
from jaxtyping import Array

from .._guard.trial import Outcome
from .._model.horizon import Horizon
from .._model.region import Faces, Trends
from .._populations.following import Populations
from .._stepping.accuracy import Accuracy
from .._stepping.switched import SwitchMemory
from .plan import Fixed


class SolverState(eqx.Module):
    step_limit: Array
    cap_bounds: Array | None
    # Diffrax keeps stepping a batch's failed members. This lets them idle.
    status: Array
    populations: Populations | None = None
    memory: Any = None  # What the method's last step left for its next.
    marker: Array | None = None  # See `_derivatives/replay.py`.
    switching: SwitchMemory | None = None
    trends: Trends | None = None
    oversteps: Faces | None = None  # See `_stepping/leaks.py`.
    horizon: Horizon | None = None  # Only for a field that reads the time or switches.

    def accuracy(self, plan: Fixed) -> Accuracy | None:
        tolerance = plan.tolerance
        return None if tolerance is None else Accuracy(tolerance, self.populations)

    def after(self, out: Outcome) -> "SolverState":
        return dataclasses.replace(
            self,
            status=out.status,
            populations=out.populations or self.populations,
            memory=out.memory,
            trends=out.trends,
        )
