"""What workers inherit, when they end, and where a host solve runs."""

import os
import signal
import subprocess
import sys
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
from helpers import LOWER, UPPER, is_alive, python, soon

from mcbo_jax import MCBO, minimize
from mcbo_jax.host import processes
from mcbo_jax.run import machine

SMALL = {"host": True, "method": MCBO(), "n_agents": 10, "n_steps": 0}


@pytest.mark.versioned
@pytest.mark.parametrize("way", ["processes", "threads"])
def test_workers_compute_as_the_caller_would(way):
    with jax.enable_x64(True), jax.threefry_partitionable(False), ThreadPoolExecutor(2) as threads:
        third = jnp.ones(2) / 3

        def fun(x):
            return jnp.asarray(x[:2]) * third + jax.random.uniform(jax.random.key(0), (2,))

        executor = threads if way == "threads" else None
        result = minimize(fun, LOWER, UPPER, workers=2, executor=executor, **SMALL)
        np.testing.assert_allclose(result.fun, list(map(fun, result.x)), rtol=1e-14)


def test_another_executors_processes_get_the_callers_precision(x64):
    class Elsewhere(Executor):
        def submit(self, fun, *arguments):
            with jax.enable_x64(False):
                (future := Future()).set_result(fun(*arguments))
            return future

    result = minimize(lambda x: jnp.asarray(x[:2]), LOWER, UPPER, executor=Elsewhere(), **SMALL)
    np.testing.assert_array_equal(result.fun, result.x[:, :2])


@pytest.fixture
def node(monkeypatch, tmp_path):
    """A node of 128 cores, on which nothing is set."""
    for name in (*processes._THREADS, "SLURM_CPUS_PER_TASK", "XLA_PYTHON_CLIENT_PREALLOCATE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(128), raising=False)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)


def threads(workers=2):
    found = processes.worker_environment(workers)
    return [found[f"{name}_NUM_THREADS"] for name in ("OMP", "OPENBLAS", "MKL")]


def test_workers_get_the_users_threads_or_else_the_jobs_share(node, monkeypatch, tmp_path):
    assert threads() == ["64"] * 3
    (tmp_path / "cpu.max").write_text("3200000 100000\n")
    assert threads() == ["16"] * 3
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "16")
    assert threads() == ["8"] * 3
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert (threads(), threads(99)) == (["4"] * 3, ["1"] * 3)
    monkeypatch.setenv("MKL_NUM_THREADS", "6")
    assert threads() == ["6"] * 3
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert threads() == ["1", "1", "6"]


def test_a_real_worker_has_those_threads_and_does_not_preallocate(node, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    names = "OPENBLAS_NUM_THREADS", "XLA_PYTHON_CLIENT_PREALLOCATE"
    fun = lambda x: (x[:2], " ".join(os.environ[name] for name in names))  # noqa: E731
    assert set(minimize(fun, LOWER, UPPER, workers=2, has_aux=True, **SMALL).aux) == {"1 false"}


HOLDS_THE_GIL = """
import ctypes, os, subprocess, sys
import mcbo_jax as mcbo
folder = sys.argv[1]
def fun(x):
    child = subprocess.Popen(["sleep", "999"], start_new_session=True)
    open(f"{folder}/{os.getpid()} {child.pid}", "x").close()
    ctypes.PyDLL(None).sleep(999)
mcbo.minimize(fun, [-2] * 3, 2, host=True, method=mcbo.MCBO(), n_agents=10, workers=2)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="It calls the C library by its POSIX names.")
def test_workers_that_hold_the_gil_end_with_a_killed_run(tmp_path, child_env):
    with subprocess.Popen([sys.executable, "-c", HOLDS_THE_GIL, tmp_path], env=child_env) as run:
        try:
            assert soon(lambda: len(os.listdir(tmp_path)) == 2)
            family = [process.pid for process in psutil.Process(run.pid).children(recursive=True)]
        finally:
            run.send_signal(signal.SIGKILL)
    assert len(family) == 5  # two workers, their children, and the guard
    assert soon(lambda: not any(map(is_alive, family)))


FORKED = """
import os, signal, sys, jax
import mcbo_jax as mcbo
problem, options = mcbo.Problem(lambda x: x**2, [1, 1], 2, host=True), dict(method=mcbo.MCBO(), n_agents=10)
eval(sys.argv[1])
for solve in (lambda: mcbo.minimize(problem, **options), lambda: mcbo.sweep(problem, {}, **options), lambda: mcbo.Solver(problem)):
    if not (child := os.fork()):
        signal.alarm(300)
        try:
            solve()
        except RuntimeError as error:
            print("spawn" in str(error), flush=True)
        os._exit(0)
    os.waitpid(child, 0)
"""


@pytest.mark.versioned
@pytest.mark.skipif(not hasattr(os, "fork"), reason="There is no fork here.")
@pytest.mark.parametrize("start", ["mcbo.minimize(problem, n_steps=0, **options)", "jax.devices()"])
def test_a_solve_in_a_forked_child_names_spawn(start, child_env):
    assert python(FORKED, child_env, start).split() == ["True"] * 3


# The second CPU device stands in for a GPU, as the default one.
BESIDE_AN_ACCELERATOR = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
cpu, gpu = jax.devices()
jax.config.update("jax_default_device", gpu)
from mcbo_jax import *
from mcbo_jax.run import limits, programs
from helpers import *
asked, used, bytes_of = set(), set(), limits.device_bytes
limits._ALWAYS_FITS, limits.device_bytes = 0, lambda device: asked.add(device) or bytes_of(device)
for kind in (programs.Program, programs.StoredProgram):
    def spy(self, *operands, call=kind.__call__):
        outputs = call(self, *operands)
        used.update((type(self).__name__, *leaf.devices()) for leaf in jax.tree.leaves(outputs))
        return outputs
    kind.__call__ = spy

def fun(x, data):
    assert jnp.zeros(1).devices() == data.devices() == {gpu}
    return b_host(x)

def check(solve, device, kind):
    asked.clear(), used.clear()
    solve()
    assert (asked, used) == ({device}, {(kind, device)}), (asked, used)
    print("placed")

def ask_and_tell(**on):
    solver = Solver(Problem(None, LOWER, UPPER), MCBO(), 10, **on)
    x, state = solver.ask(solver.init(jax.random.key(1)))
    solver.result(solver.tell(state, jnp.asarray(b_rows(x))))

problem, options = Problem(fun, LOWER, UPPER, host=True), dict(method=MCBO(), n_agents=10, n_steps=2)
options["args"] = data = (jax.device_put(jnp.zeros(3), gpu),)
check(lambda: minimize(problem, callback=lambda x, f: fun(x[0], *data) is None, **options), cpu, "StoredProgram")
check(lambda: sweep(problem, {"sigma": [1, 2]}, **options), cpu, "StoredProgram")
check(ask_and_tell, cpu, "StoredProgram")
check(lambda: minimize(problem, devices=[gpu], **options), gpu, "Program")
check(lambda: ask_and_tell(devices=[gpu]), gpu, "Program")
with jax.set_mesh(jax.sharding.Mesh([gpu], ("data",))):
    check(lambda: minimize(problem, **options), cpu, "StoredProgram")
with pytest.raises(ValueError, match="at most one device"):
    minimize(problem, devices=jax.devices(), **options)
"""


@pytest.mark.versioned
def test_a_host_solve_runs_on_the_cpu_and_leaves_the_accelerator_to_the_objective(child_env):
    assert python(BESIDE_AN_ACCELERATOR, child_env).count("placed") == 6
