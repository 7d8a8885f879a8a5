"""The guard needs nothing of a method but its proposal: here, explicit Euler's."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from diffrax_nsfd._core.status import OK, OUTSIDE
from diffrax_nsfd._guard.adaptive import adaptive_step
from diffrax_nsfd._guard.fixed import fixed_step
from diffrax_nsfd._guard.proposal import AbstractMethod, Estimate, Proposal
from diffrax_nsfd._guard.substeps import Subdivision
from diffrax_nsfd._model.region import Region


class Euler(AbstractMethod):
    for_stiff_problems = False

    def propose(self, t, h, y0):
        slope = lambda y: h * y[0] * np.array([-1.0, 1.0])
        bend = lambda increment: (slope(y0) - slope(y0 + increment)) / 2
        return Proposal(
            increment=slope(y0),
            status=jnp.int32(OK),
            estimate=lambda increment: Estimate(bend(increment), 0 * y0[None]),
            rounding=lambda size: (jnp.abs(slope(size)),) * 2,
        )


REGION = Region(np.ones((1, 2)), np.ones(1), 2.0**-52, np.asarray(True))
T, Y0, RUNNING = np.zeros(()), np.array([1.0, 0.0]), np.asarray(OK, np.int32)


def test_a_fixed_step_is_halved_until_it_stays_inside():
    subdivision = Subdivision(Euler(), np.ones(()), 64)
    step = eqx.filter_jit(fixed_step)
    for h, remaining in [(0.5, 0.5), (3.0, 0.25**4)]:
        out, _ = step(
            Euler(), REGION, T, np.asarray(h), Y0, RUNNING, subdivision, False
        )
        assert out.status == OK
        assert_allclose(out.y1, [remaining, 1 - remaining], rtol=1e-15)


def test_an_adaptive_step_is_handed_back():
    step = eqx.filter_jit(adaptive_step)
    out, _ = step(Euler(), REGION, T, np.asarray(0.5), Y0, RUNNING)
    assert out.status == OK
    assert_allclose(out.error, 0.125)
    out, _ = step(Euler(), REGION, T, np.asarray(3.0), Y0, RUNNING)
    assert out.status == OUTSIDE and np.isinf(out.error).all()
    assert np.array_equal(out.y1, Y0)
