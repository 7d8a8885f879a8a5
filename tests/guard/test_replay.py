"""A gradient retraces the very steps that its solve took."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ..helpers import SOLVERS, positive
from ..random_networks import draw, field

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


def with_clock(t, y, args):
    """Beside a network, a clock runs at the speed `k[0]`."""
    network, k = args
    return field(t, y[0], network._replace(before=k[1] * network.before)), k[0]


def spans_retraced(name, rtol, count):
    def clock(k, network):
        sol = dfx.diffeqsolve(
            positive(with_clock),
            SOLVERS[name],
            0,
            20,
            0.1,
            (network.y0, 0.0),
            args=(network, k),
            stepsize_controller=dfx.PIDController(rtol, rtol / 1000),
            max_steps=1024,
            throw=False,
        )
        return sol.ys[1][0] + 1e-20 * sol.ys[0].sum(), dfx.is_okay(sol.result)

    gradient = jax.jit(jax.grad(clock, has_aux=True))
    results = [gradient(jnp.ones(2), draw(seed)) for seed in range(count)]
    spans = np.array([slope[0] for slope, solved in results if solved])
    assert len(spans) > count / 2
    return spans


@pytest.mark.parametrize("name", ["rodas5p", "guarded"])
def test_no_stretch_of_time_is_missed_or_counted_twice_in_float32(name, float32):
    assert_allclose(spans_retraced(name, 1e-6, 80), 20, rtol=1e-4)


@pytest.mark.parametrize("name", ["rodas5p", "guarded", "damped 4"])
def test_nor_in_float64_where_step_control_magnifies_rounding(name):
    assert_allclose(spans_retraced(name, 1e-8, 40), 20, rtol=1e-12)
