"""The package keeps to itself."""

import subprocess
import sys
from pathlib import Path

import diffrax_nsfd as nsfd


def test_private_imports_stay_in_one_module():
    for path in Path(nsfd.__file__).parent.rglob("*.py"):
        private = any(
            x in path.read_text() for x in ("diffrax._", ".internal", "jax._src")
        )
        assert private == (path.name == "private.py"), path


def test_importing_changes_no_setting():
    script = """
import os, diffrax, jax
snapshot = lambda: (dict(jax.config.values), dict(os.environ), dict(vars(diffrax)))
before = snapshot()
import diffrax_nsfd
assert snapshot() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)
