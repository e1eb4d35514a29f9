import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from mcbo_jax.engine import programs
from mcbo_jax.xla.compiler import Effort, options

ROOT = Path(__file__).parents[1]
# Compiling is most of the tests' time. Workers and child processes share what they compile, and so do later runs.
CACHE = {
    "JAX_COMPILATION_CACHE_DIR": str(ROOT / ".jax_cache"),
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.05",
}
jax.config.update("jax_compilation_cache_dir", CACHE["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
# For the same reason, every program is compiled as the small ones are anyway.
os.environ["XLA_FLAGS"] = " ".join(f"--{k}={str(v).lower()}" for k, v in options(Effort.QUICK).items())
os.environ["MCBO_JAX_CACHE"] = str(ROOT / ".jax_cache" / "programs")
jax.config.update("jax_traceback_in_locations_limit", 0)  # pytest's deep stacks slow the lowering
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
os.environ["OPENBLAS_NUM_THREADS"] = "1"
gc.set_threshold(100_000, 20, 50)  # tracing makes millions of objects, few of them in cycles
OPTIMIZED = {}  # programs, kept apart because their last bits differ
matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def least_effort(request, monkeypatch):
    """A short run of the default method is over long before an optimized program would be compiled."""
    if request.node.get_closest_marker("optimized"):
        monkeypatch.setattr(programs, "_PROGRAMS", OPTIMIZED)
    else:
        monkeypatch.setattr(programs, "options", lambda e: options(Effort.LEAST if e is Effort.QUICK else e))


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def child_env():
    return {
        **os.environ,
        **CACHE,
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]),
        "MPLBACKEND": "Agg",
        "PYTHONDONTWRITEBYTECODE": "",
    }
