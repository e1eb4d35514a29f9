"""Ask and tell in any order, and no point twice."""

import numpy as np
import pytest
from helpers import LOWER, UPPER, assert_identical, b_host, b_rows, igd

import mcbo_jax as mcbo
from mcbo_jax import MCBO, Integer, Problem, Solver, Status, minimize


def solver_for(method=None, **options):
    return Solver(Problem(None, LOWER, UPPER, **options), method, n_agents=10)


def test_subsets_late_and_through_a_file(tmp_path):
    solver, rng = solver_for(), np.random.default_rng(0)
    state, pending, asked = solver.init(), np.empty((0, 3)), []
    for turn in range(70):
        x, state = solver.ask(state, n=int(rng.integers(1, 12)))
        asked += map(tuple, x)
        told, pending = np.split(rng.permutation(np.vstack([pending, x])), [rng.integers(1, 12)])
        if turn % 10 == 0:
            mcbo.save(tmp_path / "lab.npz", solver.result(state))
            state = mcbo.load(tmp_path / "lab.npz").state
        state = solver.tell(state, b_rows(told), x=told)
    result = solver.result(state)
    assert result.n_evals == len(asked) - len(pending)
    assert len(set(asked)) == len(asked)
    np.testing.assert_array_equal(result.fun, b_rows(result.x))
    assert igd(result.fun) < 0.2


@pytest.mark.parametrize(("method", "noisy"), [(None, False), (None, True), (MCBO(), False)])
def test_a_shuffled_step_in_two_parts_is_the_step_in_order(method, noisy):
    solver = solver_for(method, noisy=noisy)
    plain = mixed = solver.init()
    for _ in range(7):
        x, plain = solver.ask(plain)
        plain, mixed = solver.tell(plain, b_rows(x)), solver.ask(mixed)[1]
        for part in np.split(np.random.default_rng(0).permutation(x), [6]):
            mixed = solver.tell(mixed, b_rows(part), x=part)
    assert_identical(solver.result(mixed), solver.result(plain))


def test_six_results_of_ten_count_at_once_and_so_does_data():
    solver = solver_for()
    x, state = solver.ask(solver.init())
    state = solver.tell(state, b_rows(x[:6]), x=np.float32(x[:6]))
    assert (len(state.queue.stage), solver.result(state).n_evals) == (10, 6)
    best = np.array([[0.0] * 3, [1.0] * 3])
    assert solver.result(solver.tell(state, b_rows(best), x=best)).fun.min(axis=0).tolist() == [0, 0]


def test_mistakes_leave_the_state_usable():
    solver = solver_for()
    x, first = solver.ask(solver.init())
    state = solver.tell(first, b_rows(x[:3]), x=x[:3])
    for values, points, words in [
        (b_rows(x[2:5]), x[2:5], r"rows \[0\] of x have been told already"),
        (b_rows(x[[4, 4]]), x[[4, 4]], r"rows \[1\]"),
        (b_rows(x[3:5]), x[3:6], "for 3 points"),
        (np.ones((2, 3)), x[3:5], "same numbers"),
        (b_rows(x), None, "x="),
    ]:
        with pytest.raises(ValueError, match=words):
            solver.tell(state, values, x=points)
    state = solver.tell(state, b_rows(x[3:]), x=x[3:])
    assert_identical(state, solver.tell(first, b_rows(x)))
    with pytest.raises(ValueError, match="told already"):
        solver.tell(solver.ask(state)[1], b_rows(x), x=x)
    beyond = np.array([[0.5, 0, 0], [2.01, 0, 0]])
    with pytest.raises(ValueError, match=r"rows \[1\] of x lie outside the bounds.*wider"):
        solver.tell(state, b_rows(beyond), x=beyond)
    assert solver.result(solver.tell(state, b_rows(beyond[:1]), x=beyond[:1])).n_evals == 11
    wider = Solver(Problem(None, LOWER, 3), n_agents=10)
    assert wider.result(wider.tell(state, b_rows(beyond), x=beyond)).n_evals == 12


def test_a_method_that_learns_from_whole_steps_says_so():
    solver = solver_for(MCBO())
    _, state = solver.ask(solver.init(), n=8)
    with pytest.raises(ValueError, match="only 2 more points"):
        solver.ask(state, n=3)
    with pytest.raises(ValueError, match="not pending"):
        solver.tell(state, [[0, 3]], x=[[0, 0, 0]])


def test_no_corner_is_simulated_twice():
    def zdt1(x):
        g = 1 + 9 * x[1:].mean()
        return x[0], g - np.sqrt(x[0] * g)

    kept = minimize(zdt1, [0] * 6, 1, host=True, n_agents=10, n_steps=20, keep=True).evaluated
    assert len(np.unique(kept.x, axis=0)) == 210


def test_no_integer_point_is_asked_for_twice():
    solver, seen = Solver(Problem(None, Integer(0, 19, shape=2)), n_agents=10), []
    state = solver.init()
    for _ in range(20):
        x, state = solver.ask(state)
        state, seen = solver.tell(state, b_rows(x / 5)), [*seen, *map(tuple, x)]
    assert len(set(seen)) == 200


def test_spare_budget_tries_failures_again():
    calls = []

    def fun(x):
        calls.append(0)
        return None if 10 < len(calls) <= 30 else [x[0] + x[1], 5 - x[0] + x[1]]

    result = minimize(fun, Integer(0, 5, shape=2), host=True, n_agents=10)
    assert (len(result.pareto()[1]), result.n_evals, result.status) == (6, 56, Status.EXHAUSTED)
    assert (result.x[:, 1] == 0).all()


@pytest.mark.parametrize("host", [True, False])
def test_the_whole_budget_is_used(host):
    method = mcbo.AutoMCBO(surrogate=False)
    fun = b_host if host else lambda x: [(x**2).sum(), ((x - 1) ** 2).sum()]
    less, more = (
        [minimize(fun, LOWER, UPPER, host=host, method=method, max_evals=n, key=key) for key in range(96)]
        for n in (99, 153)
    )
    assert {(run.n_evals, len(run.x)) for run in less} == {(99, 19)}
    assert {(run.n_evals, len(run.x)) for run in more} == {(153, 100)}
    assert np.mean([igd(run.fun) for run in more]) < np.mean([igd(run.fun) for run in less])
