"""A stored program gives the answer that a new one would, or is not used."""

import dataclasses
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LOWER, UPPER, assert_identical, b, b_host, compilations, python

import mcbo_jax as mcbo
from mcbo_jax import MCBO, minimize
from mcbo_jax.engine import programs
from mcbo_jax.xla import store

SMALL = {"n_agents": 10, "n_steps": 6}


@pytest.fixture
def anew(tmp_path, monkeypatch):
    """Solve as a new process would. It gives the result and the number of compilations."""
    monkeypatch.setenv("MCBO_JAX_CACHE", str(tmp_path / "programs"))

    def solve(fun=b_host, **options):
        monkeypatch.setattr(programs, "_PROGRAMS", {})
        with compilations() as seen:
            return minimize(fun, LOWER, UPPER, **{"host": True, "method": MCBO(), **SMALL, **options}), len(
                seen
            )

    return solve


def test_after_an_edit_only_the_objective_is_compiled(anew):
    options = {"host": False, "method": None}
    (cold, many), (warm, none) = anew(b, **options), anew(b, **options)
    assert (many > 4, none, anew(lambda x: jnp.sqrt(b(x)), **options)[1]) == (True, 0, 1)
    assert_identical(warm, cold)


def test_damaged_and_swapped_files_are_compiled_again(anew, tmp_path):
    first, count = anew()
    assert anew()[1] == 0
    files = sorted((tmp_path / "programs").iterdir())
    files[0].write_bytes(files[0].read_bytes()[:-9])
    files[1].write_bytes(files[2].read_bytes())
    files[2].write_bytes(b"")
    again, recompiled = anew()
    assert (len(files), recompiled, anew()[1]) == (count, 3, 0)
    assert_identical(again, first)


def test_a_sound_file_that_cannot_be_loaded(anew, tmp_path):
    first, count = anew()
    for path in (tmp_path / "programs").iterdir():
        (_, *trees), outputs = store.read(path)
        store.write(path, ((b"no program", *trees), outputs))
    again, recompiled = anew()
    assert recompiled == count
    assert_identical(again, first)


def test_folders_that_are_open_to_others_or_cannot_be_written_or_are_turned_off(anew, tmp_path, monkeypatch):
    first, count = anew()
    assert (tmp_path / "programs").stat().st_mode & 0o777 == 0o700
    (tmp_path / "programs").chmod(0o777)
    (tmp_path / "file").touch()  # a mode alone would not stop the superuser
    monkeypatch.chdir(tmp_path)
    for folder in (tmp_path / "programs", tmp_path / "file" / "programs", ""):
        monkeypatch.setenv("MCBO_JAX_CACHE", str(folder))
        again, recompiled = anew()
        assert recompiled == count
        assert_identical(again, first)
    assert sorted(os.listdir(tmp_path)) == ["file", "programs"]


def test_the_folder_stays_within_its_size_and_keeps_other_files(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_MOST_BYTES", 3500)
    (tmp_path / "notes.txt").write_bytes(bytes(9999))
    for i in range(6):
        store.write(tmp_path / f"{i}.program", bytes(1000))
        os.utime(tmp_path / f"{i}.program", (i, i))
    assert sorted(os.listdir(tmp_path)) == ["3.program", "4.program", "5.program", "notes.txt"]


def test_another_setting_and_a_changed_part(anew):
    count = anew()[1]
    with jax.default_matmul_precision("bfloat16"):
        assert anew()[1] == count
    found = [
        anew(method=MCBO(noise=noise))[0].x for noise in (lambda gap, z: gap * z, lambda gap, z: gap + z)
    ]
    assert not np.array_equal(*found)

    def walk(move):
        @dataclasses.dataclass(frozen=True)
        class Walk(mcbo.Method):
            start = lambda self, sample, context: sample  # noqa: E731
            ask = lambda self, agents, context: move(agents.x)  # noqa: E731
            tell = lambda self, agents, new, context: new  # noqa: E731

        return anew(method=Walk())[0].x

    assert (walk(jnp.zeros_like).max(), walk(jnp.ones_like).min()) == (0, 1)


def test_a_changed_generator_and_a_changed_global_in_a_hijax_primitive():
    from jax.experimental.hijax import VJPHiPrimitive

    shift = [0.0]

    class Shifted(VJPHiPrimitive):
        def __init__(self, aval):
            self.in_avals, self.out_aval, self.params = (aval,), aval, {}
            super().__init__()

        def expand(self, x):
            return x + shift[0]

    def fun(x):
        return Shifted(jax.typeof(x))(x) + jax.random.uniform(jax.random.key(0), (2,))

    for shift[0], partitionable in [(0.0, True), (5.0, True), (5.0, False)]:
        with jax.threefry_partitionable(partitionable):
            result = minimize(fun, [0, 0], 1, vectorized=True, method=MCBO(), **SMALL)
            np.testing.assert_allclose(
                result.fun, result.x + shift[0] + jax.random.uniform(jax.random.key(0), (2,)), rtol=1e-5
            )
    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            draw = lambda: jax.random.uniform(jax.random.key(0), (2,))  # noqa: E731
            result = minimize(lambda x: x + draw(), [0, 0], 1, method=MCBO(), **SMALL)  # noqa: B023
            np.testing.assert_allclose(result.fun, result.x + draw(), rtol=1e-5)


SCRIPT = """
import os, mcbo_jax as mcbo
assert os.path.exists(os.environ["MCBO_JAX_CACHE"]) or not os.listdir(os.environ["HOME"])
print(mcbo.minimize(lambda x: x**2, [1, 1], 2, host=True, method=mcbo.MCBO(), n_agents=10, n_steps=2).x.sum())
"""


def test_eight_processes_at_once_and_then_an_edit_of_the_package(tmp_path, child_env, monkeypatch):
    shutil.copytree(Path(mcbo.__file__).parent, tmp_path / "mcbo_jax")
    (tmp_path / "home").mkdir()
    monkeypatch.chdir(tmp_path)
    env = {**child_env, "MCBO_JAX_CACHE": str(tmp_path / "programs"), "HOME": str(tmp_path / "home")}
    runs = [
        subprocess.Popen([sys.executable, "-c", SCRIPT], env=env, stdout=subprocess.PIPE, text=True)
        for _ in range(8)
    ]
    (answer,) = {float(run.communicate()[0]) for run in runs}
    assert len(os.listdir(tmp_path / "programs")) <= 5
    source = tmp_path / "mcbo_jax" / "engine" / "sampling.py"
    source.write_text(source.read_text().replace("low + (high - low) * draws", "low + 0 * draws"))
    assert float(python(SCRIPT, env)) == 20 != answer


def test_a_stored_program_with_linear_algebra_runs_in_a_new_process(tmp_path, child_env):
    code = "import mcbo_jax as m; print(m.minimize(lambda x: x**2, [1, 1], 2, host=True, n_agents=10, n_steps=5).x.sum())"
    env = {**child_env, "MCBO_JAX_CACHE": str(tmp_path / "programs")}
    assert python(code, env) == python(code, env)
