"""What SBML models mean, against closed forms."""

import diffrax as dfx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..helpers import finite_differences, pid, solve
from .documents import (
    DECAY,
    compartment,
    function,
    initially,
    parameter,
    reaction,
    rule,
    sbml,
    species,
)

TS = np.linspace(0, 2, 5)


def simulate(model, args=None, **options):
    args = model.args if args is None else args
    controller = dfx.ClipStepSizeController(
        pid(1e-9, 1e-11), jump_ts=model.jump_times(args)
    )
    options |= dict(ts=TS, stepsize_controller=controller)
    y0 = model.initial(args)
    sol = solve(model.term, 0, 2, None, y0, args, nsfd.Rodas5P(), **options)
    return model.values(sol.ts, sol.ys, args) | {"solved": dfx.is_okay(sol.result)}


def transport(level):
    """Out of a large compartment and into a small one, at the rate `k * pump`."""
    return sbml(
        function("mass_action", "lambda(k, x, k * x^1)"),
        compartment("cell", 4),
        compartment("nucleus", 0.5),
        species("A", initialAmount=0),
        species("B", "nucleus", initialAmount=1),
        species("count", initialConcentration=0.25, hasOnlySubstanceUnits=True),
        species("pump", initialAmount=6, boundaryCondition=True),
        parameter("k", 99),
        parameter("dose", 3),
        parameter("twice"),
        initially("A", "twice / cell"),
        initially("twice", "2 * dose + time"),
        reaction(
            "move",
            dict(A=1, pump=1),
            dict(B=2, count=1),
            "cell * mass_action(k * pump, A)",
            level,
            k=0.4,
        ),
        level=level,
    )


def transported(cell, nucleus, pump, dose, k):
    left = 2 * dose * np.exp(-k * pump / cell * TS)
    moved = 2 * dose - left
    return np.array([left / cell, (1 + 2 * moved) / nucleus, cell / 4 + moved])


@pytest.mark.parametrize("level", [2, 3])
def test_compartments_amounts_and_local_parameters(level):
    model = nsfd.read_sbml(transport(level))
    given = dict(cell=4, nucleus=0.5, pump=6, k=99, dose=3)
    assert model.args == given | {"move.k": 0.4}
    assert model.y0 == dict(A=1.5, B=2, count=1) and model.jump_ts is None
    values = simulate(model)
    ours = [values[name] for name in ("A", "B", "count")]
    assert_allclose(ours, transported(4, 0.5, 6, 3, 0.4), rtol=1e-7)
    constants = {name: values[name][-1] for name in (*given, "twice")}
    assert constants == given | dict(pump=1.5, twice=6)
    assert isinstance(model.term, nsfd.MassActionTerm)


@pytest.mark.slow
def test_caps_and_conserved_totals_follow_the_compartments():
    model = nsfd.read_sbml(transport(3))
    args = model.args | dict(cell=2.0)
    report = nsfd.check_model(model.term, model.initial(args), args)
    assert (dict(A=4, B=0.5), 13) in report.caps and len(report.conserved) == 2
    assert_allclose(report.tangent_bound, 2 / 1.2)


@pytest.mark.slow
def test_gradients_reach_every_parameter():
    model, names = nsfd.read_sbml(transport(3)), "cell nucleus pump dose move.k".split()

    def total(x):
        args = model.args | dict(zip(names, x, strict=True))
        values = simulate(model, args, adjoint=dfx.DirectAdjoint())
        return (values["A"] + values["B"] + values["count"]).sum()

    x = np.array([3, 0.7, 5, 2, 0.3])
    expected = finite_differences(lambda x: transported(*x).sum(), x)
    assert_allclose(jax.jit(jax.grad(total))(x), expected, rtol=1e-6)


@pytest.mark.slow
def test_a_growing_compartment_dilutes_and_a_switch_is_offered():
    model = nsfd.read_sbml(
        sbml(
            compartment("cell", 2, constant=False),
            species("A", initialConcentration=3),
            species("fixed", initialConcentration=5, boundaryCondition=True),
            species("half", boundaryCondition=True),
            parameter("x", 1, constant=False),
            parameter("on", 0.7),
            rule("rate", "cell", "cell"),
            rule("rate", "x", "-piecewise(200, on < time && time < on + 0.01, 0)"),
            rule("assignment", "half", "A / 2"),
            reaction("loss", dict(A=1), {}, "cell * half"),
        )
    )
    assert model.y0 == dict(A=6, cell=2, x=1)
    assert_allclose(model.jump_ts, [0.7, 0.71])
    values = simulate(model)
    assert_allclose(values["A"], 3 * np.exp(-1.5 * TS), rtol=1e-7)
    assert_allclose(values["fixed"], 5 * np.exp(-TS), rtol=1e-7)
    assert_allclose(values["x"], [1, 1, -1, -1, -1], rtol=1e-7)


@pytest.mark.slow
def test_which_states_are_signed():
    text = sbml(
        *DECAY[:3],
        parameter("x", 1, constant=False),
        rule("rate", "x", "-1"),
        reaction("harvest", dict(A=1), {}, "3 * k"),
    )
    run = lambda **options: simulate(nsfd.read_sbml(text, **options), throw=False)
    assert not run()["solved"] and not run(signed=dict(A=True, x=False))["solved"]
    values = run(signed=["A"])
    assert_allclose([values["A"][-1], values["x"][-1]], -1)
    with pytest.raises(ValueError, match="'a', which is not a state.*'A'"):
        nsfd.read_sbml(text, signed=["a"])


def test_a_model_with_no_state_has_a_clock():
    text = sbml(parameter("x", constant=False), rule("assignment", "x", "time^2"))
    assert_allclose(simulate(nsfd.read_sbml(text))["x"], TS**2)


def test_stoichiometry_by_formula_and_conversion_factors():
    text = sbml(*DECAY, parameter("factor", 10), initially("n", "6 * k"))
    text = text.replace("<speciesReference ", '<speciesReference id="n" ')
    model = nsfd.read_sbml(text.replace("<model ", '<model conversionFactor="factor" '))
    assert_allclose(model.term.vf(0, model.y0, model.args)["A"], -30)


@pytest.mark.parametrize(
    "formula, expected",
    [
        ("pi * exponentiale", np.pi * np.e),
        ("root(3, -8) + sqrt(k) + root(4, 16)", 0.5**0.5),
        ("log(2, 8) + log10(100) + ln(k)", 5 + np.log(0.5)),
        ("arccoth(4) + sech(k)", np.arctanh(0.25) + 1 / np.cosh(0.5)),
        ("piecewise(1, k > 1, piecewise(2, xor(true, false), 3))", 2),
        ("piecewise(1, k > 1)", np.nan),
        ("lt(1, 2, 2) + plus() + times() + 1.1e-7", 1 + 1.1e-7),
        (" - ".join(["k"] * 200), -99),
        ("<apply><plus/>" + "<ci>k</ci>" * 4000 + "</apply>", 2000),
    ],
    ids=range(9),
)
def test_mathematics(formula, expected):
    model = nsfd.read_sbml(sbml(*DECAY, parameter("x"), initially("x", formula)))
    assert_allclose(model.values(0, model.y0, model.args)["x"], expected, rtol=1e-15)


@pytest.mark.parametrize(
    "change, message",
    [
        (dict(dos=1), "'dos', which is not a parameter. The nearest is 'dose'"),
        (dict(A=1), "'A', but that is a state"),
        (dict(dose=np.sin), "one number"),
    ],
)
def test_a_key_that_would_have_no_effect_is_refused(change, message):
    model = nsfd.read_sbml(transport(3))
    with pytest.raises(ValueError, match=message):
        model.term.vf(0, model.y0, model.args | change)


def test_a_key_that_a_rule_sets_is_refused():
    model = nsfd.read_antimony("A -> ; k * A; A = 1; k := 2 * q; q = 1")
    with pytest.raises(ValueError, match="'k', but a rule works that out"):
        model.term.vf(0, model.y0, model.args | dict(k=1))


def test_a_local_parameter_is_suggested_by_its_whole_name():
    decay = reaction("decay", dict(A=1), {}, "V1 * A", V1=1)
    document = sbml(compartment("cell", 1), species("A", initialAmount=1), decay)
    with pytest.raises(ValueError, match="nearest is 'decay.V1'"):
        nsfd.simulate(nsfd.read_sbml(document), [1], args=dict(V1=2))
