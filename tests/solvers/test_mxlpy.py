"""MxlPy builds its own `ODETerm`, and takes only the class of a solver."""

import functools as ft

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..helpers import finite_differences, reference, sir

Y0, RATES, DAYS = np.array([0.99, 0.01, 0]), np.array([3.0, 1]), np.arange(366.0)


@pytest.mark.slow
def test_a_model_stays_positive_and_has_its_gradient():
    models = pytest.importorskip("mxlpy.jax.models", reason="no `pipelines` extra")
    model = models.Ode(sir, jnp.asarray(RATES), ("S", "I", "R"))
    ours = ft.partial(nsfd.Guarded, dfx.Tsit5(), domain=nsfd.Domain())
    solve = lambda model, method: model.integrate(
        DAYS, Y0, max_steps=4096, method=method
    )
    assert solve(model, dfx.Tsit5).min() < 0 <= solve(model, ours).min()
    assert_allclose(solve(model, ours), reference(sir, DAYS, Y0, RATES), atol=1e-5)
    slopes = eqx.filter_grad(lambda model: solve(model, ours)[3, 1])(model).pars
    exact = finite_differences(lambda k: reference(sir, [3.0], Y0, k)[0, 1], RATES)
    assert_allclose(slopes, exact, rtol=1e-3)
