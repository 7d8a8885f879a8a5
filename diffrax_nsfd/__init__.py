"""Positive, conservative, time-reversible ODE solvers for Diffrax."""

from . import models
from ._bounds.step_size import max_step_size
from ._core.packed import pack
from ._events.kinds import At, Dose, When
from ._formulas.errors import ReactionError
from ._model.domain import AtLeast, Domain
from ._model.terms import MassActionTerm, NonlocalTerm
from ._networks.network import ReactionNetwork
from ._report.check import check_model
from ._report.inference import infer_domain
from ._report.report import ModelReport
from ._report.stability import Stability
from ._report.stiffness import Stiffness
from ._sbml.antimony import read_antimony
from ._sbml.model import SBMLModel, read_sbml
from ._simulate.equilibrium import SteadyState
from ._simulate.simulate import simulate
from ._simulate.simulation import Simulation
from ._simulate.steady_state import steady_state
from ._solvers.controller import ClampedStepSize
from ._solvers.damped import DampedNSFD
from ._solvers.guarded import Guarded
from ._solvers.reversible import ReversibleNSFD
from ._solvers.rodas5p import Rodas5P

__all__ = [
    "At",
    "AtLeast",
    "ClampedStepSize",
    "DampedNSFD",
    "Domain",
    "Dose",
    "Guarded",
    "MassActionTerm",
    "ModelReport",
    "NonlocalTerm",
    "ReactionError",
    "ReactionNetwork",
    "ReversibleNSFD",
    "Rodas5P",
    "SBMLModel",
    "Simulation",
    "Stability",
    "SteadyState",
    "Stiffness",
    "When",
    "check_model",
    "infer_domain",
    "max_step_size",
    "models",
    "pack",
    "read_antimony",
    "read_sbml",
    "simulate",
    "steady_state",
]
