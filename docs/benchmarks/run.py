"""Runs the benchmarks, prints their tables as Markdown, and redraws their plots.

python docs/benchmarks/run.py [section ...] [--published FOLDER]
"""

import argparse
import platform

import jax
from advice import advice
from diffusion import diffusion
from dosing import dosing
from fixed_steps import fixed_steps
from gradients import recorded_gradients
from populations import small_populations
from published_models import against_libroadrunner
from reading import reading
from resting import resting
from sampling import sampling
from scaling import scaling
from smooth import smooth
from sparse_networks import sparse_networks
from stiff import against_cvode, gradients
from switches import switches
from work_precision import work_precision

SECTIONS = {
    "fixed": fixed_steps,
    "smooth": smooth,
    "switches": switches,
    "dosing": dosing,
    "resting": resting,
    "sparse": sparse_networks,
    "scale": scaling,
    "stiff": against_cvode,
    "gradients": gradients,
    "recorded": recorded_gradients,
    "sbml": against_libroadrunner,
    "reading": reading,
    "advice": advice,
    "sampling": sampling,
    "diffusion": diffusion,
    "precision": work_precision,
    "populations": small_populations,
}
TAKE_PUBLISHED = "stiff", "gradients", "sbml", "advice"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Benchmark diffrax-nsfd.")
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}")
    parser.add_argument("--published", help="a folder of published models to add")
    options = parser.parse_args()
    chosen = options.sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"no section named {unknown.pop()}")
    print(f"JAX {jax.__version__}, Python {platform.python_version()}, float64")
    for name in chosen:
        print(f"\n## {name}\n", flush=True)
        SECTIONS[name](*[options.published] * (name in TAKE_PUBLISHED))
