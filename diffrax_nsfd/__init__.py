"""Positive, conservative, time-reversible ODE solvers for Diffrax."""

from ._bounds import max_step_size
from ._controller import ClampedStepSize
from ._damped import DampedNSFD
from ._domain import AtLeast, Domain
from ._reversible import ReversibleNSFD
from ._terms import MassActionTerm, NonlocalTerm
