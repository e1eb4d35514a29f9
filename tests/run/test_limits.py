import ctypes
import sys
import types

import numpy as np
import pytest
from helpers import LOWER, UPPER, b, compilations, python

import mcbo_jax as mcbo
from mcbo_jax import MCBO, minimize
from mcbo_jax.run import machine

UNDER_ULIMIT = """
import mcbo_jax as mcbo
from helpers import compilations
import resource
resource.setrlimit(resource.RLIMIT_AS, (2**33, 2**33))
from mcbo_jax import *
from helpers import *

def refused(words, call):
    with compilations() as seen, pytest.raises(ValueError, match=words):
        call()
    assert len(seen) <= 1  # a host objective's first sample
    print("refused")

def unrolled(t):
    return minimize(lambda x: b(x - t), [-2] * 100, 2, method=MCBO(), n_steps=10**7, gradient="unrolled").fun.sum()

many = lambda x: Evaluation(b(x), x[0] + jnp.arange(10**6))
refused("4,000,000 agents.*GiB.*Lower n_agents", lambda: minimize(b, [-2] * 100, 2, method=MCBO(), n_agents=4 * 10**6))
refused("10,000 objectives.*norm", lambda: minimize(lambda x: x[0] + jnp.arange(10**4), LOWER, UPPER))
refused("10,000 objectives.*norm", lambda: minimize(lambda x: np.ones(10**4), LOWER, UPPER, host=True))
refused("1,000,000 constraints.*merge", lambda: minimize(many, LOWER, UPPER, n_agents=10**5))
refused("1,000,000 constraints.*merge", lambda: minimize(lambda x: Evaluation(x, np.ones(10**6)), LOWER, UPPER, host=True, n_agents=10**5))
refused("10,000,000 steps.*implicit", lambda: jax.grad(unrolled)(0.0))
refused("Keeping.*drop keep", lambda: minimize(b, LOWER, UPPER, n_steps=10**7, keep=True))
refused("100,000,000 runs", lambda: minimize(b, LOWER, UPPER, n_runs=10**8))
refused("10,000,000 variables", lambda: minimize(lambda x: x[:2], mcbo.Permutation(10**7)))
refused("100,000,000 variables", lambda: minimize(lambda x: x[:2], mcbo.Real(0, 1, shape=10**8)))
with compilations() as seen:
    refused("implicit gradient", lambda: jax.grad(lambda t: minimize(lambda x: x[:2] * t, [0] * 30, 1, n_agents=3 * 10**5, method=MCBO()).fun.sum())(1.0))
assert len(seen) < 3
refused("bytes of aux", lambda: minimize(lambda x: (b(x), jnp.zeros(10**7)), LOWER, UPPER, has_aux=True))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_what_does_not_fit_the_process_is_refused(child_env):
    assert python(UNDER_ULIMIT, child_env).count("refused") == 12


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/slurm/job_7/step_0/task_0", "slurm/job_7/memory.max"),
        ("4:cpu,memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_an_enclosing_cgroup_counts(tmp_path, monkeypatch, membership, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text(f"{2**30}\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(membership + "\n")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "own")
    with compilations() as seen, pytest.raises(ValueError, match=r"there are 1\.0 GiB"):
        minimize(b, [-2] * 100, 2, method=MCBO(), n_agents=10**6)
    assert not seen


def test_the_memory_of_windows_is_asked_for_in_its_own_way(monkeypatch):
    def status(pointer):
        assert pointer._obj[0] == ctypes.sizeof(pointer._obj)
        pointer._obj[1] = 123_456
        return 1

    kernel = types.SimpleNamespace(kernel32=types.SimpleNamespace(GlobalMemoryStatusEx=status))
    monkeypatch.setattr(ctypes, "windll", kernel, raising=False)
    monkeypatch.setattr(machine, "sys", types.SimpleNamespace(platform="win32"))
    monkeypatch.setattr(machine, "os", types.SimpleNamespace())
    monkeypatch.setitem(sys.modules, "resource", None)
    assert machine.host_bytes() == 123_456


@pytest.mark.long
def test_three_hundred_objectives_run_with_a_warning():
    centres = np.linspace(0, 1, 300)[:, None]
    with pytest.warns(UserWarning, match="300 objectives"):
        result = minimize(lambda x: ((x - centres) ** 2).sum(axis=1), LOWER, UPPER, n_agents=20, n_steps=30)
    f = result.pareto()[1]
    assert len(f) > 5
    assert (f[:, None] <= f).all(axis=2).sum() == len(f)
    assert len(mcbo.decide.knee(result)[1]) == 300
