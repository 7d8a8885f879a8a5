"""The guard needs nothing of a method but its proposal: here, explicit Euler's."""

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from diffrax_nsfd._core.rounding import Rounding
from diffrax_nsfd._core.status import OK, OUTSIDE
from diffrax_nsfd._guard.proposal import AbstractMethod, Estimate, Proposal
from diffrax_nsfd._loop.adaptive import ErrorControl, adaptive_step
from diffrax_nsfd._loop.fixed import fixed_step
from diffrax_nsfd._loop.substeps import Subdivision
from diffrax_nsfd._problem.field import Field
from diffrax_nsfd._problem.flattening import build_field
from diffrax_nsfd._problem.region import Region


class Euler(AbstractMethod):
    f: Field
    field = property(lambda self: self.f)

    def propose(self, t, h, y0):
        slope = lambda y: h * self.field.f(t, y)

        def estimate(increment):
            error = (slope(y0) - slope(y0 + increment)) / 2
            return Estimate(error, 0 * y0[None], error)

        rounding = lambda size: Rounding(jnp.abs(slope(size)), 0 * size)
        return Proposal(slope(y0), jnp.int32(OK), estimate, rounding)


REGION = Region(np.ones((1, 2)), np.ones(1), 2.0**-52, np.asarray(True))
T, Y0, RUNNING = np.zeros(()), np.array([1.0, 0.0]), np.asarray(OK, np.int32)
TERM = dfx.ODETerm(lambda t, y, args: y[0] * np.array([-1.0, 1.0]))


def test_a_fixed_step_is_halved_until_it_stays_inside():
    euler = Euler(build_field([TERM], T, Y0, None))
    options = Subdivision(euler, np.ones(()), 64), None, False
    step = lambda h: eqx.filter_jit(fixed_step)(
        euler, REGION, T, h, Y0, RUNNING, *options
    )
    for h, remaining in [(0.5, 0.5), (3.0, 0.25**4)]:
        out, _ = step(np.asarray(h))
        assert out.status == OK
        assert_allclose(out.y1, [remaining, 1 - remaining], rtol=1e-15)


def test_an_adaptive_step_is_handed_back():
    euler = Euler(build_field([TERM], T, Y0, None))
    options = ErrorControl(np.ones(2), np.ones(2), T), None
    step = lambda h: eqx.filter_jit(adaptive_step)(
        euler, REGION, T, h, Y0, RUNNING, *options
    )
    out = step(np.asarray(0.5))
    assert out.status == OK
    assert_allclose(out.error, 0.125)
    out = step(np.asarray(3.0))
    assert out.status == OUTSIDE and np.isinf(out.error).all()
    assert np.array_equal(out.y1, Y0)
