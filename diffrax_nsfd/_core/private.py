"""Everything that this package imports from the internals of Diffrax, Equinox and JAX.

`tests/core/test_caller.py` fails when any of it moves.
"""

import contextlib

from diffrax._heuristics import is_sde as is_sde
from diffrax._integrate import SaveState as SaveState, _clip_to_end
from diffrax._root_finder import use_stepsize_tol as use_stepsize_tol
from diffrax._term import AdjointTerm as AdjointTerm, WrapTerm as WrapTerm
from equinox.internal import (
    nextafter as nextafter,
    nondifferentiable as nondifferentiable,
    prevbefore as prevbefore,
    unvmap_any as unvmap_any,
    while_loop as while_loop,
)
from jax._src import config

clip_to_end = _clip_to_end

# A context that sets `jax_scan3`, for as long as JAX has that flag.
newer_scans = getattr(config, "scan3", contextlib.nullcontext)
