"""Where a large linearised field comes to rest, by long steps of backward Euler.

They form no dense matrix, and need not be told the totals. But rounding moves those in
proportion to a step's length, so a very stiff model has no answer here.
"""

import functools as ft
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.reductions import any_of, largest
from ..._core.rounding import ULPS
from ..._core.status import OK
from ..._linear.systems import LinearSystem
from ..._problem.probes import time_scale
from .resolvent import resolvent
from .rest import Relaxation, Rest

# The step is lengthened by this factor, up to this many times, until it is long enough.
_LENGTHENING, _MAX_LENGTHENINGS = 4, 48
# Up to this many last places of a rate count as rounding, away from the equilibrium.
_PROBE_ULPS = 4 * ULPS


def _count(rest: Rest) -> int:
    """Enough steps to damp a mode to rounding, if each leaves a tenth of it."""
    return math.ceil(-math.log10(rest.field.layout.eps))


def _repeat(rest: Rest, step: Callable[[Array], Array], x: Array) -> Array:
    return lax.scan(lambda x, _: (step(x), None), x, length=_count(rest))[0]


def _system(rest: Rest, h: Array) -> LinearSystem:
    return resolvent(rest.acting, rest.method, rest.t, rest.y, h, rest.among)


class LongSteps(NamedTuple):
    h: Float[Array, ""]
    noise: Float[Array, ""]  # The relative error that rounding leaves in all of them.
    regular: Bool[Array, ""]
    tries: Int[Array, ""]

    @classmethod
    def of(cls, rest: Rest) -> "LongSteps":
        """The shortest that damp all that the field does at the probe.

        If J is singular other than by a total, then none are long enough.
        """
        size, eps, f = abs(rest.probe), rest.field.layout.eps, rest.f(rest.probe)

        def lengthen(now: LongSteps) -> LongSteps:
            system = _system(rest, h := _LENGTHENING * now.h)
            flows = h * jnp.abs(f) + system.rounding(size).flux
            noise = eps * (jnp.abs(spread := system.solve(flows)) + size)
            left = jnp.abs(_repeat(rest, system.solve, h * f))
            enough = ~any_of(~(left <= _PROBE_ULPS * noise))
            enough &= system.status(flows, spread, eps) == OK
            return cls(h, _count(rest) * largest(noise / size), enough, now.tries + 1)

        # Beyond this, fewer than a quarter of the digits would be right.
        resolved = lambda now: now.noise < eps**0.25
        going = lambda x: ~x.regular & resolved(x) & (x.tries < _MAX_LENGTHENINGS)
        h = time_scale(rest.field, rest.t, rest.y)
        first = cls(h, jnp.zeros_like(h), ~rest.found, jnp.int32(0))
        end = lax.while_loop(going, lengthen, first)
        return end._replace(regular=end.regular & resolved(end))

    def relaxation(self, rest: Rest) -> Relaxation:
        solve = _system(rest, self.h).solve
        limit = lambda x, b: _repeat(rest, lambda x: solve(x + self.h * b), x)
        return Relaxation(limit, ft.partial(_repeat, rest, solve), solve, self.noise)
