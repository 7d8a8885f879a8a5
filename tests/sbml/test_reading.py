"""Files as people save them, and documents that must be refused."""

import codecs
import gzip
import sys

import pytest

import diffrax_nsfd as nsfd

from .documents import (
    DECAY,
    compartment,
    element,
    function,
    initially,
    math,
    parameter,
    reaction,
    rule,
    sbml,
    species,
)

TEXT = sbml(*DECAY)
DELAY = """<apply><csymbol definitionURL="http://www.sbml.org/sbml/symbols/delay">d
</csymbol><ci>A</ci><cn>1</cn></apply>"""


def declared(encoding):
    return TEXT.replace("UTF-8", encoding).encode(encoding)


@pytest.mark.parametrize(
    "source",
    [
        "\ufeff" + TEXT,
        "\n  " + TEXT,
        TEXT.split("\n", 1)[1],
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace("\n", "\r").encode(),
        declared("utf-16"),
        b"\n  " + TEXT.encode(),
        codecs.BOM_UTF16_BE + TEXT.replace("UTF-8", "UTF-16").encode("utf-16-be"),
        *map(declared, ["UTF-16LE", "ISO-8859-1", "windows-1252", "macintosh"]),
        TEXT.replace(
            "<listOfCompartments>", "<notes>plain</notes><listOfCompartments>"
        ),
    ],
    ids=range(13),
)
def test_any_saved_form_reads_the_same(source, tmp_path):
    (path := tmp_path / "modèle.xml").write_bytes(
        source if isinstance(source, bytes) else source.encode()
    )
    for model in map(nsfd.read_sbml, (source, path, str(path))):
        assert model.args == dict(cell=1, k=0.5) and model.y0 == dict(A=2)
        assert model.term.vf(0, model.y0, model.args)["A"] == -1


def with_law(law):
    return reaction("bad", dict(A=1), {}, law)


@pytest.mark.parametrize(
    "part, cause",
    [
        (element("algebraicRule", math("A - 1")), "algebraic rules"),
        (element("constraint", math("A > 1")), "constraints"),
        (reaction("bad", dict(A=1), {}, "A", fast=True), "'bad': fast reactions"),
        (with_law(DELAY), "reaction 'bad': delays"),
        (with_law(None), "'bad': it has no kinetic law"),
        (with_law("K * A"), "'bad': 'K' is not defined.*nearest id is 'k'"),
        (with_law("hill(A)"), "'hill' is not defined"),
        (with_law("bad + 1"), "circle"),
        (with_law("<cn>1,5</cn>"), "'1,5' is not a number"),
        (with_law("<apply><divide/><ci>A</ci></apply>"), "takes 2 arguments"),
        (
            with_law("<apply><abs/>" * 150 + "<cn>1</cn>" + "</apply>" * 150),
            "100 levels",
        ),
        (
            with_law("<apply><abs/>" * 9000 + "<cn>1</cn>" + "</apply>" * 9000),
            "500 levels",
        ),
        (
            with_law("<apply><plus/>" + "<cn>1</cn>" * 99_999 + "</apply>"),
            "in a formula",
        ),
        (reaction("bad", dict(B=1), {}, "1"), "'B' is not defined"),
        (reaction("bad", dict(k=1), {}, "1"), "'k' is not a species"),
        (reaction("bad", dict(A=None), {}, "1"), "no finite stoichiometry"),
        (species("B", initialAmount=1, initialConcentration=1), "both an initial"),
        (species("B"), "'B': it is used but has no value"),
        (species("B", "k", initialAmount=1), "'k' is not a compartment"),
        (parameter("A", 1), "already taken"),
        (parameter("x", "1,5"), "'x'|value"),
        (rule("assignment", "k", "1"), "for 'k': it is declared constant"),
        (initially("k", "2 * k"), None),
        (function("f", "lambda(x, f(x))"), "'f': it is recursive"),
        (function("f", "lambda(x, k * x)"), "'k' is not one of its arguments"),
    ],
    ids=range(25),
)
def test_errors_give_the_line_and_the_cause(part, cause):
    text = sbml(*DECAY, part)
    line = text.splitlines().index(part if cause else DECAY[2]) + 1
    with pytest.raises(nsfd.ReactionError, match=cause or "'k' uses 'k'") as error:
        nsfd.read_sbml(text.replace("\n", "\r"))
    assert error.value.line == line and f"line {line}" in str(error.value)


def test_a_species_cannot_both_react_and_follow_a_rule():
    with pytest.raises(nsfd.ReactionError, match="for 'A'.*boundaryCondition"):
        nsfd.read_sbml(sbml(*DECAY, rule("rate", "A", "1")))


@pytest.mark.parametrize("body", ["f{0}(x) + f{0}(x)", "f{0}(f{0}(x))", "f{0}(x * x)"])
def test_functions_that_multiply_on_expansion(body):
    functions = [
        function(f"f{i + 1}", f"lambda(x, {body.format(i)})") for i in range(60)
    ]
    text = sbml(function("f0", "lambda(x, x + x)"), *functions, *DECAY)
    with pytest.raises(nsfd.ReactionError, match="functionDefinition 'f.*the limit"):
        nsfd.read_sbml(text)


def test_many_calls_of_a_large_function():
    functions = [function(f"f{i + 1}", f"lambda(x, f{i}(x * x))") for i in range(11)]
    calls = [reaction(f"r{i}", dict(A=1), {}, "f11(A)") for i in range(100)]
    text = sbml(function("f0", "lambda(x, x)"), *functions, *DECAY, *calls)
    with pytest.raises(nsfd.ReactionError, match="reaction 'r.*limit for expanding"):
        nsfd.read_sbml(text)


def package(name, required):
    uri = f"http://www.sbml.org/sbml/level3/version1/{name}/version1"
    return sbml(*DECAY, root=f'xmlns:p="{uri}" p:required="{required}"')


@pytest.mark.parametrize(
    "source, cause",
    [
        (package("invented", "true"), "package 'invented'"),
        (TEXT.replace('level="3"', 'level="1"'), "level 1"),
        (TEXT.replace("listOfReactions", "listOfReaction"), "listOfReaction"),
        (TEXT[:-20], "line 15.*not well-formed"),
        (TEXT.encode("latin-1"), "line 3.*save it as UTF-8"),
        (TEXT.encode("utf-16"), "encoding specified.*save it as UTF-8"),
        (declared("utf-32"), "save it as UTF-8"),
        (TEXT.replace("UTF-8", "UTF-16").encode(), "save it as UTF-8"),
        (TEXT.replace("UTF-8", "Shift_JIS").encode(), "save it as UTF-8"),
        (TEXT.replace("UTF-8", "klingon").encode(), "unknown encoding"),
        (gzip.compress(TEXT.encode()), "compressed"),
        ("<html/>", "'html', not 'sbml'"),
        ("", "not well-formed"),
        ("https://example.org/model.xml", "Download"),
        ("A -> B, k\nB -> 0, k", "ReactionNetwork"),
        (
            sbml(compartment(), *(species(f"S{i}") for i in range(5001))),
            "5,000 species",
        ),
    ],
    ids=range(16),
)
def test_documents_that_are_refused(source, cause):
    with pytest.raises(nsfd.ReactionError, match=cause):
        nsfd.read_sbml(source)


def test_a_package_that_is_not_required_changes_nothing():
    assert nsfd.read_sbml(package("layout", "false")).args == dict(cell=1, k=0.5)


def test_no_other_file_is_read(tmp_path):
    (other := tmp_path / "value.txt").write_text("7")
    doctype = f'?><!DOCTYPE sbml [<!ENTITY x SYSTEM "{other.as_uri()}">]>'
    text = sbml(*DECAY, initially("k", "<cn>&x;</cn>")).replace("?>", doctype, 1)
    with pytest.raises(nsfd.ReactionError, match="line 1.*DOCTYPE"):
        nsfd.read_sbml(text)


def test_without_libsbml(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ImportError, match="^[^\n]*pip install python-libsbml[^\n]*$"):
        nsfd.read_sbml(TEXT)


LAYOUT = "http://www.sbml.org/sbml/level3/version1/layout/version1"


@pytest.mark.parametrize(
    "old, new",
    [
        ("</model>", "<l:listOfLayouts><l:unknown l:x='?'/></l:listOfLayouts></model>"),
        ("<model", "<model sboTerm='none' metaid='1 1' timeUnits='per day'"),
        ("</model>", "<listOfUnitDefinitions><unit/></listOfUnitDefinitions></model>"),
        ("</model>", "<annotation><a/><a/><cn>?</cn></annotation><notes/></model>"),
    ],
    ids=["diagram", "attributes", "units", "annotation"],
)
def test_a_fault_outside_the_equations_does_not_matter(old, new):
    text = sbml(*DECAY, root=f'xmlns:l="{LAYOUT}" l:required="false"')
    model = nsfd.read_sbml(text.replace(old, new))
    assert old in text and model.term.vf(0, model.y0, model.args)["A"] == -1


def test_level_2_may_declare_a_package_of_level_3():
    text = f"""<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2"
        version="4" xmlns:l="{LAYOUT}" l:required="false"><model><listOfParameters>
        <parameter id="k" value="2"/></listOfParameters></model></sbml>"""
    assert nsfd.read_sbml(text).args == dict(k=2)


def test_a_value_that_the_file_lacks_can_be_supplied():
    text = sbml(*DECAY, species("B"), parameter("c", None), with_law("c * B"))
    with pytest.raises(nsfd.ReactionError, match=r"values=\{'[Bc]': "):
        nsfd.read_sbml(text)
    model = nsfd.read_sbml(text, values=dict(B=3, c=2))
    assert model.args["c"] == 2 and model.term.vf(0, model.y0, model.args)["A"] == -7
    with pytest.raises(ValueError, match="'b'.*nearest is 'B'"):
        nsfd.read_sbml(text, values=dict(b=3))
    with pytest.raises(ValueError, match="must be a number"):
        nsfd.read_sbml(text, values=dict(B="3"))


def test_a_species_that_starts_negative_is_signed():
    text = sbml(*DECAY, species("V", initialConcentration=-70))
    assert nsfd.read_sbml(text).term.domain.signed == dict(A=False, V=True)
    assert nsfd.read_sbml(text, signed=False).term.domain.signed is None
