"""How reading a model, with its domain, and the first call grow with its reactions."""

import time

import diffrax as dfx
import libsbml
import numpy as np
from timing import compile_timed, duration, header, row

import diffrax_nsfd as nsfd

COUNTS = 200, 2000


def cascade(count):
    """Each step has an enzyme of its own, and so a conserved total of its own."""
    for i in range(count // 2):
        S, E, C = f"S{i}", f"E{i}", f"C{i}"
        yield [S, E], [C], f"on * {S} * {E} - off * {C}"
        yield [C], [E, f"S{i + 1}"], f"on * {C} / (off + {C})"


def tangle(count):
    """Random exchanges and losses among a quarter as many species."""
    random = np.random.default_rng(0)
    for i in range(count):
        a, b, c, d = (f"S{k}" for k in random.choice(count // 4, 4, replace=False))
        yield [
            ([a, b], [c, d], f"on * {a} * {b}"),
            ([a], [b], f"on * {a} / (off + {a})"),
            ([a], [], f"off * {a}"),
        ][i % 3]


def as_text(reactions):
    return "\n".join(
        f"{' + '.join(a)} -> {' + '.join(b)}; {v}" for a, b, v in reactions
    )


def as_sbml(reactions):
    document = libsbml.SBMLDocument(2, 4)
    model = document.createModel()

    def add(element, **attributes):
        for name, value in attributes.items():
            getattr(element, f"set{name}")(value)
        return element

    add(model.createCompartment(), Id="cell", Size=1)
    for name in "on", "off":
        add(model.createParameter(), Id=name, Value=1)
    for name in dict.fromkeys(x for a, b, _ in reactions for x in a + b):
        add(model.createSpecies(), Id=name, Compartment="cell", InitialAmount=1)
    for i, (reactants, products, law) in enumerate(reactions):
        reaction = add(model.createReaction(), Id=f"r{i}")
        for name in reactants:
            reaction.createReactant().setSpecies(name)
        for name in products:
            reaction.createProduct().setSpecies(name)
        reaction.createKineticLaw().setFormula(law)
    return libsbml.writeSBMLToString(document)


def seconds_to_read(read, source):
    def once():
        start = time.perf_counter()
        assert read(source).term.domain.caps
        return time.perf_counter() - start

    return min(once(), once())


def first_call(text):
    network = nsfd.ReactionNetwork(text)
    y0 = nsfd.pack(dict.fromkeys(network.species, 1.0))
    solve = lambda args: dfx.diffeqsolve(
        network.term,
        nsfd.Rodas5P(),
        0,
        1,
        None,
        y0,
        args,
        stepsize_controller=dfx.PIDController(1e-4, 1e-7),
    )
    return compile_timed(solve, dict(on=1.0, off=1.0))[1]


def reading():
    header("network", "work", *(f"{count:,} reactions" for count in COUNTS), "ratio")
    works = {
        "read text": lambda x: seconds_to_read(nsfd.ReactionNetwork, as_text(x)),
        "read SBML": lambda x: seconds_to_read(nsfd.read_sbml, as_sbml(x)),
        "first call": lambda x: first_call(as_text(x)),
    }
    for network in cascade, tangle:
        for work, measure in works.items():
            few, many = (measure(list(network(count))) for count in COUNTS)
            row(
                network.__name__,
                work,
                duration(few),
                duration(many),
                f"{many / few:.1f}",
            )
