"""The guard needs nothing of a method but its proposal: here, explicit Euler's."""

import diffrax as dfx
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from diffrax_nsfd._core.rounding import Rounding
from diffrax_nsfd._core.status import OK, OUTSIDE
from diffrax_nsfd._guard.proposal import AbstractMethod, Estimate, Proposal
from diffrax_nsfd._loop.adaptive import ErrorControl
from diffrax_nsfd._loop.pacing import EvenSteps, Overseen
from diffrax_nsfd._loop.step import Step
from diffrax_nsfd._problem.field import Field
from diffrax_nsfd._problem.problem import build_field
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


def step(pacing, h):
    euler, h = Euler(build_field([TERM], T, Y0, None)), np.asarray(h)
    inputs = T, h, Y0, RUNNING, None, None, None
    return Step(euler, euler, REGION, pacing, *inputs, dense=False).take(None).outcome


def test_a_fixed_step_is_halved_until_it_stays_inside():
    for h, remaining in [(0.5, 0.5), (3.0, 0.25**4)]:
        out = step(EvenSteps(np.asarray(h), np.ones(()), None, 64), h)
        assert out.status == OK
        assert_allclose(out.y1, [remaining, 1 - remaining], rtol=1e-15)


def test_an_adaptive_step_is_handed_back():
    control = ErrorControl(np.ones(2), np.ones(2), T)
    pacing = Overseen(control, True, 2, wariness=None, explicit=False, repose=None)
    out = step(pacing, 0.5)
    assert out.status == OK
    assert_allclose(out.error, 0.125)
    out = step(pacing, 3.0)
    assert out.status == OUTSIDE and np.isinf(out.error).all()
    assert np.array_equal(out.y1, Y0)
