"""A run never goes on with the values of other code, and a worker computes what the script would."""

import importlib
import multiprocessing
import sys
import threading
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LOWER, UPPER, b, b_host, python
from hypothesis import given, settings
from hypothesis import strategies as st

import mcbo_jax as mcbo
from mcbo_jax import MCBO, minimize
from mcbo_jax.host import reach, remote

SMALL = {"method": MCBO(), "n_agents": 10, "host": True}
MODEL = """
import functools
import threading
import numpy as np

TARGET, LOCK, UNSET, RNG = 1.0, threading.Lock(), object(), np.random.default_rng(0)
SETTINGS = {"target": 1.0}
point = None

class Plant:
    target = 1.0
    def __call__(self, x):
        return pair(x, self.target)

def pair(x, t):
    return np.sum(x**2), np.sum((x - t) ** 2)

def by_global(x, unset=UNSET):
    with LOCK:
        return pair(x, TARGET + (unset is not UNSET))

def by_default(x, settings=SETTINGS):
    return pair(x, settings["target"])

def aimed(aim):
    return lambda fun: functools.wraps(fun)(lambda x: fun(x, aim[0]))

AIM = [1.0]

@aimed(AIM)
def decorated(x, t):
    return pair(x, t)

def of_the_point():
    return pair(point, TARGET)

def draws(x):
    return RNG.random(2)
"""


def pair(x, t):
    return np.stack([np.sum(x**2, axis=-1), np.sum((x - t) ** 2, axis=-1)], axis=-1)


@pytest.fixture
def model(tmp_path, monkeypatch):
    (tmp_path / "plant_model.py").write_text(MODEL)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("plant_model")
    del sys.modules["plant_model"]


def forms(model):
    def imports_it(x):
        import plant_model

        return plant_model.by_global(x)

    def writes_to_it(x):
        model.point = x
        return model.of_the_point()

    return {
        "global": model.by_global,
        "default": model.by_default,
        "class": model.Plant(),
        "decorator": model.decorated,
        "import": imports_it,
        "module": writes_to_it,
    }


def retarget(model):
    model.TARGET = model.SETTINGS["target"] = model.Plant.target = model.AIM[0] = -1.0


FORMS = ["global", "default", "class", "decorator", "import", "module"]


@pytest.mark.parametrize("form", FORMS)
def test_a_worker_sees_what_the_script_has_changed(model, form):
    retarget(model)
    result = minimize(forms(model)[form], LOWER, UPPER, workers=1, n_steps=1, **SMALL)
    np.testing.assert_array_equal(result.fun, pair(result.x, -1))


def test_a_worker_runs_the_code_that_was_imported(model, tmp_path):
    (tmp_path / "plant_model.py").write_text(MODEL.replace("(x - t)", "(x + 2 * t)"))
    result = minimize(model.by_global, LOWER, UPPER, workers=1, n_steps=1, **SMALL)
    np.testing.assert_array_equal(result.fun, pair(result.x, 1))


def test_a_change_that_cannot_be_sent_is_an_error(model):
    model.SETTINGS |= {"target": -1.0, "lock": threading.Lock()}
    with pytest.raises(TypeError, match="has changed since its import"):
        minimize(model.by_default, LOWER, UPPER, workers=1, n_steps=1, **SMALL)


@pytest.mark.parametrize("where", ["closure", "module", "args"])
def test_workers_draw_their_own_numbers(model, where):
    rng = np.random.RandomState(0)
    fun = {"closure": lambda x: rng.rand(2), "module": model.draws, "args": lambda x, rng: rng.rand(2)}[where]
    result = minimize(
        fun, LOWER, UPPER, args=(rng,) * (where == "args"), workers=2, n_steps=2, keep=True, **SMALL
    )
    assert len(np.unique(result.evaluated.fun)) == 60


def test_an_executors_processes_get_the_settings_the_modules_and_their_own_draws(model, x64):
    retarget(model)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:

        def solved(fun):
            return minimize(fun, LOWER, UPPER, executor=executor, n_steps=1, keep=True, **SMALL).evaluated

        x, f, *_ = solved(model.by_global)
        np.testing.assert_array_equal(f, pair(x, -1))
        x, f, *_ = solved(b)
        np.testing.assert_allclose(f, pair(x, 1), rtol=1e-13)
        assert len(np.unique(solved(model.draws).fun)) == 40


def test_a_timeout_that_cannot_work_is_an_error(tmp_path):
    with pytest.raises(RuntimeError, match="TMPDIR"):
        remote.InExecutor(b_host, {}, stamp=tmp_path / "of another machine" / "1")(np.zeros(3))


@pytest.mark.versioned
def test_jax_in_a_forked_process_is_an_error_and_numpy_is_not(child_env):
    code = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
import mcbo_jax as mcbo, numpy as np, pytest
from helpers import LOWER, UPPER, b, b_host
b(np.zeros(3))
with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor:
    options = dict(host=True, executor=executor, method=mcbo.MCBO(), n_agents=10, n_steps=1)
    assert mcbo.minimize(b_host, LOWER, UPPER, **options).success
    with pytest.raises(RuntimeError, match="spawn"):
        mcbo.minimize(b, LOWER, UPPER, **options)
"""
    python(code, child_env, timeout=300)


@pytest.mark.versioned
def test_large_steps_under_jit_on_one_core(child_env):
    code = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, mcbo_jax as mcbo, numpy as np
def fun(x, t):
    return np.stack([(x**2).sum(axis=1), ((x - t.mean()) ** 2).sum(axis=1)], axis=1)
options = dict(host=True, vectorized=True, method=mcbo.MCBO(), n_agents=200, n_steps=3)
result = jax.jit(lambda t: mcbo.minimize(fun, [-2] * 3000, 2, args=(t,), **options))(np.ones(10**6))
np.testing.assert_allclose(result.fun, fun(np.asarray(result.x), np.ones(1)), rtol=1e-4)
"""
    python(code, child_env, timeout=300)


@pytest.mark.parametrize("form", FORMS)
def test_an_edited_function_is_refused(model, form, tmp_path):
    path, fun = tmp_path / "run.npz", forms(model)[form]
    earlier = minimize(fun, LOWER, UPPER, n_steps=1, checkpoint=path, **SMALL)
    before = path.read_bytes()
    retarget(model)
    for way in ({"checkpoint": path}, {"resume": earlier}):
        with pytest.raises(ValueError, match="has changed.*x0=result.x"):
            minimize(fun, LOWER, UPPER, n_steps=3, **way, **SMALL)
    assert path.read_bytes() == before


def test_so_is_a_module_that_fun_imports_only_when_it_runs(model, tmp_path):
    fun = forms(model)["import"]
    del sys.modules["plant_model"]
    earlier = minimize(fun, LOWER, UPPER, n_steps=1, **SMALL)
    del sys.modules["plant_model"]  # as in a new process
    (tmp_path / "plant_model.py").write_text(MODEL.replace("(x - t)", "(x + 2 * t)"))
    with pytest.raises(ValueError, match="has changed"):
        minimize(fun, LOWER, UPPER, n_steps=2, resume=earlier, **SMALL)


def test_an_edit_is_seen_in_the_constraints_near_the_front_and_before_the_first_step():
    def version(limit=5.0, bump=0.0, fails_at=None):
        calls = []

        def fun(x):
            calls.append(x)
            assert len(calls) != fails_at
            f = b_host(x)
            return mcbo.Evaluation(f + bump * (f.sum() < 3), inequality=x[0] - limit)

        return fun

    earlier = minimize(version(), LOWER, UPPER, n_steps=300, **SMALL)
    with pytest.raises(AssertionError) as stopped:
        minimize(version(fails_at=5), LOWER, UPPER, **SMALL)
    for fun, resume in [
        (version(4.0), earlier),
        (version(bump=0.1), earlier),
        (version(4.0), stopped.value.result),
    ]:
        with pytest.raises(ValueError, match="has changed"):
            minimize(fun, LOWER, UPPER, resume=resume, n_steps=301, **SMALL)


@pytest.mark.parametrize("host", [False, True])
def test_an_edit_is_seen_where_f0_was_the_first_sample_but_f0_itself_may_differ(host):
    def solved(t, **options):
        x0 = np.random.default_rng(0).uniform(-2, 2, (20, 3))
        options |= {"x0": x0, "f0": pair(x0, 1) + 0.01, "n_agents": 10, "host": host}
        return minimize(lambda x: [(x**2).sum(), ((x - t) ** 2).sum()], LOWER, UPPER, **options)

    earlier = solved(1, n_steps=3, resume=solved(1.0, n_steps=0))
    with pytest.raises(ValueError, match="has changed"):
        solved(-1, n_steps=4, resume=earlier)


@pytest.mark.parametrize("jitter", [0, 1e-9, 1e-3])
def test_a_mended_function_goes_on_though_it_does_not_quite_repeat_itself(jitter):
    rng = np.random.default_rng(1)

    def mended(x):
        return b_host(x) + jitter * rng.normal(size=2)

    earlier = minimize(lambda x: None if x[0] > 0 else mended(x), LOWER, UPPER, n_steps=1, **SMALL)
    assert earlier.n_failed
    for _ in range(10):
        assert minimize(mended, LOWER, UPPER, n_steps=2, resume=earlier, **SMALL).n_evals == 30


def test_an_unedited_script_pays_for_no_point_twice(model, tmp_path, child_env):
    code = """
import sys; sys.path.insert(0, sys.argv[1])
import mcbo_jax as mcbo, plant_model
class Counter:
    calls = 0
    def __call__(self, x):
        self.calls += 1
        return plant_model.by_global(x)
fun = Counter()
mcbo.minimize(fun, [-2] * 3, 2, host=True, method=mcbo.MCBO(), n_agents=10, n_steps=int(sys.argv[2]), checkpoint=sys.argv[1] + "/run.npz")
print(fun.calls)
"""
    assert [python("\n" * n + code, child_env, tmp_path, n) for n in (1, 2)] == ["20\n", "10\n"]


def test_the_checksum_leaves_installed_modules_out_and_knows_what_it_cannot_see():
    assert reach.survey(lambda x: np.linalg.norm(jnp.sin(x))).attributes == []
    supply = (n for n in range(3))
    assert reach.survey(lambda x: next(supply)).checksum == 0


@pytest.mark.parametrize("host", [False, True])
def test_a_solver_refuses_a_state_of_another_function_until_it_is_refreshed(host):
    def solver(t, shift=0.0):
        return mcbo.Solver(
            mcbo.Problem(lambda x, t: [(x**2).sum(), ((x - t - shift) ** 2).sum()], LOWER, UPPER, host=host),
            MCBO(),
            10,
            args=(t,),
        )

    state = solver(1.0).init()
    assert solver(1.0).result(solver(1.0).step(state)).success
    for other in (solver(-1.0), solver(1.0, -2.0)):
        for go_on in (other.step, other.ask):
            with pytest.raises(ValueError, match="refresh"):
                go_on(state)
        assert other.result(state).status == mcbo.Status.STALE
        result = other.result(other.step(other.refresh(state)))
        np.testing.assert_allclose(*(lambda x, f: (f, pair(x, -1)))(*result.pareto()), rtol=1e-5)


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("is_reduced", [False, True])
def test_a_sweep_checks_every_point_of_its_grid_and_its_figures(host, is_reduced, tmp_path):
    def swept(sign=1, summary=jnp.mean, entry=jnp.min):
        problem = mcbo.Problem(
            lambda x, t: [(x**2).sum(), ((x - sign * t) ** 2).sum()], LOWER, UPPER, host=host
        )
        reduce = (lambda result: {"f": summary(result.fun)}) if is_reduced else None
        options = {"method": MCBO(), "n_agents": 10, "n_steps": 2, "checkpoint": tmp_path / "sweep.npz"}
        return mcbo.sweep(
            problem,
            {"sigma": [1, 2], "args": [(0.0,), (1.0,)]},
            reduce=reduce,
            record=lambda x, f: entry(f),
            **options,
        )

    assert swept().n_done == swept().n_done == 4
    before = (tmp_path / "sweep.npz").read_bytes()
    edits = [({"sign": -1}, "args = 1")]
    edits += [({"summary": jnp.max}, "reduce gave")] * is_reduced + [({"entry": jnp.max}, "record gave")] * (
        not host
    )
    for edit, message in edits:
        with pytest.raises(ValueError, match=message):
            swept(**edit)
    assert (tmp_path / "sweep.npz").read_bytes() == before


class Plant:
    """Its second objective is |x - sign (t + offset)|^2, where t is an argument."""

    def __init__(self):
        self.sign, self.offset, self.t = 1.0, 0.0, 1.0

    def fun(self):
        sign, plant = self.sign, vars(self)
        return lambda x, t: [(x**2).sum(), ((x - sign * (t + plant["offset"])) ** 2).sum()]

    def assert_true(self, result, t):
        for x, f in ((result.x, result.fun), result.pareto()):
            np.testing.assert_allclose(
                f, pair(np.asarray(x), self.sign * (t + self.offset)), rtol=1e-5, atol=1e-6
            )


EDITS = st.tuples(st.sampled_from(["sign", "offset", "t"]), st.sampled_from([-1.0, 1.0]))
CALLS = st.sampled_from(["checkpoint", "resume", "workers", "sweep", "solver"])


@settings(max_examples=40)
@given(
    st.booleans(),
    st.sampled_from([MCBO(), mcbo.AutoMCBO()]),
    st.lists(CALLS | EDITS, min_size=5, max_size=10),
)
def test_each_call_raises_with_its_file_untouched_or_returns_only_true_rows(
    tmp_path_factory, host, method, actions
):
    folder, plant, last, made_with = tmp_path_factory.mktemp("runs"), Plant(), None, {}
    for n_steps, action in enumerate(actions):
        if isinstance(action, tuple):
            setattr(plant, *action)
            continue
        problem = mcbo.Problem(plant.fun(), LOWER, UPPER, host=host)
        path = folder / ("sweep.npz" if action == "sweep" else "run.npz")
        source = "memory" if action in ("resume", "solver") else path
        before, now = path.exists() and path.read_bytes(), (plant.sign, plant.offset, plant.t)
        options = {"method": method, "n_agents": 10, "args": (plant.t,)}
        try:
            if action == "sweep":
                found = mcbo.sweep(
                    problem,
                    {"args": [(0.0,), (1.0,)]},
                    method=MCBO(),
                    n_agents=10,
                    n_steps=1,
                    checkpoint=path,
                )
                results = [(found.run(t, 0), t) for t in (0, 1)]
            elif action == "solver":
                solver = mcbo.Solver(problem, **options)
                results = [(solver.result(solver.step(last.state if last else solver.init())), plant.t)]
            else:
                options |= {"resume": last} if action == "resume" else {"checkpoint": path}
                options |= {"workers": 1} if action == "workers" and host else {}
                results = [(minimize(problem, n_steps=n_steps, **options), plant.t)]
        except ValueError:
            assert made_with[source] != now  # nothing is refused without an edit
            assert before == (path.exists() and path.read_bytes())
            continue
        for result, t in results:
            plant.assert_true(jax.device_get(result), t)
        made_with[source], last = now, results[0][0] if source == "memory" else last
