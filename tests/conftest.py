import os
import shutil
import tempfile

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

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


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def child_env():
    """Child processes share compiled programs, which are most of their running time."""
    cache = tempfile.mkdtemp()
    root = os.path.dirname(os.path.dirname(__file__))
    yield {
        **os.environ,
        "PYTHONPATH": os.pathsep.join([root, os.path.join(root, "tests")]),
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "MPLBACKEND": "Agg",
    }
    shutil.rmtree(cache, ignore_errors=True)
