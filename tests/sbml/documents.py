"""Small SBML documents, put together from parts."""

import libsbml

PARTS = {
    "functionDefinition": "listOfFunctionDefinitions",
    "compartment": "listOfCompartments",
    "species": "listOfSpecies",
    "parameter": "listOfParameters",
    "initialAssignment": "listOfInitialAssignments",
    "assignmentRule rateRule algebraicRule": "listOfRules",
    "constraint": "listOfConstraints",
    "reaction": "listOfReactions",
    "event": "listOfEvents",
}
NAMESPACES = {2: "level2/version4", 3: "level3/version1/core"}


def math(formula):
    if not formula.startswith("<"):
        return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).split("?>")[
            1
        ]
    return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{formula}</math>'


def element(tag, content="", **attributes):
    text = lambda x: str(x).lower() if isinstance(x, bool) else x
    given = "".join(f' {k}="{text(x)}"' for k, x in attributes.items() if x is not None)
    return f"<{tag}{given}>{' '.join(content.split())}</{tag}>"


def compartment(id="cell", size=1, constant=True):
    return element("compartment", id=id, size=size, constant=constant)


def species(id, compartment="cell", **attributes):
    flags = dict(hasOnlySubstanceUnits=False, boundaryCondition=False, constant=False)
    return element("species", id=id, compartment=compartment, **flags | attributes)


def parameter(id, value=None, constant=True):
    return element("parameter", id=id, value=value, constant=constant)


def function(id, formula):
    return element("functionDefinition", math(formula), id=id)


def rule(kind, variable, formula):
    return element(f"{kind}Rule", math(formula), variable=variable)


def initially(symbol, formula):
    return element("initialAssignment", math(formula), symbol=symbol)


def reaction(id, reactants, products, law, level=3, fast=False, **local):
    constant = True if level == 3 else None
    side = lambda tag, counts: "".join(
        element("speciesReference", species=s, stoichiometry=n, constant=constant)
        for s, n in counts.items()
    ).join([f"<{tag}>", f"</{tag}>"] if counts else ["", ""])
    tag = "LocalParameter" if level == 3 else "Parameter"
    items = "".join(
        element(tag[0].lower() + tag[1:], id=k, value=x) for k, x in local.items()
    )
    content = side("listOfReactants", reactants) + side("listOfProducts", products)
    if law is not None:
        listed = element(f"listOf{tag}s", items) if local else ""
        content += element("kineticLaw", math(law) + listed)
    return element("reaction", content, id=id, reversible=True, fast=fast)


def sbml(*parts, level=3, root=""):
    """Each part is on a line of its own."""
    lines = []
    for tags, container in PARTS.items():
        members = [x for x in parts if x[1:].split(">")[0].split()[0] in tags.split()]
        lines += [f"<{container}>", *members, f"</{container}>"] if members else []
    return "\n".join(
        [
            '<?xml version="1.0" encoding="UTF-8"?>',
            f'<sbml xmlns="http://www.sbml.org/sbml/{NAMESPACES[level]}" {root} '
            f'level="{level}" version="{4 if level == 2 else 1}">',
            '<model id="m" name="Ménten µ">',
            *lines,
            "</model></sbml>",
        ]
    )


DECAY = (
    compartment(),
    species("A", initialConcentration=2),
    parameter("k", 0.5),
    reaction("loss", dict(A=1), {}, "cell * k * A"),
)
