"""Everything that this package imports from the internals of Diffrax and Equinox.

`tests/core/test_caller.py` fails when any of it moves.
"""

from diffrax._root_finder import use_stepsize_tol as use_stepsize_tol
from diffrax._term import AdjointTerm as AdjointTerm, WrapTerm as WrapTerm
from equinox.internal import (
    nextafter as nextafter,
    nondifferentiable as nondifferentiable,
    prevbefore as prevbefore,
    unvmap_any as unvmap_any,
    while_loop as while_loop,
)
