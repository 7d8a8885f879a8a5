import gc
import inspect
import re
import zlib
from collections import defaultdict
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

from .precision import precision

jax.config.update("jax_enable_x64", True)
# Tracing makes millions of objects, and by default Python scans them again and again.
gc.set_threshold(100_000, 50, 100)

# The usual limit is 65,530, and one test can add 15,000.
MAX_MAPPINGS = 40_000
DIFFERENTIATES = re.compile("grad|jac|jvp|vjp|hessian|derivative|slope|adjoint", re.I)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--optimise", action="store_true", help="optimise the slow tests' code too"
    )
    parser.addoption(
        "--sample", action="store_true", help="run one case of each slow test"
    )
    parser.addoption(
        "--half", type=int, choices=(0, 1), help="run only this half of the slow tests"
    )


def pytest_collection_modifyitems(config, items):
    cases, left_out, half = defaultdict(list), [], config.getoption("--half")
    for item in items:
        marked = item.get_closest_marker
        if marked("slow") and not marked("every_case"):
            cases[item.path, item.originalname].append(item)
    for (_, name), group in cases.items():
        # The name decides, so the choice stays the same but the solvers take turns.
        number = zlib.crc32(name.encode())
        if half is not None and number >> 31 != half:
            left_out += group
        elif config.getoption("--sample"):
            group.pop(number % len(group))
            left_out += group
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(autouse=True)
def _optimisation(request):
    # A slow test's time goes on compiling, and optimising the machine code is nearly a
    # third of that. XLA rewrites and fuses a program in the same way without it. But a
    # gradient can depend on two copies of a step rounding alike.
    marked = request.node.get_closest_marker
    text = request.node.nodeid + inspect.getsource(request.function)
    wanted = request.config.getoption("--optimise") or marked("optimised")
    skipped = bool(marked("slow")) and not (wanted or DIFFERENTIATES.search(text))
    jax.config.update("jax_disable_most_optimizations", skipped)


@pytest.fixture
def float32():
    """JAX's default precision."""
    with precision(x64=False):
        yield


@pytest.fixture(autouse=True)
def _release_compiled_code():
    # Tests share compiled solves for as long as Linux lets a process map them all.
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > MAX_MAPPINGS:
        jax.clear_caches()
        gc.collect()
