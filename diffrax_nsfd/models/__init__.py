"""Ready models. Each function returns a `Model`."""

from ._kinetics import enzyme, hires, orego, pollution, robertson
from ._model import Model
from ._populations import (
    age_structured_seir,
    lotka_volterra,
    seir,
    sir,
    vector_host,
    vector_host_prior,
    vector_host_step_bound,
)

__all__ = [
    "Model",
    "age_structured_seir",
    "enzyme",
    "hires",
    "lotka_volterra",
    "orego",
    "pollution",
    "robertson",
    "seir",
    "sir",
    "vector_host",
    "vector_host_prior",
    "vector_host_step_bound",
]
