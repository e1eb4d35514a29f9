"""No finished call is lost, no budget is left unspent, and no failure is final for no reason."""

import dataclasses
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import moocore
import numpy as np
import pytest
from helpers import LOWER, UPPER, assert_identical, b, b_host, b_rows, soon

from mcbo_jax import MCBO, AutoMCBO, Evaluation, Integer, Problem, Solver, Status, load, minimize
from mcbo_jax.host.client import Client

SMALL = {"host": True, "n_agents": 10}


@pytest.mark.parametrize("ending", [True, ZeroDivisionError, KeyboardInterrupt])
def test_calls_that_finish_while_a_slow_callback_ends_the_run(ending, tmp_path):
    calls, lock, in_callback = [], threading.Lock(), threading.Event()

    def fun(x):
        with lock:
            calls.append(x)
            waits = len(calls) in (11, 12, 13)
        assert not waits or in_callback.wait(300)
        return b_host(x)

    def callback(x, f):
        in_callback.set()
        threads.shutdown()  # it waits for the three
        if ending is True:
            return True
        raise ending

    options = {"workers": 4, "keep": True, "checkpoint": tmp_path / "run.npz", **SMALL}
    with ThreadPoolExecutor(4) as threads:
        try:
            result = minimize(fun, LOWER, UPPER, executor=threads, callback=callback, **options)
        except (ZeroDivisionError, KeyboardInterrupt) as error:
            result = error.result
    assert result.n_evals == load(tmp_path / "run.npz").n_evals == len(calls) == 23
    assert set(map(tuple, result.evaluated.x)) == set(map(tuple, calls))


def constrained(x):
    return Evaluation(b_host(x), x[0] - 1), {"sum": x.sum()}


@pytest.mark.parametrize("n_runs", [None, 2])
def test_calls_are_saved_before_and_while_the_first_programs_compile(n_runs, tmp_path, monkeypatch):
    path, numbers, gate, prepare, saved = (
        tmp_path / "run.npz",
        itertools.count(),
        threading.Event(),
        Client.warm_up,
        [],
    )

    def fun(x):
        assert not next(numbers) or gate.wait(300)
        return constrained(x)

    def slowly(*arguments):
        assert load(path).n_evals.sum() == 1
        gate.set()
        assert soon(lambda: load(path).n_evals.sum() == 3)
        saved.append(load(path))
        return prepare(*arguments)

    options = {"has_aux": True, "keep": True, "n_steps": 2, "n_runs": n_runs, **SMALL}
    with ThreadPoolExecutor(3) as threads, monkeypatch.context() as patch:
        patch.setattr(Client, "warm_up", slowly)
        minimize(fun, LOWER, UPPER, executor=threads, workers=3, checkpoint=path, **options)
    early, calls = saved[0] if n_runs is None else saved[0].run(0), []
    made = np.isfinite(early.evaluated.violation)
    np.testing.assert_array_equal(early.evaluated.fun[made], b_rows(early.evaluated.x[made]))
    np.testing.assert_array_equal(early.fun, b_rows(early.x))
    np.testing.assert_array_equal(
        (early.aux["sum"], early.feasible), (early.x.sum(axis=1), early.x[:, 0] <= 1)
    )
    again = minimize(lambda x: calls.append(0) or constrained(x), LOWER, UPPER, resume=saved[0], **options)
    assert (len(calls), again.evaluated.x.shape[-2], early.status) == (
        30 * (n_runs or 1) - 3 + 2,  # as it is another function, two stored points are checked
        30,
        Status.RUNNING,
    )


def test_calls_are_saved_while_a_callback_runs(tmp_path):
    path, numbers, in_callback = tmp_path / "run.npz", itertools.count(1), threading.Event()

    def fun(x):
        assert next(numbers) not in (11, 12, 13) or in_callback.wait(300)
        return b_host(x)

    def callback(x, f):
        in_callback.set()
        assert soon(lambda: load(path).n_evals == len(load(path).evaluated.x) == 23)
        np.testing.assert_array_equal((now := load(path)).fun, b_rows(now.x))
        return True

    with ThreadPoolExecutor(4) as threads:
        minimize(
            fun,
            LOWER,
            UPPER,
            executor=threads,
            workers=4,
            callback=callback,
            keep=True,
            checkpoint=path,
            **SMALL,
        )


def test_a_bad_output_costs_no_other_call():
    calls = []
    with pytest.raises(ValueError, match="same numbers") as caught:
        minimize(
            lambda x: calls.append(0) or x[: 2 + (len(calls) == 17)], LOWER, UPPER, method=MCBO(), **SMALL
        )
    assert caught.value.result.n_evals == len(calls) - 1


def on_a_grid(x):
    return [x[0] + x[1], 5 - x[0] + x[1]]


@pytest.mark.parametrize(
    ("broken", "budget", "method"),
    [
        (lambda x: None, {"max_evals": 90}, AutoMCBO(surrogate=False)),
        (lambda x: None, {"n_steps": 30}, None),
        (lambda x: [np.nan, np.nan], {"n_steps": 30}, None),
        (lambda x: on_a_grid(x) if x[1] else None, {"n_steps": 30}, None),
        (lambda x: None, {"n_steps": 30}, MCBO()),
    ],
    ids=["budget", "exhausted", "NaN", "some", "MCBO"],
)
def test_a_mended_function_gets_its_failed_points_again(broken, budget, method, tmp_path):
    options = {"checkpoint": tmp_path / "run.npz", "method": method, **SMALL}
    assert minimize(broken, Integer(0, 5, shape=2), **budget, **options).n_failed >= 18
    result = minimize(on_a_grid, Integer(0, 5, shape=2), n_steps=99, **options)
    assert result.success
    assert method == MCBO() or result.pareto()[0].tolist() == [[k, 0] for k in range(6)]


@pytest.mark.parametrize(
    ("allowed", "x0"),
    [
        (lambda x: x.sum() <= 1, [0.05] * 10),
        (lambda x: np.abs(x - 0.5).max() < 1e-4, [0.5] * 10),
        (lambda x: (np.diff(x) >= 0).all(), np.linspace(0, 1, 10)),
    ],
    ids=["simplex", "speck", "rising"],
)
def test_a_small_allowed_part_of_a_real_space_is_never_exhausted(allowed, x0):
    options = {"method": AutoMCBO(surrogate=False), "max_evals": 600, "keep": True}
    result = minimize(b_host, [0] * 10, 1, host=True, allowed=allowed, x0=x0, **options)
    assert (result.n_evals, result.status) == (600, Status.BUDGET)
    assert len(np.unique(result.evaluated.x, axis=0)) == sum(map(allowed, result.evaluated.x)) == 600


def test_a_rule_that_leaves_single_points_of_a_real_space_ends_with_a_warning():
    with pytest.warns(UserWarning, match="No further point"):
        result = minimize(b_host, LOWER, UPPER, allowed=lambda x: (x == 0.5).all(), x0=[0.5] * 3, **SMALL)
    assert (result.n_evals, result.status) == (1, Status.STOPPED)


def test_an_extended_run_of_a_jax_objective_spends_its_whole_budget(tmp_path):
    options = {"checkpoint": tmp_path / "run.npz", "keep": True}
    for budget in (5050, 10_000, 10_000, 10_130):
        result = minimize(b, LOWER, UPPER, max_evals=budget, **options)
        assert (result.n_evals, len(result.evaluated.x), result.status) == (budget, budget, Status.BUDGET)
        for rows in (result, result.evaluated):
            np.testing.assert_allclose(rows.fun, b_rows(np.asarray(rows.x)), rtol=1e-5, atol=1e-7)
    assert len(np.unique(result.evaluated.x[-130:], axis=0)) > 120
    extended = minimize(b, LOWER, UPPER, max_evals=4000, resume=minimize(b, LOWER, UPPER, max_evals=3000))
    assert_identical(extended, minimize(b, LOWER, UPPER, max_evals=4000))


@pytest.mark.parametrize("base", [MCBO, AutoMCBO])
def test_the_points_of_a_subclass_are_clipped(base):
    @dataclasses.dataclass(frozen=True)
    class Wild(base):
        def ask(self, state, context):
            return state.agents.x + 10

    kept = minimize(b, LOWER, UPPER, method=Wild(), n_agents=10, n_steps=1, keep=True).evaluated
    assert (kept.x[10:] == 2).all()


@pytest.mark.parametrize("blank", [0, 1])
def test_earlier_rows_that_lack_one_value_change_nothing(blank):
    x0 = np.random.default_rng(0).uniform(-2, 2, (12, 3))
    f0 = b_rows(x0)
    f0[6:, blank] = np.nan
    with pytest.warns(UserWarning, match=r"rows \[6, .*11\] of x0 lack some"):
        result = minimize(b_host, LOWER, UPPER, x0=x0, f0=f0, n_steps=3, **SMALL)
    assert_identical(result, minimize(b_host, LOWER, UPPER, x0=x0[:6], f0=f0[:6], n_steps=3, **SMALL))
    solver = Solver(Problem(None, LOWER, UPPER), n_agents=10)
    with pytest.raises(ValueError, match=r"rows \[6, .*11\] of x .* nothing was told"):
        solver.tell(solver.init(), f0, x=x0)


def lab():
    return Solver(Problem(None, LOWER, UPPER), AutoMCBO(surrogate=True))


@pytest.mark.optimized
@pytest.mark.parametrize(
    "is_blank", [lambda i, x: i % 10 in (1, 4, 5), lambda i, x: x[0] > 0.6], ids=["stray", "region"]
)
def test_asked_points_that_come_back_incomplete(is_blank):
    solver, shares = lab(), []
    for key in range(3):
        state, blanks = solver.init(key), 0
        for i in range(40):
            x, state = solver.ask(state, n=1)
            blanks += is_blank(i, x[0])
            state = solver.tell(state, b_rows(x) * [1, np.nan if is_blank(i, x[0]) else 1])
        result = solver.result(state)
        assert (result.n_evals, result.n_failed) == (40, blanks)
        shares.append(moocore.hypervolume(result.pareto()[1], ref=[3.3, 3.3]) / (3.3**2 - 1.5))
    assert np.median(shares) > (0.955 if is_blank(1, [0]) else 0.9)


@pytest.mark.optimized
@pytest.mark.parametrize("shift", [2.0, 0.01], ids=["distant", "near"])
def test_a_point_from_elsewhere_and_then_the_asked_one_both_count(shift):
    solver = lab()
    x, state = solver.ask(solver.init(), n=10)
    x, state = solver.ask(solver.tell(state, b_rows(x)), n=1)
    other = x - np.copysign(shift, x)
    state = solver.tell(state, b_rows(other), x=other)
    assert (state.queue is not None) == (shift > 1)  # the asked one is still pending
    assert solver.result(solver.tell(state, b_rows(x), x=x)).n_evals == 12


def test_a_repaired_points_values_are_not_recalled_for_the_one_that_was_asked():
    solver = Solver(Problem(on_a_grid, Integer(0, 5, shape=2), host=True), MCBO(sigma=30), 10)
    state = solver.init()
    for _ in range(5):
        x, state = solver.ask(state)
        x[:, 1] = 3 - x[:, 1] // 2
        state = solver.step(solver.tell(state, list(map(on_a_grid, x)), x=x))
        result = solver.result(state)
        np.testing.assert_array_equal(result.fun, list(map(on_a_grid, result.x)))


def test_too_many_points_are_refused_at_once():
    solver = Solver(Problem(None, LOWER, UPPER), n_agents=10)
    with pytest.raises(MemoryError, match="n = 10,000,000,000.*fewer"):
        solver.ask(solver.init(), n=10**10)
    assert len(np.unique(solver.ask(solver.init(), n=5000)[0], axis=0)) == 5000
    finite = Solver(Problem(None, Integer(0, 5, shape=2)), n_agents=10)
    assert len(finite.ask(finite.init(), n=10**10)[0]) == 36
