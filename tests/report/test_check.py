import re

import diffrax as dfx
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..helpers import (
    RATES,
    SATURATING,
    VECTOR_HOST,
    Y0,
    positive,
)


def check(name, **options):
    model = getattr(nsfd.models, name)()
    return nsfd.check_model(model.term, model.y0, model.args, **options)


@pytest.mark.slow
@pytest.mark.every_case
def test_vector_host_and_its_disease_free_state():
    point = np.array([1e4, 0, 1e3, 0, 0])
    report = nsfd.check_model(VECTOR_HOST.term, Y0, RATES, equilibrium=point, step=5.0)
    assert report.quadratic and report.inward and report.conserved == ()
    assert_allclose(
        [report.tangent_bound, report.dominance_bound], [6.676, 0.3226], 2e-4
    )
    assert (report.limiting_face, report.limiting_column) == ("y[2] = 0", "y[3]")
    assert not report.stiffness.stiff and 0.05 < report.step < 6

    stability = report.stability
    rates = np.array(stability.eigenvalues)
    assert stability.continuous == stability.discrete == "unstable"
    assert_allclose(stability.multipliers, (1 + 2.5 * rates) / (1 - 2.5 * rates))
    text = str(report)
    assert "6.676" in text and max(map(len, text.splitlines())) <= 80
    with pytest.raises(ValueError, match="not an equilibrium"):
        nsfd.check_model(VECTOR_HOST.term, Y0, RATES, equilibrium=Y0)


@pytest.mark.slow
@pytest.mark.every_case
def test_the_face_that_fails_is_named():
    report = nsfd.check_model(VECTOR_HOST.term, Y0, RATES | {"alpha": np.array(-0.1)})
    assert report.inward is False and report.failing_faces == ("y[4] = 0",)
    assert report.tangent_bound == 0 and "keeps falling" in report.input_error
    assert "NO" in str(report)


@pytest.mark.slow
def test_conserved_totals_and_stability_within_them():
    report = check("enzyme", equilibrium=dict(E=1.0, S=0.0, C=0.0, P=10.0))
    assert report.conserved == ((dict(C=1, E=1), 1), (dict(C=1, P=1, S=1), 10))
    assert report.stability.continuous == report.stability.discrete == "stable"


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, stiff", [("robertson", True), ("hires", True), ("seir", False)]
)
def test_stiffness(name, stiff):
    report = check(name)
    assert report.stiffness.stiff == stiff == ("Rodas5P" in report.solver)


def pasted(report, term, y0, args):
    names = dict(dfx=dfx, nsfd=nsfd, term=term, y0=y0, args=args)
    assert str(report).endswith(report.call)
    exec(report.call, names)
    return names["sol"]


@pytest.mark.slow
@pytest.mark.parametrize("k, solver", [(0.3, "Guarded"), (300.0, "Rodas5P")])
def test_the_printed_call_solves_the_model(k, solver):
    term = nsfd.ReactionNetwork("0 -> A; 2 * (mod(t, 4) > 3)\nA -> B, k").term
    problem = term, dict(A=1.0, B=0.0), dict(k=k)
    report = nsfd.check_model(*problem, t1=10)
    assert report.solver.startswith(solver) and "[3.0, 4.0," in report.call
    sol = pasted(report, *problem)
    left = np.exp(-10 * k) + 2 / k * -np.expm1(-k) * (np.exp(-2 * k) + np.exp(-6 * k))
    assert_allclose(sol.ys["B"], 5 - left, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("mixing, solver", [(0.1, "Guarded"), (1e4, "Rodas5P")])
@pytest.mark.parametrize("t1", [None, 20.0])
def test_advice_for_a_model_too_large_for_dense_algebra(mixing, solver, t1):
    f = lambda t, y, _: (
        y * (1 - y) + mixing * (jnp.roll(y, 1) + jnp.roll(y, -1) - 2 * y)
    )
    y0 = 0.2 + 0.1 * np.sin(np.arange(600) * np.pi / 300)
    assert nsfd.check_model(nsfd.MassActionTerm(f), y0, t1=t1).solver.startswith(solver)


@pytest.mark.slow
@pytest.mark.every_case
def test_a_slow_state_is_not_taken_for_a_conserved_one(float32):
    def f(t, y, _):
        leaving = y[0] / (1 + y[0])
        return jnp.stack([-leaving, (1 - 1e-5) * leaving, 1e-5 * leaving])

    report = nsfd.check_model(positive(f), np.array([5.0, 0, 0]), t1=3)
    rates = dict(zip(["y[0]", "y[1]", "y[2]"], f(0, np.ones(1), None), strict=True))
    assert len(report.conserved) == 2
    for weights, _ in report.conserved:
        changes = np.array([w * rates[name] for name, w in weights.items()])
        assert abs(changes.sum()) < 1e-3 * abs(changes).sum()


def test_inward_but_unbounded():
    report = check("lotka_volterra")
    assert (
        report.inward and report.tangent_bound == 0 and "no certificate" in str(report)
    )


@pytest.mark.slow
def test_a_field_that_is_not_quadratic():
    report = nsfd.check_model(
        SATURATING, np.array([1.0, 0, 0]), dict(V=1, K=0.3, drain=0.5)
    )
    assert not report.quadratic and report.inward is None and report.tangent_bound == 0
    assert [list(total.weights.values()) for total in report.conserved] == [[1, 1, 1]]


def test_a_signed_invariant_with_no_domain():
    term = dfx.ODETerm(lambda t, y, args: y[0] * y[1] * jnp.array([-1.0, -2.0]) + 0.0)
    report = nsfd.check_model(term, np.array([3.0, 1.0]))
    [(weights, _)] = report.conserved
    assert report.caps is None
    assert_allclose(weights["y[0]"] / weights["y[1]"], -2)


@pytest.mark.slow
@pytest.mark.every_case
def test_the_state_and_the_time_at_which_a_solution_leaves():
    f = lambda t, y, k: dict(
        fish=y["fish"] * (1 - y["fish"]) - k, catch=k + 0 * y["catch"]
    )
    y0 = dict(fish=1.0, catch=0.0)
    report = nsfd.check_model(nsfd.MassActionTerm(f), y0, np.array(0.5), t1=9)
    assert report.leaves_domain.face == "fish = 0" and report.input_error is None
    assert_allclose(report.leaves_domain.time, np.pi, rtol=1e-5)
    assert "through fish = 0 at t = 3.142" in str(report)

    report = nsfd.check_model(nsfd.MassActionTerm(f), y0, np.array(0.16))
    assert report.inward is False and report.leaves_domain is None
    quota = nsfd.MassActionTerm(f, nsfd.Domain([(dict(fish=0, catch=1), 2.0)]))
    face, time = nsfd.check_model(quota, y0, np.array(0.16)).leaves_domain
    assert face == "catch = 2"
    assert_allclose(time, 12.5)


@pytest.mark.slow
def test_running_out_is_not_leaving():
    term = positive(lambda t, y, args: -jnp.where(y > 0, 1.0, 0) - jnp.sqrt(y))
    assert nsfd.check_model(term, 1.0, t1=5).leaves_domain is None


def test_the_switches_are_named_and_their_times_follow_the_parameters():
    network = nsfd.ReactionNetwork("-> C; 5 * (t >= lag) * (C < 9)\nC ->, 0.3")
    report = nsfd.check_model(network.term, network.state(), dict(lag=0.5), t1=2)
    assert report.switches == ("t >= lag", "C < 9") and "C < 9" in str(report)
    [code] = re.findall(r"jump_ts=(.*),", report.call)
    with pytest.warns(UserWarning, match="C < 9"):
        assert eval(code, dict(term=network.term, args=dict(lag=1.5))) == [1.5]

    term = positive(lambda t, y, args: jnp.floor(t) - jnp.where(y > 2, y, 0))
    in_time, in_state = nsfd.check_model(term, 1.0, t1=0.5).switches
    assert in_time.startswith("`floor` on time, at test_check.py:")
    assert in_state.startswith("`>` on the state, at test_check.py:")
