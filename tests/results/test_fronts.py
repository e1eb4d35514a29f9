"""What `pareto()`, `table()` and `decide` choose from: all that was paid for, and one problem at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LOWER, UPPER, assert_identical, b, b_host, b_rows

import mcbo_jax as mcbo
from mcbo_jax import MCBO, decide, load, metrics, minimize, save
from mcbo_jax.host import paid

PLAIN = mcbo.AutoMCBO(surrogate=False)
TS = np.array([0.5, 1.0, 2.0], np.float32)


def non_dominated(f):
    f = np.unique(f, axis=0)
    return f[[not ((f <= row).all(axis=1) & (f < row).any(axis=1)).any() for row in f]]


def moved(x, t):
    return jnp.array([jnp.sum(x**2), jnp.sum((x - t) ** 2)])


@pytest.mark.parametrize(
    "options",
    [
        {"max_evals": 30},
        {"max_evals": 400, "n_agents": 10, "method": PLAIN},
        {"n_agents": 10, "n_steps": 30, "method": MCBO()},
    ],
    ids=["surrogate", "plain", "mcbo"],
)
def test_every_non_dominated_evaluation_is_returned(options, tmp_path):
    result = minimize(b_host, LOWER, UPPER, host=True, keep=True, **options)
    wanted = non_dominated(result.evaluated.fun)
    assert len(wanted) > len(result.fun)
    save(tmp_path / "run.npz", result)
    for each in (result, load(tmp_path / "run.npz")):
        x, f = each.pareto()
        np.testing.assert_array_equal(f, wanted)
        np.testing.assert_array_equal(f, b_rows(x))
        np.testing.assert_array_equal(each.table()["f2"], wanted[:, 1])
    assert metrics.hypervolume(result, [9, 9]) == pytest.approx(metrics.hypervolume(wanted, [9, 9]))
    wish = wanted[len(wanted) // 3]
    np.testing.assert_array_equal(decide.closest(result, wish)[1], wish)
    np.testing.assert_allclose(jax.jit(decide.closest)(result, wish)[1], wish, rtol=1e-6)
    assert {tuple(row) for row in result.fun[result.pareto_mask()]} <= set(map(tuple, wanted))


def test_with_constraints_aux_failures_runs_and_a_break():
    def fun(x):
        f = b_host(x["v"])
        values = mcbo.Evaluation([f[0], -f[1]], inequality=0.2 - x["v"][0])
        return None if x["v"][1] > 1.5 else (values, {"note": f"{x['k']}", "sum": f.sum()})

    space = {"v": mcbo.Real(-2, 2, shape=3), "k": mcbo.Choice(["a", "bb"])}
    problem = mcbo.Problem(fun, space, host=True, has_aux=True, maximize=[1])
    options = {"method": MCBO(), "n_agents": 10, "n_runs": 2, "keep": True}
    result = minimize(problem, n_steps=30, resume=minimize(problem, n_steps=20, **options), **options)
    for each in (result, result.run(1)):
        wanted = non_dominated(each.evaluated.fun[each.evaluated.violation == 0] * [1, -1]) * [1, -1]
        table = each.table()
        np.testing.assert_array_equal(np.column_stack([table["f1"], table["f2"]]), wanted)
        np.testing.assert_allclose(table["sum"], table["f1"] - table["f2"])
        assert list(table["note"]) == list(table["k"]) and len(wanted) > 10


def test_told_points_and_those_of_f0_count():
    x0 = np.linspace(0, 1, 25)[:, None] * np.ones(3)
    solver = mcbo.Solver(mcbo.Problem(None, LOWER, UPPER), n_agents=10, x0=x0, f0=b_rows(x0))
    state, seen = solver.init(), [b_rows(x0)]
    for n in (3, 10, 4):
        x, state = solver.ask(state, n=n)
        state = solver.tell(state, b_rows(x), x=x)
        seen.append(b_rows(x))
        np.testing.assert_array_equal(solver.result(state).pareto()[1], non_dominated(np.concatenate(seen)))


def test_each_run_of_a_sweep_has_its_paid_points():
    problem, options = (
        mcbo.Problem(b_host, LOWER, UPPER, host=True),
        {"n_agents": 10, "n_steps": 30, "n_runs": 2},
    )
    found = mcbo.sweep(problem, {"sigma": [1.0, 4.0]}, method=MCBO(), **options)
    reduced = mcbo.sweep(
        problem,
        {"sigma": [1.0, 4.0]},
        method=MCBO(),
        reduce=lambda r: metrics.hypervolume(r, [9, 9]),
        **options,
    )
    for i, sigma in enumerate([1.0, 4.0]):
        alone = minimize(problem, method=MCBO(sigma=sigma), **options)
        assert_identical(found.run(i, 1).pareto(), alone.run(1).pareto())
        np.testing.assert_allclose(reduced.figures[i], metrics.hypervolume(alone, [9, 9]), rtol=1e-5)


def test_a_cheap_run_returns_its_n_rows(monkeypatch):
    monkeypatch.setattr(paid, "MOST_EVALUATIONS", 300)
    options = {"host": True, "n_agents": 10, "method": MCBO()}
    at_the_limit = minimize(b_host, LOWER, UPPER, n_steps=29, **options)
    beyond = minimize(b_host, LOWER, UPPER, n_steps=30, resume=at_the_limit, **options)
    assert len(beyond.pareto()[1]) <= 10 < len(at_the_limit.pareto()[1])


@pytest.fixture(scope="module", params=["sweep", "vmap", "vmap of runs"])
def three_problems(request):
    options = {"method": MCBO(), "n_agents": 41, "n_steps": 300}
    if request.param == "sweep":
        return mcbo.sweep(mcbo.Problem(moved, [-2], [2]), {"args": [(t,) for t in TS]}, n_runs=2, **options)
    n_runs = 2 if "runs" in request.param else None
    return jax.vmap(lambda t: minimize(moved, [-2], [2], args=(t,), n_runs=n_runs, **options))(TS)


def test_problems_are_never_pooled(three_problems, tmp_path):
    save(tmp_path / "all.npz", three_problems)
    for result in (three_problems, load(tmp_path / "all.npz")):
        for knee in (decide.knee, jax.jit(decide.knee)):
            np.testing.assert_allclose(knee(result)[0][:, 0], TS / 2, rtol=0.15)
        np.testing.assert_allclose(decide.closest(result, [0.04, None])[0], 0.2, atol=0.1)
        masks = result.pareto_mask()
        np.testing.assert_array_equal(masks, jax.jit(lambda r: r.pareto_mask())(result))
        for i in range(3):
            np.testing.assert_array_equal(masks[i], result.run(i).pareto_mask())
            assert masks[i].sum() == len(result.run(i).pareto()[1]) > 20
        with pytest.raises(ValueError, match=r"result\.run\(0\)"):
            result.pareto()
    if not isinstance(result, mcbo.Sweep):
        table = result.table()
        assert list(np.bincount(table.get("problem", table["run"]))) == [mask.sum() for mask in masks]


def test_a_slice_of_the_runs_is_pooled_and_one_run_of_each_problem_is_not(three_problems):
    if three_problems.status.ndim == 1:
        assert decide.knee(three_problems.run(slice(2)))[1].shape == (2, 2)
    else:
        assert decide.knee(three_problems.run(1, slice(2)))[1].shape == (2,)
        assert decide.knee(three_problems.run(slice(None), 0))[1].shape == (3, 2)


@pytest.mark.parametrize("how", ["apart", "jit", "host"])
def test_a_record_is_the_result_of_a_run_that_ended_there(how):
    def fun(x):
        return mcbo.Evaluation(b_host(x) if how == "host" else b(x), inequality=1.5 - x[0])

    def record(x, f, weights):
        return x, f, weights

    def solve(n_steps, **options):
        return minimize(fun, LOWER, UPPER, n_agents=10, n_steps=n_steps, host=how == "host", **options)

    result = jax.jit(lambda: solve(14, record=record))() if how == "jit" else solve(14, record=record)
    x, f, weights = result.history
    assert (x[..., 0] >= 1.5).all() and f[..., 0].min() >= 2.25
    for mine, theirs in ((x, result.x), (f, result.fun), (weights, result.weights)):
        np.testing.assert_allclose(mine[-1], theirs, rtol=1e-4)
    if how != "jit":
        np.testing.assert_array_equal(f[7], solve(7).fun)
        seen = []
        stopped = solve(14, callback=lambda x, f: seen.append(f) or True)
        np.testing.assert_array_equal(seen[-1], stopped.fun)


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("form", ["variables", "bounds", "x0"])
def test_dicts_keep_the_users_order(host, form, tmp_path):
    def fun(x, sizes):
        (width, height), (wide, high) = x.values(), sizes.values()
        return wide * width, high / height

    lower, upper = {"width": 1.0, "height": 10.0}, {"width": 2.0, "height": 20.0}
    space = {name: mcbo.Real(lower[name], upper[name]) for name in lower}
    bounds = {"variables": (space,), "bounds": (lower, upper), "x0": (1.0, 20.0)}[form]
    args, path = ({"wide": 1.0, "high": 3.0},), tmp_path / "run.npz"
    options = {"method": MCBO(), "n_agents": 10, "n_steps": 2, "n_runs": 2, "keep": True, "x0": lower}
    result = minimize(fun, *bounds, args=args, host=host, checkpoint=path, **options)
    np.testing.assert_allclose(
        result.fun, np.stack([result.x["width"], 3 / result.x["height"]], -1), rtol=1e-6
    )
    for each in (result, load(path), result.run(0), jax.jit(lambda r: r)(result)):
        for x in (each.x, each.evaluated.x, each.pareto()[0], decide.knee(each)[0], each.table()):
            assert list(x)[:2] == ["width", "height"]
    jax.tree.map(np.subtract, result.x, lower)  # they are still plain dicts


def test_so_do_the_options_of_a_choice():
    space = {
        "tube": mcbo.Choice([{"wall": mcbo.Real(0, 1), "bore": mcbo.Real(5, 6)}]),
        "inner": {"z": mcbo.Real(0, 1), "a": mcbo.Real(0, 1)},
    }
    seen = []
    minimize(lambda x: seen.append(x) or (0, 0), space, host=True, method=MCBO(), n_agents=2, n_steps=0)
    assert [list(seen[0]), list(seen[0]["tube"]), list(seen[0]["inner"])] == [
        ["tube", "inner"],
        ["wall", "bore"],
        ["z", "a"],
    ]


def test_a_solvers_message_speaks_of_no_budget(tmp_path):
    solver = mcbo.Solver(mcbo.Problem(b, LOWER, UPPER), MCBO(), 10)
    save(tmp_path / "run.npz", result := solver.result(solver.step(solver.init())))
    assert result.success and "budget" not in result.message
    assert load(tmp_path / "run.npz").message == result.message
