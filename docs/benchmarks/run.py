"""Runs the benchmarks, prints their tables as Markdown, and redraws their plot.

python docs/benchmarks/run.py [section ...] [--published FOLDER] [--biomodels FOLDER]
"""

import argparse
import platform
from pathlib import Path

import jax
from dosing import dosing
from fixed_steps import fixed_steps
from gradients import recorded_gradients
from resting import resting
from sampling import sampling
from sbml_speed import judge
from smooth import smooth
from stiff import against_cvode
from work_precision import work_precision

import diffrax_nsfd as nsfd

# These span the sizes, and include those on which we lose most.
BIOMODELS = 18, 93, 633, 333, 49, 457


def biomodels(folder):
    for path in sorted(Path(folder).glob("*.xml")) if folder else []:
        if int(path.stem.removeprefix("BIOMD")) in BIOMODELS:
            outcome = judge(path, nsfd.read_sbml(path), (1, 400), batch=True)
            print(path.stem, *outcome, flush=True)


SECTIONS = {
    "fixed": fixed_steps,
    "precision": work_precision,
    "smooth": smooth,
    "gradients": recorded_gradients,
    "sampling": sampling,
    "stiff": lambda: against_cvode(options.published),
    "biomodels": lambda: biomodels(options.biomodels),
    "dosing": dosing,
    "resting": resting,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Benchmark diffrax-nsfd.")
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}")
    parser.add_argument("--published", help="a folder of published models to add")
    parser.add_argument("--biomodels", help="a folder of SBML files, named by number")
    options = parser.parse_args()
    chosen = options.sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"no section named {unknown.pop()}")
    print(f"JAX {jax.__version__}, Python {platform.python_version()}, float64")
    for name in chosen:
        print(f"\n## {name}\n", flush=True)
        SECTIONS[name]()
        jax.clear_caches()
