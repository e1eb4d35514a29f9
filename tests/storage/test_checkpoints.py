import collections
import dataclasses
import io
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import LOWER, UPPER, assert_identical, b, b_host, python

import mcbo_jax as mcbo
from mcbo_jax import MCBO, load, minimize, save

SMALL = {"method": MCBO(), "n_agents": 10, "n_steps": 6}
DATA = Path(__file__).parents[1] / "data"
Pair = collections.namedtuple("Pair", "b a")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def test_a_result_comes_back_whole(path):
    result = minimize(
        lambda x: b(x["v"]),
        {"v": LOWER, "w": [np.zeros(2), (0, 0)]},
        2,
        names=["cost", "mass"],
        n_runs=2,
        record=lambda x, f: {3: Pair(f.sum(), None), 1: [f > 1]},
        **SMALL,
    )
    save(path, result)
    loaded = load(path)
    assert_identical((loaded.x, loaded.state, loaded.history[1]), (result.x, result.state, result.history[1]))
    np.testing.assert_array_equal(loaded.history[3].b, result.history[3].b)
    assert repr(loaded) == repr(result)
    assert [file.name for file in path.parent.iterdir()] == ["run.npz"]
    with np.load(path, allow_pickle=False) as arrays:
        assert arrays["version"] == 6
        assert all(arrays[name].dtype != object for name in arrays)


@pytest.mark.optimized
@pytest.mark.long
def test_three_processes_equal_one_run(path, child_env):
    code = """
import sys, mcbo_jax
from helpers import *
mcbo_jax.minimize(b, LOWER, UPPER, n_steps=int(sys.argv[1]), checkpoint=sys.argv[2])
"""
    for n_steps in (10, 20, 30):
        python(code, child_env, n_steps, path)
    assert_identical(load(path), minimize(b, LOWER, UPPER, n_steps=30))


@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_an_error_at_call_700_loses_nothing(path, error):
    calls = []

    def fun(x):
        calls.append(x)
        if len(calls) == 700:
            raise error
        return b_host(x)

    options = {"host": True, "n_steps": 9, "method": MCBO(), "record": lambda x, f: f.mean()}
    with pytest.raises(error):
        minimize(fun, LOWER, UPPER, checkpoint=path, **options)
    assert load(path).n_evals == 699
    assert_identical(
        minimize(fun, LOWER, UPPER, checkpoint=path, **options), minimize(b_host, LOWER, UPPER, **options)
    )
    assert len(calls) == 700 + 301


def test_ctrl_c_in_a_compiled_run(path, child_env):
    code = """
import sys, signal, mcbo_jax
from helpers import *
signal.signal(signal.SIGINT, signal.default_int_handler)
mcbo_jax.minimize(b, LOWER, UPPER, method=mcbo_jax.MCBO(), n_agents=10, n_steps=10**9, checkpoint=sys.argv[1])
"""
    child = subprocess.Popen(
        [sys.executable, "-c", code, path], env=child_env, stderr=subprocess.PIPE, text=True
    )
    try:
        while not path.exists() and child.poll() is None:
            time.sleep(0.02)
        time.sleep(0.3)
        child.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in child.communicate(timeout=300)[1]
    finally:
        child.kill()
    saved = load(path)
    unbroken = minimize(b, LOWER, UPPER, **{**SMALL, "n_steps": int(saved.n_steps)})
    assert_identical(saved, dataclasses.replace(unbroken, status=np.int32(mcbo.Status.RUNNING)))


KILLED = """
import os, signal, sys, time, mcbo_jax
from mcbo_jax.run import drive
drive.Saver.is_due = lambda self: True  # so that many kills land inside a write
def fun(x, calls=[]):
    calls.append(0)
    if len(calls) == 21:
        os.write(running, b".")
    time.sleep(2e-4 if len(calls) < 140 else 999)  # however late the kill comes, the run has steps left
    return [(x**2).sum(), ((x - 1) ** 2).sum()]
for delay in sys.stdin:  # JAX has no threads yet, so a fork is safe, and it saves the imports
    started, running = os.pipe()
    if not (child := os.fork()):
        mcbo_jax.minimize(fun, [-2] * 3, 2, host=True, method=mcbo_jax.MCBO(), n_agents=10, n_steps=300, checkpoint=sys.argv[1])
        os._exit(0)
    os.close(running)
    os.read(started, 1)
    time.sleep(float(delay))
    os.kill(child, signal.SIGKILL)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


@pytest.mark.long
def test_twenty_kills(path, child_env):
    options, pipes = (
        {"host": True, **SMALL, "n_steps": 300},
        {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE},
    )
    unbroken, steps = minimize(b_host, LOWER, UPPER, **options), []
    with subprocess.Popen([sys.executable, "-c", KILLED, path], env=child_env, text=True, **pipes) as killer:
        for delay in np.random.default_rng(0).uniform(0, 0.04, 20):
            print(delay, file=killer.stdin, flush=True)
            assert int(killer.stdout.readline()) == -signal.SIGKILL
            steps.append(load(path).n_steps)
            assert_identical(minimize(b_host, LOWER, UPPER, resume=load(path), **options), unbroken)
    assert (np.diff(steps) > 0).all()


def rewritten(source, name, content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(source)) as old, zipfile.ZipFile(buffer, "w") as new:
        for member in old.namelist():
            new.writestr(member, content if member == name else old.read(member))
    return buffer.getvalue()


def npy(array=None, shape=None):
    buffer = io.BytesIO()
    if shape is None:
        np.save(buffer, array)
    else:
        np.lib.format.write_array_header_1_0(buffer, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda good: good[: len(good) // 2], "cut short"),
        (lambda good: b"", "cut short"),
        (lambda good: good.replace(b"history_steps", b"history_stepz"), "corrupt"),
        (lambda good: rewritten(good, "version.npy", npy(7)), "version 7, which is newer"),
        (lambda good: rewritten(good, "format.npy", npy("other")), "not a checkpoint"),
        (lambda good: rewritten(good, "array_0.npy", npy(np.array([{}]))), "corrupt"),
        (lambda good: rewritten(good, "array_0.npy", npy(shape=(10**7, 10**7))), "GiB"),
        (lambda good: rewritten(good, "array_0.npy", npy(shape=(10**8,))), "declares more"),
    ],
)
def test_a_bad_file_is_named_and_left_alone(path, spoil, words):
    minimize(b, LOWER, UPPER, checkpoint=path, **SMALL)
    content = spoil(path.read_bytes())
    path.write_bytes(content)
    with pytest.raises(ValueError, match=words):
        minimize(b, LOWER, UPPER, checkpoint=path, **SMALL)
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"lower": [-2] * 4, "upper": 2}, "number of variables is 3"),
        ({"upper": [2, 3, 2]}, r"other bounds: x\[1\]"),
        ({"fun": lambda x: x}, r"\(2, 0, 0\), but this one has \(3, 0, 0\)"),
        ({"n_agents": 11}, "n_agents"),
        ({"n_runs": 2}, "n_runs"),
        ({"method": None}, "another method"),
        ({"method": MCBO(sigma=1)}, "another key, x0, weights or method"),
        ({"key": 1}, "another key"),
        ({"maximize": [0]}, "maximize"),
        ({"fun": lambda x, t: b(x), "args": (1.0,)}, "other args"),
        ({"host": True}, "precision"),
    ],
)
def test_another_runs_checkpoint_is_refused(path, change, words):
    call = {"fun": b, "lower": LOWER, "upper": UPPER, "checkpoint": path, **SMALL}
    minimize(**call)
    content = path.read_bytes()
    with pytest.raises(ValueError, match=words):
        minimize(**{**call, **change})
    assert path.read_bytes() == content


def constrained(x):
    return mcbo.Evaluation(b_host(x), inequality=x[0] - 0.5)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("v1_auto", None),
        ("v1_mcbo", MCBO(acceptance="smoothed", repulsion="morse")),
        ("v2_auto", None),
        ("v3_auto", None),
        ("v2_mcbo", MCBO(acceptance="smoothed", repulsion="morse")),
    ],
)
def test_files_of_every_version_open_and_go_on(path, name, method):
    path.write_bytes((DATA / f"{name}.npz").read_bytes())
    old = load(path)
    assert (old.n_steps, old.n_evals, old.names, old.history["low"].shape) == (4, 300, ("a", "b"), (5, 2))
    np.testing.assert_allclose(old.fun, [b_host(x) for x in old.x])
    options = {"host": True, "names": ["a", "b"], "method": method, "n_agents": 60, "n_steps": 12}
    new = minimize(
        constrained, LOWER, UPPER, checkpoint=path, record=lambda x, f: {"low": f.min(axis=0)}, **options
    )
    assert (new.n_evals, new.success) == (780, True)
    np.testing.assert_array_equal(new.history["low"][:5], old.history["low"])


def test_a_version_1_file_of_two_runs_is_migrated_whole(path):
    old = load(DATA / "v1_runs.npz")
    save(path, old)
    with np.load(DATA / "v1_runs.npz") as before, np.load(path) as after:
        kept = [after[name].tobytes() for name in after]
        assert all(before[name].tobytes() in kept for name in before if name.startswith("array"))
    options = {"host": True, "names": ["a", "b"], "n_agents": 60, "n_steps": 12, "n_runs": 2}
    new = minimize(
        constrained, LOWER, UPPER, checkpoint=path, record=lambda x, f: {"low": f.min(axis=0)}, **options
    )
    assert new.n_evals.tolist() == [780, 780]
    gain = old.fun.min(axis=1) - new.fun.min(axis=1)
    assert (gain >= 0).all()  # no end of a front is lost
    assert (gain > 0).any(axis=1).all()  # and each run goes on


def test_a_version_1_sweep_opens():
    table = load(DATA / "v1_sweep.npz").table()
    assert table["sigma"].tolist() == [1, 1, 4, 4]
    assert table["best"].shape == (4,)
