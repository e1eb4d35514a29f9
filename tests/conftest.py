import contextlib
import gc
import os
import sys
from pathlib import Path

import emulation
import jax
import jaxlib
import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from mcbo_jax.api.entry import key_words
from mcbo_jax.run import programs
from mcbo_jax.run.machine import mapped_share
from mcbo_jax.xla import contents
from mcbo_jax.xla.compiler import Effort, options

ROOT = Path(__file__).parents[1]
USERS_ENV = {
    name: value
    for name, value in os.environ.items()
    if name not in os.environ.get("SET_BY_THE_TESTS", "").split()
}
# Compiling is most of the tests' time. Workers and child processes share what they compile, and so do later runs.
CACHE = {
    "JAX_COMPILATION_CACHE_DIR": str(ROOT / ".jax_cache"),
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.05",
}
jax.config.update("jax_compilation_cache_dir", CACHE["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
# For the same reason, every program is compiled as the small ones are anyway.
FLAGS = options(Effort.LEAST) | {"xla_backend_optimization_level": 1}
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # workers and children share a GPU
os.environ["MCBO_JAX_CACHE"] = str(ROOT / ".jax_cache" / "programs")
jax.config.update("jax_traceback_in_locations_limit", 0)  # pytest's deep stacks slow the lowering
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# xdist's workers inherit these, and must tell them from the user's own.
os.environ["SET_BY_THE_TESTS"] = (
    "XLA_FLAGS MCBO_JAX_CACHE JAX_TRACEBACK_IN_LOCATIONS_LIMIT OPENBLAS_NUM_THREADS"
)
gc.set_threshold(100_000, 20, 50)  # tracing makes millions of objects, few of them in cycles
# Passing these tests is how a version of JAX earns its place in that list.
contents.TESTED_VERSIONS += (jax.__version__, jaxlib.__version__)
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


@pytest.fixture(autouse=True)
def room_to_compile():
    """JAX keeps what the tests compile under their own `jit`, and the process would run out of mappings."""
    if mapped_share() > 0.45:
        programs._PROGRAMS.clear()
        OPTIMIZED.clear()
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def unoptimized_gradients(request):
    """Each test of a gradient compiles a large program of its own, which then runs once."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", before or request.path.parent.name == "gradients")
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def pytest_configure(config):
    if config.option.markexpr != "device":  # those tests compile as for a user
        os.environ["XLA_FLAGS"] = " ".join(f"--{k}={str(v).lower()}" for k, v in FLAGS.items())


def pytest_ignore_collect(collection_path, config):
    """`-m device` needs none of the libraries that the other files import."""
    if config.option.markexpr == "device" and collection_path.is_file():
        return collection_path.name != "test_device.py"
    return None


@pytest.fixture(autouse=True)
def gpu_arithmetic(request):
    with emulation.gpu_arithmetic() if request.config.option.gpu_arithmetic else contextlib.nullcontext():
        yield


def pytest_addoption(parser):
    parser.addoption("--gpu-arithmetic", action="store_true", help="divide and scatter as a GPU does")
    parser.addoption(
        "--other-keys", type=int, default=0, help="run each test this many times, with other keys"
    )


def pytest_generate_tests(metafunc):
    if count := metafunc.config.getoption("other_keys"):
        metafunc.parametrize("other_key", range(1, count + 1), indirect=True)


@pytest.fixture(autouse=True)
def other_key(request, monkeypatch):
    """Under --other-keys, every solve in this process gets another key than it was given."""
    if shift := getattr(request, "param", 0):
        for name, module in list(sys.modules.items()):
            if name.startswith("mcbo_jax.") and getattr(module, "key_words", None) is key_words:
                monkeypatch.setattr(module, "key_words", lambda key: key_words(key) ^ np.uint32([shift, 0]))


@pytest.fixture
def users_env(tmp_path):
    """For a process that compiles as a user's does: with no flag of the suite's, and nothing stored yet."""
    return {
        **USERS_ENV,
        "PYTHONPATH": str(ROOT),
        "MCBO_JAX_CACHE": str(tmp_path / "programs"),
        "MPLBACKEND": "Agg",
    }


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
