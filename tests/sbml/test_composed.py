"""Models that the `comp` package builds from others."""

import re

import antimony
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

TEXT = """
model tank(A)
    A -> ; k * A; A = 1; k = 1
end
model pair
    first: tank(X); second: tank(X)
    second.k is fast; fast = 2; X = 5
end
"""


def composed(text=TEXT, name="pair"):
    antimony.loadAntimonyString(text)
    sbml = antimony.getCompSBMLString(name)
    antimony.clearPreviousLoads()
    assert "comp:submodel" in sbml
    return sbml


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x,
        lambda x: re.sub(r"\bcomp(?=[:=])", "ns1", x),
        lambda x: x.replace('comp:required="true"', 'comp:required="false"'),
    ],
    ids=["as written", "another prefix", "not required"],
)
def test_it_is_flattened(change):
    model = nsfd.read_sbml(change(composed()).encode())
    assert (model.args["first__k"], model.args["fast"]) == (1, 2)
    rate = lambda k: model.term.vf(0, model.y0, model.args | dict(first__k=k))["X"]
    assert_allclose(jax.value_and_grad(rate)(1.0), [-15, -5])


def test_a_file_that_it_names_is_never_opened(tmp_path):
    (other := tmp_path / "other.xml").write_text(composed())
    external = f"""<comp:listOfExternalModelDefinitions>
        <comp:externalModelDefinition comp:id="far" comp:source="{other}"/>
        </comp:listOfExternalModelDefinitions></sbml>"""
    with pytest.raises(nsfd.ReactionError, match="line \\d+.*in another file"):
        nsfd.read_sbml(composed().replace("</sbml>", external))


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ('modelRef="tank"', 'modelRef="pair"', "'pair' holds a copy of itself"),
        ('modelRef="tank"', 'modelRef="cistern"', "'cistern' is not defined"),
        ('portRef="A"', 'portRef="missing"', "cannot be flattened.*missing"),
        ("<ci> k </ci>", "<ci> q </ci>", "flattened SBML.*'q' is not defined"),
    ],
)
def test_faults(old, new, cause):
    assert old in (sbml := composed())
    with pytest.raises(nsfd.ReactionError, match=cause):
        nsfd.read_sbml(sbml.replace(old, new))


def test_copies_of_copies_are_limited():
    sbml = composed()
    doubling = "".join(
        f"""<comp:modelDefinition id="m{i}"><comp:listOfSubmodels>
        <comp:submodel comp:id="a" comp:modelRef="{inner}"/>
        <comp:submodel comp:id="b" comp:modelRef="{inner}"/>
        </comp:listOfSubmodels></comp:modelDefinition>"""
        for i, inner in enumerate(["tank", *(f"m{k}" for k in np.arange(40))])
    )
    sbml = sbml.replace('modelRef="tank"', 'modelRef="m40"', 1)
    end = "</comp:listOfModelDefinitions>"
    with pytest.raises(nsfd.ReactionError, match="once flattened"):
        nsfd.read_sbml(sbml.replace(end, doubling + end))
