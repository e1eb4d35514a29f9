"""A state goes on only where its numbers mean what they meant, and files of formats 3 to 5 go on."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import LOWER, UPPER, assert_identical, b_rows

import mcbo_jax as mcbo
from mcbo_jax import MCBO, Choice, Integer, Problem, Real, Solver, load, minimize
from mcbo_jax.problem.digest import digest

DATA = Path(__file__).parents[1] / "data"
THIRD = runpy.run_path(str(DATA / "format_3.py"))
FOURTH = runpy.run_path(str(DATA / "format_4.py"))
FIFTH = runpy.run_path(str(DATA / "format_5.py"))
SPACE = {"height": Real(1, 2), "metal": Choice(["oak", "steel"]), "width": Real(1, 2)}


def problem(space=SPACE, **options):
    fun = lambda x: [1.0, len(str(x))]  # noqa: E731
    return Problem(fun, space, **{"host": True, "names": ["mass", "sag"], **options})


def renamed(old, new):
    return {new if name == old else name: variable for name, variable in SPACE.items()}


def go_on(way, path, problem):
    if way == "solver":
        return Solver(problem, MCBO(), 10).step(load(path).state)
    earlier = {"checkpoint": path} if way == "checkpoint" else {"resume": load(path)}
    return minimize(problem, method=MCBO(), n_agents=10, n_steps=2, **earlier)


@pytest.fixture
def path(tmp_path):
    minimize(problem(), method=MCBO(), n_agents=10, n_steps=1, checkpoint=tmp_path / "run.npz")
    return tmp_path / "run.npz"


@pytest.mark.parametrize("way", ["checkpoint", "resume", "solver"])
def test_a_change_is_named_with_the_way_to_keep_the_data(path, way):
    before = path.read_bytes()
    for changed, words in [
        (problem(SPACE | {"metal": Choice(["oak", "pine", "steel"])}), "pine"),
        (problem(SPACE | {"metal": Choice(["steel", "oak"])}), "metal"),
        (problem(renamed("width", "breadth")), "breadth"),
        (problem(SPACE | {"width": Integer(1, 2)}), "now integer"),
        (problem(SPACE | {"width": Real(1, 2, log=True)}), "log scale"),
        (problem(SPACE | {"width": Real(1, 2, step=0.5)}), "steps of 0.5"),
        (problem(SPACE | {"width": Real(1.5, 2)}), "other bounds"),
        (problem(names=["sag", "mass"]), "objectives were mass, sag"),
        (problem(names=["cost", "time"]), "now cost, time"),
        (problem(names=["mass", "time"]), "now mass, time"),
        (problem(renamed("width", "wide")), "wide"),
        (problem(maximize=["sag"]), "maximize"),
    ]:
        with pytest.raises(ValueError, match=f"{words}.*x0=table"):
            go_on(way, path, changed)
    assert path.read_bytes() == before


@pytest.mark.parametrize("name", THIRD["RUNS"])
def test_files_of_format_3_open_whole_and_go_on(name, tmp_path):
    path, options = shutil.copy(DATA / f"v3_{name}.npz", tmp_path), THIRD["RUNS"][name]
    old = load(path)
    mcbo.save(tmp_path / "again.npz", old)
    assert_identical(load(tmp_path / "again.npz"), old)
    new = minimize(**options, n_agents=10, n_steps=7 if "grid" in name else 14, checkpoint=path)
    assert (new.n_evals > old.n_evals).all() or name == "grid_mcbo"
    assert_identical(load(path).fun, np.asarray(new.fun))
    if name == "mixed":
        for i, x in enumerate(zip(*new.x.values())):
            values, aux = THIRD["mixed"](dict(zip(new.x, x)))
            assert (new.fun[i].tolist(), new.aux["note"][i]) == (values.objectives, aux["note"])
        np.testing.assert_array_equal(new.evaluated.fun[:70], old.evaluated.fun)
    if name == "grid":
        assert len(set(zip(*new.evaluated.x.values()))) == new.n_evals
    if name == "grid_mcbo":
        unbroken = minimize(**options, n_agents=10, n_steps=7)
        assert_identical((new.x, new.fun, new.n_evals), (unbroken.x, unbroken.fun, unbroken.n_evals))
    if name == "noisy":
        assert (
            new.state.state.memory.selection.incumbent_draws.max()
            > old.state.state.memory.unused["selection"].incumbent_draws.max()
        )


def test_format_3_between_ask_and_tell_and_a_sweep(tmp_path):
    solver, state = Solver(Problem(None, LOWER, UPPER), n_agents=10), load(DATA / "v3_asked.npz").state
    result = solver.result(solver.tell(state, b_rows(state.asked[::-1]), x=state.asked[::-1]))
    assert result.n_evals == 40
    np.testing.assert_array_equal(result.fun, b_rows(result.x))
    options = {
        "n_runs": 2,
        "n_steps": 4,
        "n_agents": 10,
        "method": MCBO(),
        "checkpoint": shutil.copy(DATA / "v3_sweep.npz", tmp_path),
    }
    swept = mcbo.sweep(Problem(THIRD["pair"], LOWER, UPPER), {"sigma": [1, 4]}, **options)
    np.testing.assert_array_equal(swept.fun, load(DATA / "v3_sweep.npz").fun)


def copied(version, name, folder):
    """A copy of a file of that format and its result, which must outlast another save whole."""
    path = shutil.copy(DATA / f"v{version}_{name}.npz", folder)
    mcbo.save(folder / "again.npz", old := load(path))
    with np.load(path) as before, np.load(folder / "again.npz") as after:
        kept = [after[name].tobytes() for name in after]
        assert before["version"] == version
        assert all(before[name].tobytes() in kept for name in before if name.startswith("array"))
    return path, old


@pytest.mark.parametrize(
    "name", ["conditional", pytest.param("surrogate", marks=pytest.mark.optimized), "mcbo"]
)
def test_interrupted_runs_of_format_4_go_on_and_pay_only_for_the_check_of_fun(name, tmp_path):
    (path, old), (paid, options), calls = copied(4, name, tmp_path), FOURTH["INTERRUPTED"][name], []
    new = minimize(**options | {"fun": lambda x: calls.append(str(x)) or options["fun"](x)}, checkpoint=path)
    assert (old.n_evals, old.status, new.n_evals) == (paid, mcbo.Status.RUNNING, options.get("max_evals", 90))
    assert len(calls) - (new.n_evals - paid) in (1, 2)
    np.testing.assert_array_equal(new.evaluated.fun[:paid], old.evaluated.fun)
    for rows in (new, new.evaluated):
        points = (
            [dict(zip(rows.x, row)) for row in zip(*rows.x.values())] if name == "conditional" else rows.x
        )
        np.testing.assert_allclose(rows.fun, list(map(options["fun"], points)), rtol=1e-12)
    if name == "mcbo":  # to within another processor's rounding
        np.testing.assert_allclose(new.x, minimize(**options).x, atol=1e-6)
    else:
        assert len(set(map(str, points))) == new.n_evals
        assert (new.fun.min(axis=0) <= old.fun.min(axis=0)).all()


def test_a_noisy_run_of_format_4_goes_on_with_its_means_and_gets_errors(tmp_path):
    (path, old), options = copied(4, "noisy", tmp_path), FOURTH["NOISY"]
    new = minimize(FOURTH["noisy_pair"](), **options, checkpoint=path)
    assert (old.n_evals, new.n_evals, old.fun_error) == (134, 210, None)
    before, after = (each.state.state.memory.selection.incumbent_draws.max() for each in (old, new))
    assert after > before
    assert (np.abs(new.fun - b_rows(new.x)) < 5 * new.fun_error).all()
    assert_identical(load(path).fun_error, new.fun_error)


@pytest.mark.optimized
def test_pending_points_of_format_4_are_told_days_later(tmp_path):
    solver, old = FOURTH["lab"](), copied(4, "pending", tmp_path)[1]
    pending = np.loadtxt(DATA / "v4_pending.csv", delimiter=",")[::-1]
    x, state = solver.ask(old.state, n=2)
    state = solver.tell(solver.tell(state, b_rows(pending), x=pending), b_rows(x), x=x)
    result = solver.result(state)
    assert (old.n_evals, result.n_evals, state.queue) == (14, 19, None)
    np.testing.assert_allclose(result.fun, b_rows(result.x), rtol=1e-12)


@pytest.mark.versioned
def test_a_jax_objective_and_a_sweep_of_format_4_go_on(tmp_path):
    path, old = copied(4, "traced", tmp_path)
    new = minimize(**FOURTH["TRACED"], n_steps=14, checkpoint=path)
    assert (old.n_evals, new.n_evals) == (70, 150)
    np.testing.assert_array_equal(new.history[:7], old.history)
    assert old.history_evals is None and new.history_evals.tolist() == list(range(10, 151, 10))
    np.testing.assert_allclose(new.fun, b_rows(np.asarray(new.x)), rtol=1e-5)
    path, old = copied(4, "sweep", tmp_path)
    np.testing.assert_array_equal(mcbo.sweep(**FOURTH["SWEEP"], checkpoint=path).fun, old.fun)


def test_a_host_run_of_format_5_with_unsorted_variables_goes_on(tmp_path):
    (path, old), calls = copied(5, "unsorted", tmp_path), []
    new = minimize(lambda x: calls.append(x) or FIFTH["beam"](x), **FIFTH["UNSORTED"], checkpoint=path)
    assert (old.n_evals, new.n_evals, len(calls)) == (34, 90, 56 + 1)
    assert list(calls[0]) == list(new.x) == ["width", "height", "bars"]
    for rows in (old, new, new.evaluated):
        np.testing.assert_allclose(rows.fun.T, FIFTH["beam"](rows.x), rtol=1e-12)


def test_a_noisy_run_of_format_5_goes_on(tmp_path):
    path, old = copied(5, "noisy", tmp_path)
    new = minimize(FIFTH["noisy_pair"](), **FIFTH["NOISY"], checkpoint=path)
    assert (old.n_evals, new.n_evals) == (134, 210)
    assert (np.abs(new.fun - b_rows(new.x)) < 5 * new.fun_error).all()


@pytest.mark.versioned
@pytest.mark.parametrize("name", ["auto", "mcbo"])
def test_a_jax_objective_of_format_5_goes_on(name, tmp_path):
    path, old = copied(5, name, tmp_path)
    new = minimize(**FIFTH["TRACED"][name], n_steps=14, checkpoint=path)
    assert new.n_evals == 15 * len(old.fun)
    np.testing.assert_array_equal(new.history[:7], old.history)
    np.testing.assert_allclose(new.fun, b_rows(np.asarray(new.x)), rtol=1e-5, atol=1e-6)


@pytest.mark.versioned
def test_an_unfinished_sweep_of_format_5_keeps_its_runs_and_makes_the_others(tmp_path):
    path, old = copied(5, "sweep", tmp_path)
    new = mcbo.sweep(**FIFTH["SWEEP"], checkpoint=path)
    assert (old.n_done, new.n_done) == (4, 8)
    np.testing.assert_array_equal(new.fun[0], old.fun[0])
    np.testing.assert_allclose(new.fun.reshape(-1, 2), b_rows(new.x.reshape(-1, 3)), rtol=1e-5, atol=1e-6)


def test_using_a_variable_does_not_change_its_checksum():
    space = Choice([{"metal": (metal := Choice(["oak", "steel"]))}, None])
    before = digest(space.options)
    assert metal.encode("steel", "x") == 1
    assert digest(space.options) == before
