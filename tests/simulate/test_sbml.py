"""SBML's events and `rateOf`, and Antimony."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..sbml.documents import DECAY, element, math, parameter, sbml

slow = pytest.mark.slow


@slow
def test_the_order_of_events():
    model = nsfd.read_antimony("""
        x = 0; y = 0; due = 3
        start: at (time >= 0), t0 = false: x = 1
        never: at (time >= 0): x = 9
        low: at (time >= 1), priority = 1, fromTrigger = false: x = 10 * x + 3
        high: at (time >= 1), priority = 2: x = 10 * x + 2
        early: at (time >= 1), priority = 0: y = x
        undone: at (time >= 1 && x < 5), priority = 1.5, persistent = false: x = 9
        cascade: at (x > 100), fromTrigger = false: x = 10 * x + 4
        instant: at (time == due): due = due + 2, y = y + 10
    """)
    sol = nsfd.simulate(model, [0, 1, 2, 3, 6])
    assert sol["x"].tolist() == [1, 1234, 1234, 1234, 1234]
    assert sol["y"].tolist() == [0, 1, 1, 11, 21]
    names = [model.events[i] for i in sol.event_indices[: sol.stats["num_events"]]]
    assert names == ["start", "high", "low", "early", "cascade", "instant", "instant"]


@slow
def test_what_the_specification_leaves_open():
    model = nsfd.read_antimony("""
        compartment cell; species A in cell
        x = 0; y = 0; first = 0; wins = 0; due = 2
        last: at (time >= 1), fromTrigger = false: x = 10 * x + 2
        very_last: at (time >= 1), fromTrigger = false: x = 10 * x + 3
        ranked: at (time >= 1), priority = -5, fromTrigger = false: x = 10 * x + 1
        later: at (time > 1): y = 1, cell = 4, A = 2
        heads: at (time >= due), priority = 2: first = 1
        tails: at (time >= due), priority = 2: first = 0
        tally: at (time >= due), priority = 1, fromTrigger = false: \
            wins = wins + first, due = due + 1
    """)
    run = lambda: nsfd.simulate(model, [0, 1, 201.5])
    sol = run()
    assert sol["x"].tolist() == [0, 123, 123] and sol["y"].tolist() == [0, 0, 1]
    assert sol["cell"].tolist() == [1, 1, 4] and sol["A"].tolist() == [0, 0, 0.5]
    # Of 200 fair draws, 100 are won, with a standard deviation of 7.
    assert 75 < sol["wins"][-1] == run()["wins"][-1] < 125


DIVISION = nsfd.read_antimony("""
    compartment cell = 2
    species A in cell, $F in cell
    A = 4; F = 3; k = 0.5; level = 2
    A -> ; cell * k * A
    at (A < level): cell = 2 * cell, k = k / 2
    slope := rateOf(A)
""")


@slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_compartment_that_is_resized_keeps_its_amounts(mode):
    def ours(p):
        sol = nsfd.simulate(DIVISION, [3.0], args=dict(k=p[0], level=p[1]))
        return (jnp.hstack([sol[x] for x in ("A", "F", "slope", "cell")]),) * 2

    def exact(p):
        a = p[1] / 2 * jnp.exp(-p[0] / 2 * (3 - jnp.log(4 / p[1]) / p[0]))
        return jnp.array([a, 1.5, -p[0] / 2 * a, 4])

    jacobian, values = mode(ours, has_aux=True)(p := np.array([0.6, 1.5]))
    assert_allclose(values, exact(p), rtol=1e-6)
    assert_allclose(jacobian, jax.jacfwd(exact)(p), rtol=1e-5, atol=1e-12)


def test_diffeqsolve_cannot_ignore_events():
    model = pickle.loads(pickle.dumps(DIVISION))
    assert model.y0 == dict(A=4) and model.args["cell"] == 2
    for part in lambda: model.term, lambda: model.values(0, model.y0, model.args):
        with pytest.raises(nsfd.ReactionError, match="events.*simulate"):
            part()


@slow
def test_args_override_what_they_name_and_y0_follows():
    model = nsfd.read_antimony("A -> B; k * A; A = 2 * dose; dose = 1; k = 0.5")
    dose = nsfd.Dose("B", 1, 1)
    sol = nsfd.simulate(model, [0, 2], args=dict(dose=3), events=[dose])
    assert_allclose(sol.to_dataframe(), [[6, 0], [6 / np.e, 7 - 6 / np.e]], rtol=1e-6)
    with pytest.raises(ValueError, match="'dsoe'.*nearest is 'dose'"):
        nsfd.simulate(model, [0, 2], args=dict(dsoe=3))


@slow
@pytest.mark.every_case
def test_a_simulation_goes_on_from_its_end_and_never_changes_the_model():
    model = nsfd.read_antimony("A -> ; k * time * A; A = 2; k = 0.5")
    model.args["k"] = 9
    first = nsfd.simulate(model, [1.0], y0=model.y0, t0=0.0)
    y1 = {name: ys[-1] for name, ys in first.ys.items()}
    second = nsfd.simulate(model, [3.0], y0=y1, t0=1.0)
    assert_allclose(second["A"], 2 * np.exp(-9 / 4), rtol=1e-6)


def test_the_rate_of_a_concentration_includes_its_dilution():
    model = nsfd.read_antimony("""
        compartment cell = 2; cell' = 3
        species A in cell = 4, $F in cell = 1
        2 A -> ; 5
        a := rateOf(A); f := rateOf(F); start = rateOf(cell); k = 1; none := rateOf(k)
    """)
    values = model.values(0, model.y0, model.args)
    assert [values[x] for x in ("a", "f", "start", "none")] == [-11, -1.5, 3, 0]


def event(variable, *parts):
    trigger = element("trigger", math("time > 1"), initialValue=True, persistent=True)
    assignment = element("eventAssignment", math("1"), variable=variable)
    content = trigger + "".join(parts) + element("listOfEventAssignments", assignment)
    return element("event", content, id="dose", useValuesFromTriggerTime=True)


@pytest.mark.parametrize(
    "part, cause",
    [
        (event("A", element("delay", math("2"))), "event 'dose': delays"),
        (event("k"), "for 'k': it is declared constant"),
        (event("a"), "'a' is not defined"),
    ],
    ids=["delay", "constant", "unknown"],
)
def test_refusals(part, cause):
    with pytest.raises(nsfd.ReactionError, match=cause):
        nsfd.read_sbml(sbml(*DECAY, part))


@pytest.mark.parametrize("trigger", ["x == 1", "time > 1 && twice != 1"])
def test_an_equality_with_a_state_that_moves_is_refused(trigger):
    text = "species flag = 0; x' = 1; x = 0; twice := 2 * x; reset: at ({}): flag = 1"
    with pytest.raises(nsfd.ReactionError, match="'reset'.*'x' may pass through"):
        nsfd.read_antimony(text.format(trigger))
    assert nsfd.read_antimony(text.format("x > 1 && flag == 0")).events == ("reset",)


def test_a_delay_of_zero_is_none():
    parts = parameter("p", 0, False), event("p", element("delay", math("0")))
    assert nsfd.read_sbml(sbml(*DECAY, *parts)).events == ("dose",)


TEXT = "// importé\nA -> B; k * A\nA = 2; k = 0.5"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252"])
def test_antimony_from_a_file(encoding, tmp_path):
    (path := tmp_path / "a.ant").write_text(TEXT, encoding, newline="\r\n")
    for source in path, str(path), path.read_bytes():
        assert nsfd.read_antimony(source).y0 == dict(A=2, B=0)


@pytest.mark.parametrize(
    "form", ['import "{}"', 'x = 1; import "{}"', '/**/import"{}"']
)
def test_antimony_reads_no_other_file(form, tmp_path):
    (other := tmp_path / "other.ant").write_text(TEXT)
    with pytest.raises(nsfd.ReactionError, match="line 2.*`import` is not supported"):
        nsfd.read_antimony("y = 1\n" + form.format(other))


@pytest.mark.parametrize(
    "text, cause",
    [
        ("A -> B; k * A\nk = = 1", "On line 2 of the Antimony"),
        ("A -> B; k * A", r"'k'.*no value.*read_antimony\("),
        ("x = 0; at 2 after (time > 1): x = 1", "delays"),
        ("# nothing\n", "no model"),
        (sbml(*DECAY), "read_sbml"),
        ("// β is a rate\nA -> ; 2 * βA", "line 2.*'β' cannot be read"),
        ("A → B; 2 * A", "line 1.*'→' cannot be read"),
    ],
    ids=["syntax", "value", "delay", "empty", "xml", "letter", "arrow"],
)
def test_bad_antimony(text, cause):
    with pytest.raises(nsfd.ReactionError, match=cause):
        nsfd.read_antimony(text)


@pytest.mark.parametrize(
    "line",
    ["model decay", "k = 1", "$X -> A; k", "at (time > 1): A = 0", "A' = 1", "// hi"]
    + ["species A", "A -> B; k * A; k = 2", "E1: at time > 1: A = 0"],
)
def test_reaction_text_points_to_antimony(line):
    with pytest.raises(nsfd.ReactionError, match="read_antimony"):
        nsfd.ReactionNetwork(f"A -> B, k\n{line}")
