"""Times that are late, that differ only by rounding, or that are very many."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_trapezoid

import diffrax_nsfd as nsfd

slow = pytest.mark.slow
DRUG = nsfd.ReactionNetwork("Gut -> Body, ka \n Body -> 0, ke")


def level(t, ka=1.0, ke=0.1):
    return ka / (ka - ke) * (jnp.exp(-ke * t) - jnp.exp(-ka * t))


def dosed(ts, times, t0=0.0, ka=1.0, ke=0.1):
    dose = nsfd.Dose("Gut", times, 1.0)
    return nsfd.simulate(DRUG, ts, {}, dict(ka=ka, ke=ke), events=dose, t0=t0)


@slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_the_derivative_for_saved_times_between_doses_and_on_the_last(mode):
    doses, ts = np.array([0.0, 8, 24]), jnp.array([12.0, 24, 24])
    ours = lambda ts: dosed(ts, doses)["Body"].sum()
    exact = lambda ts: jnp.where(ts >= doses[:, None], level(ts - doses[:, None]), 0)
    assert_allclose(mode(ours)(ts), jax.grad(lambda x: exact(x).sum())(ts), rtol=1e-5)


@slow
def test_what_follows_a_late_start_or_dose_is_resolved(float32):
    for t0, dose, wait, ka in (0, 132_000, 12, 1), (738_000, 738_000, 1, 200):
        sol = dosed([dose + wait], [dose], t0, ka)
        assert_allclose(sol["Body"], level(wait, ka), rtol=1e-4)


@slow
@pytest.mark.every_case
def test_times_that_differ_by_rounding_are_one_instant():
    doses, decay = 0.1 * np.arange(30), nsfd.ReactionNetwork("C -> 0, 1.0")
    double = nsfd.At(doses.round(1)[1:], lambda t, y, _: dict(C=2 * y["C"]))
    events = [nsfd.Dose("C", doses, 1.0), double]
    peaks = [1.0]
    for _ in doses[1:]:
        peaks.append(2 * (peaks[-1] * np.exp(-0.1) + 1))
    sol = nsfd.simulate(decay, doses.round(1), {}, {}, events=events)
    assert_allclose(sol["C"], peaks, rtol=1e-5)


@slow
def test_an_input_that_is_too_brief_for_the_precision_fails(float32):
    network = nsfd.ReactionNetwork("0 -> C, 100 / d if mod(t, 24) < d else 0")
    run = lambda d: nsfd.simulate(network, [8748.0], {}, dict(d=d), throw=False)
    for brief in 1 / 360, 1e-5:
        assert "too brief" in run(brief).explain() and "float64" in run(brief).explain()
    assert_allclose(run(1.0)["C"], 36500, rtol=1e-3)


@slow
@pytest.mark.parametrize(
    "control", [dfx.ConstantStepSize(), dfx.PIDController(1e-4, 1e-4)]
)
def test_so_it_does_under_diffeqsolve(control, float32):
    term = dfx.ODETerm(lambda t, y, d: jnp.where(t % 24 < d, 100 / d, 0) + 0 * y)
    inputs = term, nsfd.Guarded(dfx.Heun()), 0, 8748, 12, 0.0
    options = dict(stepsize_controller=control, throw=False)
    run = lambda d: dfx.diffeqsolve(*inputs, jnp.asarray(d), **options)
    assert run(1 / 360).result == dfx.RESULTS.dt_min_reached
    assert_allclose(run(1.0).ys, 36500, rtol=1e-3)


@slow
def test_no_point_of_a_long_table_is_dropped():
    hours, random = np.arange(20_000.0), np.random.default_rng(0)
    rain = random.exponential(5, hours.size) * (random.random(hours.size) < 0.05)
    term = dfx.ODETerm(lambda t, y, rain: jnp.interp(t, hours, rain) + 0 * y)

    def total(rain):
        sol = nsfd.simulate(term, hours[::7], 1.0, rain, max_steps=100)
        return sol.ys[-1], sol.ys

    slopes, ys = jax.grad(total, has_aux=True)(rain)
    exact = 1 + cumulative_trapezoid(rain, initial=0)[::7]
    assert_allclose(ys, exact, rtol=1e-9)
    assert_allclose(slopes[1:-1], 1, rtol=1e-9)
