import os

import jax
import pytest
from hypothesis import HealthCheck, settings

# Compiling is most of the suite's time, and XLA's older code generator halves it. Set
# `XLA_FLAGS=` to test the default one.
if jax.__version_info__[:2] == (0, 10):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
jax.config.update("jax_enable_x64", True)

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


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    # A process can map only so many compiled kernels.
    yield
    jax.clear_caches()
