"""Positive, conservative, time-reversible ODE solvers for Diffrax."""

from . import models
from ._core.packed import pack
from ._loop.events.kinds import At, Dose, When
from ._problem.domain import AtLeast, Domain
from ._problem.step_size import max_step_size
from ._problem.terms import MassActionTerm, NonlocalTerm
from ._readers.formulas.errors import ReactionError
from ._readers.networks.network import ReactionNetwork
from ._readers.sbml.antimony import read_antimony
from ._readers.sbml.model import SBMLModel, read_sbml
from ._solvers.adjoint import RecordedAdjoint
from ._solvers.controller import ClampedStepSize
from ._solvers.guarded import Guarded
from ._solvers.nsfd import DampedNSFD, ReversibleNSFD
from ._solvers.rodas5p import Rodas5P
from ._studies.equilibria.equilibrium import SteadyState
from ._studies.equilibria.reproduction import reproduction_number
from ._studies.equilibria.steady_state import steady_state
from ._studies.report.advice import Stiffness
from ._studies.report.check import check_model
from ._studies.report.inference import infer_domain
from ._studies.report.report import ModelReport
from ._studies.report.stability import Stability
from ._studies.simulate.simulate import simulate
from ._studies.simulate.simulation import Simulation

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
    "RecordedAdjoint",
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
    "reproduction_number",
    "simulate",
    "steady_state",
]
