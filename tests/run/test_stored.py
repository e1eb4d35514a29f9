"""A stored program gives the answer that a new one would, or is not used."""

import dataclasses
import os
import pickle
import shutil
import subprocess
import sys
import types
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LOWER, UPPER, assert_identical, b, b_host, compilations, python

import mcbo_jax as mcbo
from mcbo_jax import MCBO, minimize
from mcbo_jax.run import programs
from mcbo_jax.xla import contents, store
from mcbo_jax.xla.fingerprint import fingerprint

pytestmark = pytest.mark.versioned
SMALL = {"n_agents": 10, "n_steps": 6}


@pytest.fixture
def anew(tmp_path, monkeypatch):
    """Solve as a new process would. It gives the result and the number of compilations."""
    suites = os.environ["MCBO_JAX_CACHE"]
    monkeypatch.setenv("MCBO_JAX_CACHE", str(tmp_path / "programs"))

    def solve(fun=b_host, shared=False, **options):
        if shared:  # the suite's folder, which has the default method's programs already
            monkeypatch.setenv("MCBO_JAX_CACHE", suites)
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


def test_a_state_from_a_stored_program_can_be_the_carry_of_a_scan(anew, monkeypatch):
    def scanned():
        monkeypatch.setattr(programs, "_PROGRAMS", {})
        solver = mcbo.Solver(mcbo.Problem(b, LOWER, UPPER), MCBO(), 10)
        return jax.lax.scan(lambda state, _: (solver.step(state), None), solver.init(), length=3)[0]

    assert_identical(scanned(), scanned())  # the second time, the program of `init` is loaded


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
        with warnings.catch_warnings(action="ignore"):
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
    from jax.experimental import hijax

    shift = [0.0]

    class Shifted(getattr(hijax, "HiPrim", None) or hijax.VJPHiPrimitive):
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


def test_a_folder_that_its_group_may_write_to_gets_one_warning(anew, tmp_path):
    (tmp_path / "programs").mkdir()
    (tmp_path / "programs").chmod(0o770)
    with pytest.warns(UserWarning, match="chmod go-w.*MCBO_JAX_CACHE") as caught:
        anew(), anew()
    assert (len(caught), os.listdir(tmp_path / "programs")) == (1, [])


def near(data):
    """An objective whose data lie in a `jit` of the user's, where they are constants and not inputs."""
    distance = jax.jit(lambda x: ((x - data) ** 2).mean(axis=0).sum())
    return lambda x: jnp.stack([distance(x), (x**2).sum()])


def assert_near(result, value):
    np.testing.assert_allclose(result.fun[:, 0], ((result.x - value) ** 2).sum(axis=1), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(("method", "make"), [(MCBO(), np.full), (None, np.full), (None, jnp.full)])
def test_data_that_a_jitted_function_closes_over(anew, method, make):
    counts = []
    for value in (1, -1, 1):
        result, count = anew(
            near(make((500, 3), value, np.float32)), shared=method is None, host=False, method=method
        )
        assert_near(result, value)
        counts.append(count)
    assert counts[2] == 0  # the first program is found again


@pytest.mark.parametrize("stores", [True, False])
def test_a_table_in_a_users_method_and_data_in_a_record(anew, stores, monkeypatch):
    table = np.zeros((500, 3), np.float32)

    @dataclasses.dataclass(frozen=True)
    class LookUp(mcbo.Method):
        start = lambda self, sample, context: sample  # noqa: E731
        ask = lambda self, agents, context: jnp.asarray(table)[agents.x.argmax(axis=1)]  # noqa: E731
        tell = lambda self, agents, new, context: new  # noqa: E731

    if not stores:
        monkeypatch.setenv("MCBO_JAX_CACHE", "")
    for table[:] in (1, -1, 1):
        options = {"method": LookUp(), "record": lambda x, f, fun=near(table): fun(x[0])[0], **SMALL}  # noqa: B008
        result = anew(b, host=False, **options)[0] if stores else minimize(b, LOWER, UPPER, **options)
        assert (result.x == table[0, 0]).all() and result.history[-1] == 0


def test_an_executable_that_holds_an_array_which_its_name_does_not_tell_is_not_stored(anew, monkeypatch):
    monkeypatch.setattr(contents, "constants", lambda jaxpr: [])
    for value in (1, -1):
        assert_near(
            anew(near(np.full((500, 3), value, np.float32)), shared=True, host=False, method=None)[0], value
        )


def test_the_look_inside_an_executable_finds_arrays_at_any_depth():
    table = np.arange(300.0)
    serialized = pickle.dumps((3, {"deep": [types.SimpleNamespace(table=table)]}))
    assert contents.holds_only(serialized, contents.Contents("", (fingerprint(table),)))
    assert not contents.holds_only(serialized, contents.Contents("", (fingerprint(-table),)))


def test_on_an_untested_jax_only_the_librarys_own_programs_are_stored(anew, monkeypatch):
    monkeypatch.setattr(jax, "__version__", "99.0.0")
    options = {"host": False, "method": None, "shared": True}
    (cold, _), (warm, count) = anew(b, **options), anew(b, **options)
    assert count == 1  # the objective
    assert_identical(warm, cold)


LOOK_UPS = {
    "interp": lambda x, table: jnp.interp(x[0], table, table**2),
    "searchsorted": lambda x, table: jnp.searchsorted(table, x[0]),
    "nonzero": lambda x, table: jnp.nonzero(table > x[0], size=1)[0][0],
}


@pytest.mark.parametrize("name", LOOK_UPS)
def test_jaxs_own_look_ups_compile_once(name):
    def solve(table):
        fun = lambda x: b(x) + LOOK_UPS[name](x, table)  # noqa: E731
        return fun, minimize(fun, LOWER, UPPER, method=MCBO(), devices=jax.devices()[:1], **SMALL)

    solve(np.linspace(-2, 2, 9, dtype=np.float32))
    with compilations() as seen:
        fun, result = solve(np.linspace(-1, 3, 9, dtype=np.float32))
    assert not seen
    np.testing.assert_allclose(result.fun, jax.vmap(fun)(result.x), rtol=1e-5)


def test_every_setting_that_is_not_known_to_be_harmless_names_another_program():
    switches = [
        name for name, value in jax.config.values.items() if isinstance(value, bool) and "logistic" in name
    ]
    for name in [*switches, "jax_threefry_partitionable"]:
        before, value = store.path_for("program"), jax.config.values[name]
        jax.config.update(name, not value)
        after = store.path_for("program")
        jax.config.update(name, value)
        assert before != after, name


def test_the_flags_that_xla_has_read_count_even_if_the_variable_is_cleared(child_env):
    code = "import os, jax; jax.devices(); os.environ.pop('XLA_FLAGS'); from mcbo_jax.xla import store; print(store.path_for(''))"
    paths = [
        python(code, {**child_env, "XLA_FLAGS": flags}) for flags in ("", "--xla_cpu_enable_fast_math=true")
    ]
    assert paths[0] != paths[1]


SCRIPT = """
import os, mcbo_jax as mcbo
print(mcbo.minimize(lambda x: x**2, [1, 1], 2, host=True, method=mcbo.MCBO(), n_agents=10, n_steps=2).x.sum())
assert os.listdir(os.environ["MCBO_JAX_CACHE"]) and not os.listdir(os.environ["HOME"])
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
    source = tmp_path / "mcbo_jax" / "kernel" / "sampling.py"
    source.write_text(source.read_text().replace("low + (high - low) * draws", "low + 0 * draws"))
    assert float(python(SCRIPT, env)) == 20 != answer


def test_a_stored_program_with_linear_algebra_runs_in_a_new_process(tmp_path, child_env):
    code = "import mcbo_jax as m; print(m.minimize(lambda x: x**2, [1, 1], 2, host=True, n_agents=10, n_steps=5).x.sum())"
    env = {**child_env, "MCBO_JAX_CACHE": str(tmp_path / "programs")}
    assert python(code, env) == python(code, env)


def test_a_stored_program_leaves_no_dead_file_in_jaxs_own_cache(users_env, tmp_path):
    code = "import mcbo_jax as mcbo; mcbo.minimize(mcbo.problems.get('p1'), method=mcbo.MCBO(), n_steps=2)"
    python(code, users_env | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")})
    assert list((tmp_path / "programs").iterdir()) and not list((tmp_path / "jax").glob("*mcbo_program*"))
