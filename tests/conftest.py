from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)

# The usual limit is 65,530, and one test can add 15,000.
MAX_MAPPINGS = 40_000

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def float32():
    """JAX's default precision."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True)
def _release_compiled_code():
    # Tests share compiled solves for as long as Linux lets a process map them all.
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > MAX_MAPPINGS:
        jax.clear_caches()
