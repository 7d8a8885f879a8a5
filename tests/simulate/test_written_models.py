"""Models as people write them: equalities, overrides, and Antimony's own habits."""

import warnings

import antimony
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..precision import precision

slow = pytest.mark.slow
DRUG = "A -> ; k * A; k = 0.1; A = 0; "


@slow
def test_going_on_does_not_repeat_an_event():
    model = nsfd.read_antimony(DRUG + "at (time >= 0), t0 = false: A = A + 10")
    first = nsfd.simulate(model, [2.0])
    second = nsfd.simulate(model, [4.0], dict(A=first["A"][-1]), t0=2.0)
    assert_allclose([first["A"], second["A"]], 10 * np.exp([[-0.2], [-0.4]]), rtol=1e-6)


@slow
@pytest.mark.parametrize(
    "trigger",
    [
        "due := piecewise(1, time == when, 0); late := 2 * due; at (late > 0)",
        "at (3 * time - 0.1 == 3 * when - 0.1)",
        "at (exp(-1e-3 * time^2) == exp(-1e-3 * when^2))",
        "x' = 1; x = 0; on := piecewise(1, x > when, 0); at (on == 1)",
        "x' = 1; x = 0; at (floor(x / when) == 1)",
    ],
)
def test_an_equality_triggers_its_event_once(trigger):
    model = nsfd.read_antimony(f"{DRUG} when = 2; {trigger}: A = A + 10")
    level = lambda when: nsfd.simulate(model, [3.0], args=dict(when=when))["A"][0]
    whens = np.linspace(0.7, 2.9, 23)
    exact = 10 * np.exp(-0.1 * (3 - whens))
    found = jax.jit(jax.vmap(jax.value_and_grad(level)))(whens)
    assert_allclose(found, [exact, 0.1 * exact], rtol=1e-6)


@slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_dose_in_each_period(x64):
    model = nsfd.read_antimony(
        DRUG + "tau = 1; lag = 0; at (time % tau == lag): A = A + 1"
    )
    for tau, lag in (1 / 3, 0), (0.25, 0), (0.1, 0), (1 / 3, 0.1), (0.7, 0.3):
        times = np.arange(0 if lag else 1, 120) * tau + lag
        times = times[times < 10.01]
        with precision(x64):
            sol = nsfd.simulate(model, [10.01], args=dict(tau=tau, lag=lag))
        assert sol.stats["num_events"] == len(times)
        assert_allclose(sol["A"], np.exp(-0.1 * (10.01 - times)).sum(), rtol=1e-4)


def test_an_equality_with_a_moving_state_is_refused_within_a_rule_too():
    text = "x' = 1; x = 0; n = 0; due := piecewise(1, x == {}, 0); at (due > 0): n = 1"
    with pytest.raises(nsfd.ReactionError, match="'x' may pass through a value"):
        nsfd.read_antimony(text.format(2))
    assert nsfd.read_antimony(text.format(0)).events


RECOVERY = "I -> R; g * I / N; I = 1; R = 0; days = 7; g = 1 / days; N = I + R; h := g"


@slow
def test_an_initial_assignment_can_be_overridden_and_fitted():
    model = nsfd.read_antimony(RECOVERY + "; at (time > 5 / g): I = 0")
    run = lambda args: nsfd.simulate(model, [1.0], args=args)
    assert "g" not in model.args
    assert_allclose(run(dict(days=2.0))["I"], np.exp(-0.5), rtol=1e-6)
    assert_allclose(run(dict(g=0.6, days=0.0))["h"], 0.6)
    slopes = jax.grad(lambda x: run(x)["I"][0])(dict(g=0.6, N=2.0, days=0.0))
    exact = dict(g=-0.5 * np.exp(-0.3), N=0.15 * np.exp(-0.3), days=0)
    assert_allclose(jax.tree.leaves(slopes), jax.tree.leaves(exact), rtol=1e-6)


def test_it_can_be_overridden_for_diffeqsolve_and_when_it_is_read():
    model = nsfd.read_antimony(RECOVERY)
    assert model.term.vf(0, model.y0, model.args | dict(g=0.6))["R"] == 0.6
    with pytest.raises(ValueError, match="'h', but a rule works that out"):
        model.term.vf(0, model.y0, model.args | dict(h=0.6))
    model = nsfd.read_antimony(
        RECOVERY.replace("R = 0", "R = I"), values=dict(g=3, R=2)
    )
    assert model.term.vf(0, model.y0, model.args)["R"] == 1


@pytest.mark.parametrize("given", ["; n = 2", "; n = 1 + 1", ""])
def test_values_sets_a_named_stoichiometry(given):
    model = nsfd.read_antimony("n A -> ; k; A = 10; k = 1" + given, values=dict(n=3))
    assert model.term.vf(0.0, model.y0, model.args)["A"] == -3


MODEL = "model {}m\nA -> ; k * A; A = 1; k = 1\nend\n"


@pytest.mark.parametrize(
    "text",
    [
        MODEL.format("") + "k = 5",
        "k = 5\n" + MODEL.format(""),
        MODEL.format("*") + "k=5",
    ],
)
def test_a_line_outside_the_model_is_refused(text):
    with pytest.raises(nsfd.ReactionError, match="'k' is outside the model 'm'"):
        nsfd.read_antimony(text)


def test_but_not_one_that_names_the_model_or_uses_it():
    assert nsfd.read_antimony(MODEL.format("") + 'm is "Decay"').y0 == dict(A=1)
    assert nsfd.read_antimony(MODEL.format("") + "x: m(); x.k = 3").args["x_k"] == 3


def test_the_users_own_antimony_models_survive():
    first = antimony.loadAntimonyString("model mine\nA -> ; A; A = 1\nend")
    second = antimony.loadAntimonyString("model other\nC -> ; C; C = 1\nend")
    antimony.revertTo(first)
    for text in "B -> ; B; B = 1", "B -> ; 2 * B; B = 1":
        nsfd.read_antimony(text)
        assert antimony.getMainModuleName() == "mine"
    assert antimony.revertTo(second) and antimony.getSBMLString("other")
    antimony.clearPreviousLoads()


@pytest.mark.parametrize("name", ["Ca2import", "import2", "k_import", "importin"])
def test_an_id_that_holds_the_word_import(name):
    assert name in nsfd.read_antimony(f"-> A; {name}; {name} = 2").args


def test_a_path_that_looks_like_a_model(tmp_path):
    for name in "dose=2.ant", "a->b", "x=1;y=2.txt":
        (path := tmp_path / name).write_text("A -> ; A; A = 1")
        assert nsfd.read_antimony(str(path)).y0 == dict(A=1)
    with pytest.raises(FileNotFoundError):
        nsfd.read_antimony(str(tmp_path / "dose=3.ant"))


@slow
def test_a_gradient_where_nobody_dies_so_that_the_total_has_no_ceiling():
    model = nsfd.ReactionNetwork("-> A, births\nA -> , deaths")
    level = lambda args: nsfd.simulate(model, [4.0], dict(A=3.0), args)["A"][0]
    slopes = jax.grad(level)(dict(births=2.0, deaths=0.0))
    assert_allclose([slopes["births"], slopes["deaths"]], [4, -28], rtol=1e-6)


def test_a_slip_in_a_networks_args_is_named():
    network = nsfd.ReactionNetwork("I -> R, gamma")
    rate = lambda **more: network.term.vf(0, network.state(), dict(gamma=1) | more)
    for key, hint in ("gama", "misspelling of 'gamma'"), ("I", "put it in `y0`"):
        with pytest.warns(UserWarning, match=f"'{key}'.*{hint}"):
            rate(**{key: 2})
    with warnings.catch_warnings(action="error"):
        rate(noise=2)
