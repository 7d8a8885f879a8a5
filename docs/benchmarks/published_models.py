"""Problems from Benchmark-Models-PEtab, which are not part of this project."""

import dataclasses
import functools as ft
import runpy
from pathlib import Path

from peers import cvode
from problems import Problem

import diffrax_nsfd as nsfd

NAMES = ["Borghans", "Rahman", "Weber", "Boehm", "Raimundez", "Bachmann", "Laske"]


@dataclasses.dataclass
class Published(Problem):
    sbml: str = ""

    @property
    def start(self):
        return nsfd.pack(self.model.y0)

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
        return [f"[{x}]" if x in concentrations else x for x in self.model.y0]

    @ft.cached_property
    def jump_ts(self):
        jumps = self.model.jump_ts
        return None if jumps is None or not any(jumps > 0) else jumps

    @ft.cached_property
    def exact(self):
        """By libroadrunner, so that it checks our reading of the file too."""
        return cvode(self)(1e-12)


def published_problems(folder):
    """The folder holds a folder for each problem, and their loader `published.py`."""
    load = runpy.run_path(str(Path(folder) / "published.py"))["load"]
    found = {name: load(name, folder) for name in NAMES}
    return {
        name: Published(nsfd.read_sbml(x.sbml), x.ts, 1e-3, sbml=x.sbml)
        for name, x in found.items()
    }
