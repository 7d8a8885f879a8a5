"""The examples run, shortened where they are slow, and reach the right answers."""

import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose

pytestmark = pytest.mark.optimised
matplotlib.use("agg")
EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name, **options):
        results = runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"](**options)
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
        return results

    return run


@pytest.mark.slow
def test_vector_host(run):
    results = run("vector_host")
    assert_allclose([results["h_bar"], results["order"]], [6.676, 2], atol=0.01)
    assert results["smallest"] == results["drift"] == 0 and results["reversal"] < 1e-9


@pytest.mark.slow
def test_influenza(run):
    estimates, posteriors = run("influenza", draws=100, sampled=["NSFD"])
    assert_allclose(estimates["NSFD"], estimates["Tsit5"], rtol=1e-3)
    samples = posteriors["NSFD"]
    assert np.all(samples.std(axis=0) < 0.1)
    assert np.all(
        np.abs(samples.mean(axis=0) - estimates["Tsit5"]) < 3 * samples.std(axis=0)
    )


@pytest.mark.slow
def test_vaccination(run):
    campaign, unchecked = run("vaccination")
    opening = np.interp(campaign.event_ts[0], campaign.ts, np.log(campaign["I"]))
    assert_allclose(np.exp(opening), 1000, rtol=0.01)
    assert_allclose(campaign["V"][-1], 40_000, rtol=1e-12)
    assert_allclose(sum(campaign[x] for x in "SIRV"), 100_000, rtol=1e-12)
    assert campaign["R"][-1] < unchecked["R"][-1] / 2


@pytest.mark.slow
def test_dosing_study(run):
    misses, errors = run("dosing_study", subjects=40)
    assert np.all(np.abs(misses) < 3 * errors) and errors.max() < 0.15


@pytest.mark.slow
def test_lockdown(run):
    ours, theirs = run("lockdown").values()
    assert_allclose(ours, [21.4, 0.7], rtol=0.02)
    assert theirs[0] == 14.5


@pytest.mark.slow
def test_ensemble(run):
    tsit5, ours = run("ensemble", count=128)
    assert tsit5.min() < 0 <= ours.min()


@pytest.mark.slow
def test_rebound(run):
    loosest = run("rebound", names=("Tsit5", "Rodas5P()"))
    assert loosest["Rodas5P()"] == 1e-6 and 1e-21 < loosest["Tsit5"] < 1e-17


@pytest.mark.slow
def test_fit_sbml(run):
    ratios, misfits = run("fit_sbml", starts=3)
    assert_allclose(ratios, 1, atol=0.05)
    assert misfits.max() < 0.03


@pytest.mark.slow
def test_experiments(run):
    ratios, misfits = run("experiments", starts=3)
    assert_allclose(ratios, 1, atol=0.05)
    assert misfits.max() < 0.03


@pytest.mark.slow
def test_neural_rate(run, float32):
    misfit, worst = run("neural_rate", steps=300)
    assert misfit < 0.04 and worst < 0.15


@pytest.mark.slow
def test_threshold(run):
    infected, stable, ends = run("threshold")
    r0 = np.linspace(0.42, 1.98, 40)
    exact = np.maximum(1e3 * (r0**2 - 1) / ((1 + 0.1 / 0.0104) * r0**2 + 3), 0)
    assert_allclose(infected, [0 * exact, exact], rtol=1e-10)
    assert (stable[0] == (r0 < 1)).all() and stable[1].all()
    assert_allclose(ends["ReversibleNSFD"][:, -1], exact, atol=1e-3)
    assert np.ptp(ends["Euler"][14]) > 20 < ends["Heun"][14].min() and r0[14] < 1


@pytest.mark.slow
def test_long_steps(run):
    ends, drifts, speed, extremes, divided = run("long_steps")
    assert abs(ends["ReversibleNSFD"] - 1) < 1e-12 and abs(ends["Heun"] - 1) > 0.1
    assert drifts["ReversibleNSFD"] < drifts["Heun"] / 10
    assert abs(speed - 2) < 0.05 and extremes == (0, 1) and divided == 0
