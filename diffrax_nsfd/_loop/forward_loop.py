"""Diffrax's forward-mode loop, compiled into one function on a CPU.

Otherwise XLA dispatches each of a step's hundreds of operations by itself, which can
take longer than their arithmetic. A reverse-mode loop must not be compiled in this way:
see `replay.py`.
"""

from typing import Any

import diffrax as dfx
import jax
from jax.experimental import xla_metadata

from .._core.trees import through_arrays

# With more states there is little to gain, and the one function is slow to compile. It
# would also keep XLA from sharing a large operation among cores.
_MAX_STATES = 256
# Earlier versions of JAX decide for themselves, and do not take this request.
_SINCE_JAX = 0, 12, 2


class _InOneFunction(dfx.ForwardMode):
    def loop(self, **kwargs: Any) -> Any:
        # XLA ignores the request if the loop calls the host or a library.
        tag = xla_metadata.xla_metadata_call(  # pyright: ignore
            xla_cpu_small_call=True, inlineable=False
        )
        loop = super().loop
        return through_arrays(tag, lambda: loop(**kwargs))


def forward_adjoint(states: int) -> dfx.ForwardMode:
    possible = jax.default_backend() == "cpu" and jax.__version_info__ >= _SINCE_JAX
    return _InOneFunction() if possible and states <= _MAX_STATES else dfx.ForwardMode()
