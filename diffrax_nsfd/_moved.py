"""Keeps the pickles of earlier releases readable.

A pickle names the module of each class in it. A saved `solver_state` holds classes
whose modules have since moved, so their old names are kept here as aliases.
"""

import sys

from ._methods import runge_kutta
from ._populations import following

_MOVED = {"_guard.populations": following, "_solvers.runge_kutta": runge_kutta}

for _name, _module in _MOVED.items():
    sys.modules[f"{__package__}.{_name}"] = _module
