"""Earlier points, kept evaluations, and the ways in which a run ends early."""

import itertools
import multiprocessing
import os
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import (
    LOWER,
    UPPER,
    assert_identical,
    b,
    b_host,
    b_rows,
    clock_that_runs_while,
    hangs_at_the_corner,
    igd,
    under_way,
)

import mcbo_jax as mcbo
from mcbo_jax import MCBO, Evaluation, Problem, Status, minimize
from mcbo_jax.host import pool

SMALL = {"method": MCBO(), "n_agents": 10, "n_steps": 6}


def on_host(fun=b_host, **options):
    return minimize(fun, LOWER, UPPER, host=True, **options)


def counted(fun=b_host):
    def wrapper(x):
        wrapper.calls.append(x.copy())
        return fun(x)

    wrapper.calls = []
    return wrapper


def test_keep_holds_every_evaluation_in_order():
    fun = counted(lambda x: Evaluation(b_host(x) * [1, -1], x[0]))
    kept = on_host(fun, keep=True, maximize=[1], **SMALL).evaluated
    np.testing.assert_array_equal(kept.x, fun.calls)
    np.testing.assert_array_equal(kept.fun, b_rows(kept.x) * [1, -1])
    np.testing.assert_array_equal(kept.violation > 0, kept.x[:, 0] > 0)


def test_keep_in_compiled_pieces_with_tol_and_runs():
    options = {**SMALL, "keep": True, "n_steps": 700, "record": lambda x, f: x}
    result = minimize(b, LOWER, UPPER, **options)
    np.testing.assert_array_equal(result.evaluated.x, result.history.reshape(-1, 3))  # every move is taken
    runs = minimize(b, LOWER, UPPER, tol=1e-3, n_runs=4, **options)
    assert len(set(runs.n_evals)) > 1
    np.testing.assert_array_equal(np.isfinite(runs.evaluated.fun).all(axis=2).sum(axis=1), runs.n_evals)


@pytest.mark.parametrize(
    ("n_earlier", "method"), [(300, mcbo.AutoMCBO(surrogate=False)), (300, MCBO()), (7, MCBO())]
)
def test_earlier_points_are_not_evaluated_again(n_earlier, method):
    rng, fun = np.random.default_rng(0), counted()
    x0 = rng.uniform(-2, 2, (n_earlier, 3))
    x0[-7:] = np.linspace(0, 1, 7)[:, None]
    start = on_host(fun, x0=x0, f0=b_rows(x0), method=method, n_steps=0)
    assert start.n_evals == len(fun.calls) == max(100 - n_earlier, 0)
    assert set(map(tuple, x0[-7:])) <= set(map(tuple, start.x))
    assert not set(map(tuple, x0)) & set(map(tuple, fun.calls))
    assert (
        on_host(x0=x0, f0=b_rows(x0), method=method, max_evals=400).n_evals == 400 - min(n_earlier, 100) % 100
    )


def test_more_starting_points_than_agents_are_all_evaluated():
    x0 = np.concatenate([np.full((15, 3), -2.0), np.linspace(0, 1, 10)[:, None].repeat(3, 1)])
    result = minimize(b, LOWER, UPPER, x0=x0, **{**SMALL, "n_steps": 0})
    assert result.n_evals == 25
    assert result.x.min() == 0


def test_earlier_points_with_constraints_and_without_their_aux():
    def fun(x):
        return Evaluation(b_host(x), x[0] - 1), x.sum()

    x0 = np.random.default_rng(0).uniform(-2, 2, (12, 3))
    result = on_host(fun, has_aux=True, x0=x0, f0=Evaluation(b_rows(x0), x0[:, 0] - 1), **SMALL)
    known = ~np.isnan(result.aux)
    assert known.sum() > 5
    np.testing.assert_array_equal(result.aux[known], result.x.sum(axis=1)[known])
    for f0, words in [(b_rows(x0), "in f0 too"), (b_rows(x0)[:3], "each of the 12 points")]:
        with pytest.raises(ValueError, match=words):
            on_host(fun, has_aux=True, x0=x0, f0=f0, **SMALL)
    with pytest.raises(ValueError, match="Pass x0 as well"):
        on_host(f0=[1, 2])


def test_a_callback_sees_each_step_and_can_end_the_run():
    seen = []
    result = on_host(callback=lambda x, f: seen.append((x, f)) or len(seen) == 4, **SMALL)
    assert (result.n_steps, result.status, result.success) == (4, Status.STOPPED, True)
    assert_identical(seen[-1], (result.x, result.fun))
    compiled = minimize(
        b, LOWER, UPPER, callback=lambda x, f: f.shape == (2, 10, 2), n_runs=2, **{**SMALL, "n_steps": 10**9}
    )
    assert (compiled.status == Status.STOPPED).all()
    with pytest.raises(ValueError, match="callback works between compiled pieces"):
        jax.jit(lambda: minimize(b, LOWER, UPPER, callback=print))()


def test_max_time_ends_a_run_even_within_a_step(monkeypatch):
    clock = [time.monotonic()]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])

    def slow(x):
        clock[0] += 60
        return b_host(x)

    result = on_host(slow, method=MCBO(), n_agents=10, max_time=23 * 60 - 100, keep=True)
    assert (result.status, result.success, result.n_evals, len(result.evaluated.x)) == (
        Status.TIME,
        True,
        23,
        23,
    )
    np.testing.assert_array_equal(result.fun, b_rows(result.x))
    monkeypatch.undo()
    assert minimize(b, LOWER, UPPER, method=MCBO(), n_agents=10, max_time=1e-6).status == Status.TIME


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_error_carries_the_result_so_far(error):
    def fun(x):
        if len(wrapped.calls) == 2550:
            raise error
        return b_host(x)

    wrapped = counted(fun)
    with pytest.raises(error) as caught:
        on_host(wrapped, method=MCBO())
    assert (caught.value.result.n_evals, caught.value.result.success) == (2549, False)
    assert_identical(
        on_host(method=MCBO(), resume=caught.value.result, n_steps=30), on_host(method=MCBO(), n_steps=30)
    )


def test_an_exception_in_a_worker_cancels_the_calls_that_have_not_begun():
    release, begun = threading.Event(), itertools.count(1)

    def fun(x):
        if next(begun) == 2:
            raise ZeroDivisionError
        release.wait(300)

    with ThreadPoolExecutor(2) as threads:
        with pytest.raises(ZeroDivisionError):
            on_host(fun, executor=threads, method=MCBO())
        release.set()
    assert next(begun) <= 4


def test_a_call_that_hangs_is_a_failure(tmp_path):
    def is_last(pool):
        return under_way(pool) == [[2, 2, 2]] and (tmp_path / "hanging").exists() and not later

    options, later = {**SMALL, "x0": [2, 2, 2], "args": (tmp_path,), "timeout": 1}, []

    def fun(x, folder):
        return b_host(x) if later else hangs_at_the_corner(x, folder)

    with ThreadPoolExecutor(4) as threads, clock_that_runs_while(is_last):
        result = on_host(fun, executor=threads, record=lambda x, f: later.append(0) or 0, **options)
        (tmp_path / "go").touch()
    assert (result.n_failed, result.n_evals) == (1, 70)


def test_waiting_for_a_worker_does_not_count_toward_a_timeout():
    def fun(x):
        now[0] += 0.4
        time.sleep(0.06)  # so that the pool looks at the calls that wait
        return b_host(x)

    with ThreadPoolExecutor(1) as threads, clock_that_runs_while(lambda pool: False) as now:
        result = on_host(fun, executor=threads, timeout=1, **{**SMALL, "n_steps": 0})
    assert (result.n_failed, result.n_evals, now[0] > 3) == (0, 10, True)


def test_a_timeout_under_processes_leaves_their_start_up_out(tmp_path):
    def runs(pool):
        return (
            not (tmp_path / "begun").exists() and not any(map(os.path.exists, pool._stamps.values()))
        ) or (under_way(pool) == [[2, 2, 2]] and (tmp_path / "hanging").exists())

    options = {**SMALL, "n_steps": 0, "x0": [2, 2, 2], "args": (tmp_path,), "timeout": 0.5}
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as processes,
        clock_that_runs_while(runs),
    ):
        result = on_host(hangs_at_the_corner, executor=processes, **options)
        (tmp_path / "go").touch()
    assert result.n_failed == 1


def test_when_every_worker_hangs_the_run_says_so(monkeypatch):
    monkeypatch.setattr(pool, "_PATIENCE", 0.2)
    release = threading.Event()
    with ThreadPoolExecutor(1) as threads:
        with pytest.raises(TimeoutError, match="Every worker"):
            on_host(lambda x: release.wait(300), executor=threads, timeout=0.05, **SMALL)
        release.set()
    with pytest.raises(ValueError, match="timeout needs an executor"):
        on_host(timeout=1)


@pytest.mark.parametrize("m", [2, 3])
@pytest.mark.long
def test_the_points_gather_near_a_preference(m):
    corners, wish = np.eye(m, 3), [0.1, 1.2, None][:m]
    fun = lambda x: ((x[:, None] - corners) ** 2).sum(axis=2)  # noqa: E731
    shares = []
    for key in range(3):
        result = on_host(fun, vectorized=True, prefer=dict(zip(["f1", "f2"], wish)), n_steps=150, key=key)
        f, centre = result.pareto()[1], mcbo.decide.closest(result, wish)[1]
        assert len(f) >= 95
        shares.append(np.mean(np.linalg.norm(f - centre, axis=1) / 2 < 0.2))
    assert np.median(shares) >= 0.8
    assert np.abs(centre[:2] - [0.1, 1.2]).max() < 0.06
    with pytest.raises(ValueError, match="prefer moves the weights"):
        minimize(b, LOWER, UPPER, prefer=[1, 1], method=MCBO())


def test_points_that_the_user_has_rounded_and_a_save_at_every_point(tmp_path):
    solver = mcbo.Solver(Problem(None, LOWER, UPPER))

    def through_a_file(state):
        mcbo.save(tmp_path / "now.npz", solver.result(state))
        return mcbo.load(tmp_path / "now.npz").state

    state = solver.init()
    assert "Nothing has been evaluated" in repr(solver.result(state))
    for _ in range(12):
        x, state = solver.ask(through_a_file(state))
        x[:, 0] = np.round(2 * x[:, 0]) / 2
        state = solver.tell(through_a_file(state), b_rows(x), x=x)
    result = solver.result(state)
    np.testing.assert_array_equal(result.fun, b_rows(result.x))
    assert set(result.x[:, 0]) == {0, 0.5, 1}
    assert igd(result.fun) < 0.1


def test_the_hypervolume_of_a_result_is_in_the_users_signs():
    plain = on_host(**SMALL)
    flipped = on_host(lambda x: b_host(x) * [1, -1], maximize=[1], **SMALL)
    assert (
        mcbo.metrics.hypervolume(flipped, [4, -4]) == mcbo.metrics.hypervolume(plain.pareto()[1], [4, 4]) > 0
    )


def test_names_with_dollars_are_shown_as_text():
    result = on_host(names=["cost_$ / unit_$", "US$ # of parts, US$"], **SMALL)
    ax = mcbo.plot.front(result)
    ax.figure.canvas.draw()
    assert ax.get_ylabel() == r"US\$ # of parts, US\$"
    for name in ("$f_1$", r"angle $\alpha$", "mass $m$ (kg)"):
        assert mcbo.plot.front(on_host(names=[name, "b"], **SMALL)).get_xlabel() == name


@pytest.mark.parametrize(
    "name", ["cost_$ per_$", "_low", "$5-$10", "US$/US$", "$/kg-$/m", "_$a$b", "5$ to 10$"]
)
def test_names_and_the_keys_of_records_are_shown_as_typed(name):
    result = on_host(names=[name, "b"], record=lambda x, f: {name: f.min(), "other": f.max()}, **SMALL)
    both, alone = mcbo.plot.convergence(result), mcbo.plot.convergence(result, name)
    both.figure.canvas.draw(), alone.figure.canvas.draw()
    escaped = name.replace("$", r"\$")
    assert {text.get_text() for text in both.get_legend().get_texts()} == {escaped, "other"}
    assert alone.get_ylabel() == mcbo.plot.front(result).get_xlabel() == escaped
    plt.close("all")
