"""Positive, conservative, time-reversible ODE solvers for Diffrax."""

from . import models
from ._bounds import max_step_size
from ._check import check_model
from ._controller import ClampedStepSize
from ._damped import DampedNSFD
from ._domain import AtLeast, Domain
from ._dynamics import Stability, Stiffness
from ._inference import infer_domain
from ._network import ReactionNetwork
from ._parser import ReactionError
from ._report import ModelReport
from ._reversible import ReversibleNSFD
from ._terms import MassActionTerm, NonlocalTerm

__all__ = [
    "AtLeast",
    "ClampedStepSize",
    "DampedNSFD",
    "Domain",
    "MassActionTerm",
    "ModelReport",
    "NonlocalTerm",
    "ReactionError",
    "ReactionNetwork",
    "ReversibleNSFD",
    "Stability",
    "Stiffness",
    "check_model",
    "infer_domain",
    "max_step_size",
    "models",
]
