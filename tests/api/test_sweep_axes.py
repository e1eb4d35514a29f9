"""Sweeps over args, sizes, options, methods and problems. The oracle is one call of `minimize` for each point."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import LOWER, UPPER, assert_identical, b, b_host, compilations
from hypothesis import given
from hypothesis import strategies as st

import mcbo_jax as mcbo
from mcbo_jax import MCBO, Problem, Status, minimize, sweep
from mcbo_jax.api import sweep_rounds
from mcbo_jax.api.sweep_cells import _alike
from mcbo_jax.problem.arguments import is_no_int, is_number

SMALL = {"n_agents": 10, "n_steps": 12, "n_runs": 2}
PLAIN = {"method": MCBO(), **SMALL}
PROBLEM = Problem(b, LOWER, UPPER)


def moved(x, t):
    return jnp.array([jnp.sum(x**2), jnp.sum((x - t) ** 2)])


MOVED = Problem(moved, LOWER, UPPER)


def mean(result):
    return {"mean": result.fun.mean()}


def assert_rows_are_true(found, values):
    for x, f, t in zip(found.x, found.fun, values, strict=True):
        np.testing.assert_allclose(f[..., 1], ((x - np.asarray(t)) ** 2).sum(axis=-1), rtol=1e-5, atol=1e-6)


@pytest.mark.versioned
def test_args_share_a_program_and_no_bit_depends_on_the_others():
    values = np.linspace(0.1, 1.5, 70).tolist()
    found = sweep(MOVED, {"sigma": [2, 4], "args": [(t,) for t in values]}, **PLAIN)
    assert found.x.shape == (2, 70, 2, 10, 3) and found.grid["args"].tolist() == values
    assert_rows_are_true(found.run(1), values)
    with compilations() as seen:
        alone = sweep(MOVED, {"args": {"one": (values[41],)}, "sigma": [2]}, **PLAIN)
    np.testing.assert_array_equal(alone.x[0, 0], found.x[0, 41])
    assert not seen and alone.table()["args"].tolist() == ["one", "one"]


def test_args_of_other_shapes_large_ones_and_those_that_python_tests():
    data = np.zeros(2000, np.float32)
    values = [0.5, np.float32([1, 0, 1]), 1.5, np.float32([0, 1, 0])]
    found = sweep(
        Problem(lambda x, t, data: moved(x, t + data.sum()), LOWER, UPPER),
        {"args": [(t, data) for t in values]},
        **PLAIN,
    )
    assert_rows_are_true(found, values)
    assert found.grid["args"].tolist() == [0, 1, 2, 3]

    def branching(x, t, kind):
        return moved(x, t if kind == 0 else 1.0 if t > 0 else -1.0)

    grid = {"args": [(0.5, 0), (0.5, 1), (-0.5, 0), (-0.5, 1)]}
    assert_rows_are_true(sweep(Problem(branching, LOWER, UPPER), grid, **PLAIN), [0.5, 1, -0.5, -1])


LEAVES = st.one_of(st.integers(0, 2), st.sampled_from([0.0, 1.0, "a", "b"]))


@given(st.lists(st.tuples(LEAVES, LEAVES), min_size=1, max_size=12), st.sampled_from([is_number, is_no_int]))
def test_args_are_grouped_if_they_differ_only_in_inputs(values, is_input):
    groups = _alike(values, range(len(values)), is_input)
    group_of = {place: k for k, group in enumerate(groups) for place in group}
    for i, j in np.ndindex(len(values), len(values)):
        pairs = zip(values[i], values[j])
        is_alike = all(type(p) is type(q) and (is_input(p) or p == q) for p, q in pairs)
        assert (group_of[i] == group_of[j]) == is_alike


def test_options_and_sizes_in_any_order(x64):
    grid = {"sigma": [1, 3], "batch_size": [None, 4], "n_agents": [10, 6]}
    found = sweep(PROBLEM, grid, method=MCBO(), n_steps=12, n_runs=2, reduce=mean)
    alone = minimize(PROBLEM, method=MCBO(sigma=3, batch_size=4), n_agents=6, n_steps=12, n_runs=2)
    np.testing.assert_allclose(found.figures["mean"][1, 1, 1], alone.fun.mean(axis=(1, 2)), rtol=1e-9)
    table = pd.DataFrame(found.table())
    assert (table.n_evals == 13 * table.n_agents).all() and table["mean"].nunique() == 16
    assert table.batch_size[:8].tolist() == [None] * 4 + [4] * 4


@pytest.mark.versioned
def test_methods_by_problems_with_histories_of_unlike_cost(tmp_path):
    problems = {"near": PROBLEM, "python": Problem(b_host, LOWER, UPPER, host=True, names=["p", "q"])}
    methods = {"all": MCBO(), "half": MCBO(batch_size=5, batch_moves="batch")}
    records = {"near": lambda x, f: f.mean(), "python": lambda x, f: -f.mean()}
    options = {"n_agents": 10, "max_evals": 60, "n_runs": 2, "reduce": mean, "keep_history": True}
    grid = {"method": methods, "problem": problems}
    found = sweep(None, grid, record=records, checkpoint=tmp_path / "study.npz", **options)
    assert found.history.shape == (2, 2, 2, 11) and found.names is None
    assert (found.history[:, 0] > 0).all() and (found.history[:, 1] < 0).all()
    assert (found.history_evals[0] == np.minimum(np.arange(10, 120, 10), 60)).all()
    assert (found.history_evals[1] == np.arange(10, 65, 5)).all()
    alone = minimize(problems["python"], method=methods["half"], n_agents=10, max_evals=60, n_runs=2)
    np.testing.assert_allclose(found.figures["mean"][1, 1], alone.fun.mean(axis=(1, 2)), rtol=1e-12)
    assert_identical(mcbo.load(tmp_path / "study.npz"), found)

    ax = mcbo.plot.convergence(found.run(slice(None), 0), against="evals")
    assert [line.get_label() for line in ax.lines] == ["all", "half"] and len(ax.collections) == 2
    assert [line.get_xdata()[-1] for line in ax.lines] == [60, 60] and ax.get_xlabel() == "evaluations"
    ax = mcbo.plot.heatmap(found)
    assert [text.get_text() for text in ax.get_yticklabels()] == ["all", "half"]
    plt.close("all")


def test_a_checkpoint_keeps_the_finished_runs_of_every_cell_and_knows_each_problem(tmp_path):
    calls, shift = [], [0.0]

    def fun(x):
        calls.append(x)
        if len(calls) == 3 * 130 + 5:
            raise KeyboardInterrupt
        return b_host(x)

    problems = {
        "python": Problem(fun, LOWER, UPPER, host=True),
        "jax": Problem(lambda x: b(x + shift[0]), LOWER, UPPER),
    }
    grid, path = {"sigma": [1, 2], "problem": problems}, tmp_path / "sweep.npz"
    with pytest.raises(KeyboardInterrupt):
        sweep(None, grid, checkpoint=path, **PLAIN)
    table = mcbo.load(path).table()
    assert (table["sigma"].tolist(), set(table["problem"])) == ([1, 1, 2], {"python"})
    finished = sweep(None, grid, checkpoint=path, **PLAIN)
    assert len(calls) == 4 * 130 + 5
    assert_identical(finished, sweep(None, grid, **PLAIN))
    shift[0] = 0.5
    with pytest.raises(ValueError, match="its code has changed"):
        sweep(None, grid, checkpoint=path, **PLAIN)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"args": {"a": (0.5,), "b": (1.0,)}}, {"args": {"a": (0.5,), "b": (1.1,)}}),
        (
            {"sigma": {"low": 1, "high": 4}, "args": [(1.0,)]},
            {"sigma": {"low": 1, "high": 5}, "args": [(1.0,)]},
        ),
    ],
)
def test_the_same_labels_do_not_make_the_same_sweep(first, second, tmp_path):
    sweep(MOVED, first, checkpoint=tmp_path / "sweep.npz", **PLAIN)
    with pytest.raises(ValueError, match="another sweep"):
        sweep(MOVED, second, checkpoint=tmp_path / "sweep.npz", **PLAIN)


def test_runs_that_fail_are_marked_and_warned_of():
    problem = Problem(lambda x, t: moved(x, 1.0) + jnp.sqrt(t), LOWER, UPPER)
    with pytest.warns(
        UserWarning, match="2 of 4 runs did not succeed, the first with args = -9.0. Every evaluation failed"
    ):
        table = sweep(problem, {"args": [(0.0,), (-9.0,)]}, reduce=mean, **PLAIN).table()
    assert table["status"].tolist() == [Status.BUDGET] * 2 + [Status.FAILED] * 2


def test_history_evals_counts_the_calls_up_to_each_record():
    calls, options = [], {"record": lambda x, f: len(calls), "record_every": 2, "max_evals": 95}
    host = minimize(lambda x: calls.append(x) or b_host(x), LOWER, UPPER, host=True, n_agents=10, **options)
    assert len(host.history) > 3 and host.history_evals.tolist() == host.history.tolist()
    traced = jax.jit(lambda: minimize(PROBLEM, record=lambda x, f: f.min(), record_every=5, **PLAIN))()
    assert traced.history_evals.tolist() == [[10, 60, 110]] * 2


def test_the_table_and_the_hypervolume_of_several_runs():
    result = minimize(PROBLEM, **PLAIN)
    table = result.table()
    assert all((result.fun[run, :, 0] == f1).any() for run, f1 in zip(table["run"], table["f1"]))
    assert len(set(table["run"])) == 2 and "run" not in result.run(0).table()
    again = minimize(PROBLEM, method=MCBO(), n_agents=len(table["run"]), n_steps=0, x0=table, f0=table)
    np.testing.assert_array_equal(again.pareto()[1], result.pareto()[1])
    volumes = [mcbo.metrics.hypervolume(result.run(i).pareto()[1], [9, 9]) for i in range(2)]
    assert mcbo.metrics.hypervolume(result, [9, 9]).tolist() == volumes


@pytest.mark.parametrize("reduce", [None, lambda result: {"low": result.fun.min()}])
def test_one_run_of_a_sweep_however_it_is_picked(reduce):
    found = mcbo.sweep(PROBLEM, {"sigma": [1, 2, 3]}, reduce=reduce, **PLAIN)
    for run in (found.run(2, 1), found.run(2).run(1), found.run((2, 1))):
        assert np.ndim(run.status) == 0 and repr(run)
        if reduce is None:
            assert run.table()["f1"].min() == found.fun[2, 1, :, 0].min()
        else:
            assert run.table()["low"].tolist() == [found.figures["low"][2, 1]]
    across = found.run(slice(None), 1).table()
    assert across["sigma"].tolist() == [1, 2, 3] and "run" not in across


WIDE, UPWARD = Problem(b, [-2] * 4, 2), Problem(b, LOWER, UPPER, maximize=[0])


@pytest.mark.parametrize(
    ("problem", "grid", "options", "words"),
    [
        (None, {"sigma": [1]}, {}, "must be a Problem"),
        (PROBLEM, {"problem": {"a": PROBLEM}}, {}, "Pass None"),
        (None, {"problem": [PROBLEM]}, {}, "dict from a label"),
        (None, {"problem": {"a": PROBLEM, "b": b}}, {}, "must be a Problem"),
        (None, {"problem": {"a": PROBLEM, "b": WIDE}}, {}, "problem = 'b'. Pass reduce="),
        (None, {"problem": {"a": PROBLEM, "b": UPWARD}}, {}, "maximize different"),
        (None, {"problem": {"a": PROBLEM}}, {"reduce": {"b": mean}}, "one for each label"),
        (PROBLEM, {"method": {"a": MCBO()}}, {}, "Leave method= out"),
        (
            PROBLEM,
            {"method": {"a": MCBO(), "b": None}, "noise": ["isotropic"]},
            {"method": None},
            "AutoMCBO: 'noise'",
        ),
        (PROBLEM, {"n_agents": [10, 20]}, {"n_agents": None}, "Pass reduce="),
        (PROBLEM, {"n_agents": [10, 20]}, {"n_agents": None, "reduce": lambda r: r.fun}, "same shapes"),
        (PROBLEM, {"n_agents": [10, 2.5]}, {"n_agents": None}, "n_agents"),
        (PROBLEM, {"batch_size": [5, 50]}, {}, "above n_agents"),
        (PROBLEM, {"noise": ["isotropic", "pink"]}, {}, "Unknown noise"),
        (PROBLEM, {"noise": "isotropic"}, {}, "Pass a list"),
        (PROBLEM, {"noise": [lambda c, z: z, lambda c, z: c]}, {}, "distinct"),
        (PROBLEM, {"repulsion.tau": [1]}, {}, "Unknown grid name"),
        (MOVED, {"args": [0.5, 1.0]}, {}, "must be a tuple"),
        (MOVED, {"args": [(0.5,)]}, {"args": (1.0,)}, "Leave args= out"),
        (MOVED, {"args": [(0.5,), (0.5, 1.0)]}, {}, "positional"),
        (PROBLEM, {"sigma": [1]}, {"keep_history": True}, "Pass record="),
    ],
)
def test_a_grid_that_makes_no_sense_is_refused_before_any_run(problem, grid, options, words, monkeypatch):
    monkeypatch.setattr(sweep_rounds, "run_to_end", lambda *_: pytest.fail("a run was made"))
    with pytest.raises((TypeError, ValueError), match=words):
        sweep(problem, grid, **PLAIN | options)
