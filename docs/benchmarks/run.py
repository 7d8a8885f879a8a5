"""Runs the benchmarks, prints their tables as Markdown, and redraws their plots.

python docs/benchmarks/run.py [fixed] [sparse] [scale] [stiff] [precision] [populations]
"""

import argparse
import platform

import jax
from fixed_steps import fixed_steps
from populations import small_populations
from scaling import scaling
from sparse_networks import sparse_networks
from work_precision import stiff_speedups, work_precision

SECTIONS = {
    "fixed": fixed_steps,
    "sparse": sparse_networks,
    "scale": scaling,
    "stiff": stiff_speedups,
    "precision": work_precision,
    "populations": small_populations,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Benchmark diffrax-nsfd.")
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}")
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"no section named {unknown.pop()}")
    print(f"JAX {jax.__version__}, Python {platform.python_version()}, float64")
    for name in chosen:
        print(f"\n## {name}\n", flush=True)
        SECTIONS[name]()
