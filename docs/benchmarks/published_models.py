"""Problems from Benchmark-Models-PEtab, which are not part of this project."""

import dataclasses
import functools as ft
import runpy
from pathlib import Path
from types import SimpleNamespace

import jax
from problems import Problem
from scipy.integrate import solve_ivp

import diffrax_nsfd as nsfd

NAMES = ["Borghans", "Rahman", "Weber", "Boehm", "Raimundez", "Bachmann", "Laske"]


@dataclasses.dataclass
class Published(Problem):
    sbml: str = ""

    @property
    def selections(self):
        """Each state as libroadrunner names it."""
        import libsbml

        document = libsbml.readSBMLFromString(self.sbml)
        concentrations = {
            species.getId()
            for species in document.getModel().getListOfSpecies()
            if not species.getHasOnlySubstanceUnits()
        }
        return [f"[{x}]" if x in concentrations else x for x in self.model.species]

    @ft.cached_property
    def exact(self):
        f = jax.jit(lambda t, y: self.model.term.vf(t, y, self.model.args))
        jacobian = jax.jit(jax.jacfwd(f, argnums=1))
        options = dict(rtol=1e-12, atol=1e-18, jac=jacobian)
        span = 0, self.ts[-1]
        return solve_ivp(f, span, self.y0, "LSODA", self.ts, **options).y.T[None]


def published_problems(folder):
    """The folder holds a folder for each problem, and their loader `published.py`."""
    load = runpy.run_path(str(Path(folder) / "published.py"))["load"]
    problems = {}
    for name in NAMES:
        found = load(name, folder)
        term = nsfd.NonlocalTerm.from_vector_field(found.f, nsfd.Domain())
        model = SimpleNamespace(
            term=term, y0=found.y0, args=found.rates, species=found.names
        )
        problems[name] = Published(model, found.ts, 1e-3, sbml=found.sbml)
    return problems
