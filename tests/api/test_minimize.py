import gc
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LOWER, UPPER, assert_identical, b, compilations, python

from mcbo_jax import MCBO, Problem, Solver, minimize

PROBLEM = Problem(b, LOWER, UPPER)
SMALL = {"method": MCBO(), "n_agents": 10, "n_steps": 6}


def positions(x, f):
    return {"x": x, "best": f.min()}


@pytest.mark.parametrize("method", [None, MCBO()], ids=["auto", "published"])
def test_an_extended_run_equals_a_longer_one(method):
    short = minimize(PROBLEM, method=method, n_steps=13)
    assert_identical(
        minimize(PROBLEM, method=method, n_steps=47, resume=short),
        minimize(PROBLEM, method=method, n_steps=47),
    )
    assert_identical(minimize(PROBLEM, method=method, n_steps=5, resume=short), short)


def test_minimize_is_a_scan_over_step(x64):
    solver = Solver(PROBLEM, MCBO(), 10)
    state = jax.jit(
        lambda key: jax.lax.scan(lambda s, _: (solver.step(s), None), solver.init(key), length=6)[0]
    )(3)
    np.testing.assert_allclose(solver.result(state).x, minimize(PROBLEM, key=3, **SMALL).x, atol=1e-12)


def test_keys():
    expected = minimize(PROBLEM, key=7, **SMALL)
    for key in (np.int64(7), jnp.array(7), jax.random.key(7), jax.random.PRNGKey(7)):
        assert_identical(minimize(PROBLEM, key=key, **SMALL), expected)
    for key in (8, jax.random.key(7, impl="rbg")):
        assert (minimize(PROBLEM, key=key, **SMALL).x != expected.x).all()


def test_run_i_has_the_folded_key(x64):
    runs = minimize(PROBLEM, n_runs=70, record=positions, **SMALL)
    assert runs.history["x"].shape == (70, 7, 10, 3)
    for i in (0, 69):
        alone = minimize(PROBLEM, key=jax.random.fold_in(jax.random.key(0), i), **SMALL)
        np.testing.assert_allclose(runs.run(i).x, alone.x, atol=1e-12)
    traced = jax.jit(lambda: minimize(PROBLEM, n_runs=70, record=positions, **SMALL))()
    chex.assert_trees_all_close((traced.x, traced.history), (runs.x, runs.history), atol=1e-12)
    short = minimize(PROBLEM, n_runs=70, record=positions, **{**SMALL, "n_steps": 2})
    assert_identical(minimize(PROBLEM, resume=short, record=positions, **SMALL), runs)
    with pytest.raises(IndexError):
        runs.run(70)


def test_history():
    options = {**SMALL, "n_steps": 700, "record": positions}
    full, thin = minimize(PROBLEM, **options), minimize(PROBLEM, record_every=9, **options)
    np.testing.assert_array_equal(full.history["x"][-1], full.x)
    np.testing.assert_array_equal(full.history["x"][0], minimize(PROBLEM, **{**SMALL, "n_steps": 0}).x)
    np.testing.assert_array_equal(thin.history_steps, np.arange(0, 701, 9))
    np.testing.assert_array_equal(thin.history["x"], full.history["x"][::9])
    short = minimize(PROBLEM, record_every=9, **{**options, "n_steps": 18})
    assert_identical(minimize(PROBLEM, record_every=9, resume=short, **options), thin)
    with pytest.raises(ValueError, match="the record that the run began with"):
        minimize(PROBLEM, resume=short, **{**options, "record": lambda x, f: f})


def test_budgets():
    def counts(**budget):
        result = minimize(PROBLEM, method=MCBO(), n_agents=10, **budget)
        return result.n_steps, result.n_evals

    assert counts() == (500, 5010)
    assert counts(max_evals=1e4) == (999, 10_000)
    assert counts(max_evals=59, n_steps=9) == (4, 50)
    assert counts(max_evals=1000, n_steps=0) == (0, 10)


def test_starting_points_come_first():
    starts = np.float32([[0.5, 0.5, 0.5], [2, -2, 0]])
    x = minimize(PROBLEM, x0=starts, **{**SMALL, "n_steps": 0}).x
    np.testing.assert_array_equal(x[:2], starts)
    assert len(np.unique(x[2:])) == 24


def test_new_values_do_not_recompile():
    def fun(x, target):
        return jnp.array([jnp.sum(x**2), jnp.sum((x - target) ** 2)])

    minimize(fun, LOWER, UPPER, args=(1.0,), **SMALL)
    with compilations() as seen:
        for i in range(20):
            method = MCBO(sigma=i, alpha=10.0**i)
            result = minimize(
                fun, LOWER, [2 + i] * 3, args=(i / 10,), key=i, method=method, n_agents=10, n_steps=i
            )
    assert not seen
    np.testing.assert_allclose(result.fun[:, 1], ((np.asarray(result.x) - 1.9) ** 2).sum(axis=1), rtol=1e-5)


def test_a_changed_closure_value_is_noticed():
    shift = 0.0

    def fun(x):
        return b(x) + shift

    minimize(fun, LOWER, UPPER, **SMALL)
    shift = 100.0
    assert minimize(fun, LOWER, UPPER, **SMALL).fun.min() >= 100


def test_a_closure_and_its_programs_are_freed():
    def solve():
        data = np.zeros(3, np.float32)

        def fun(x):
            return b(x + data)

        minimize(fun, LOWER, UPPER, **SMALL)
        return weakref.ref(fun)

    client = jax.devices()[0].client
    solve()
    gc.collect()
    before = len(client.live_executables())
    functions = [solve() for _ in range(2)]
    gc.collect()
    gc.collect()
    assert all(function() is None for function in functions)
    assert len(client.live_executables()) <= before


def test_memory_does_not_grow_with_the_steps():
    def bytes_needed(n_steps):
        program = jax.jit(lambda key: minimize(PROBLEM, method=MCBO(), key=key, n_steps=n_steps).fun)
        return program.lower(0).compile().memory_analysis().temp_size_in_bytes

    assert bytes_needed(100) == bytes_needed(10_000)


@pytest.mark.parametrize(
    "options",
    [
        {"n_agents": 10**11},
        {"n_agents": 10**5, "n_runs": 10**7},
        {"n_steps": 10**9, "record": positions},
        {"n_runs": 10**4, "n_steps": 10**5, "record": positions},
    ],
)
def test_what_cannot_fit_is_refused(options):
    with compilations() as seen, pytest.raises(MemoryError, match=r"about [\d,.]+ GiB.*(Lower|Raise)"):
        minimize(PROBLEM, **options)
    assert not seen


def test_progress(capsys):
    minimize(PROBLEM, **SMALL)
    assert capsys.readouterr() == ("", "")
    minimize(PROBLEM, progress=True, **SMALL)
    assert "6/6" in capsys.readouterr().err


def test_runs_under_the_callers_strict_settings():
    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert minimize(PROBLEM, **SMALL).success


def test_importing_changes_nothing(child_env):
    code = """
import sys, jax
before = dict(jax.config.values)
from mcbo_jax import *
assert before == {name: jax.config.values[name] for name in before}
assert "matplotlib.pyplot" not in sys.modules
jax.config.update("jax_num_cpu_devices", 3)  # an error once a backend has started
print(len(jax.devices("cpu")))
"""
    assert python(code, child_env).strip() == "3"


@pytest.mark.versioned
@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_a_raw_key_of_another_generator_gives_a_repeatable_solve(generator):
    with jax.default_prng_impl(generator):
        solves = [
            minimize(b, LOWER, UPPER, method=MCBO(), n_steps=2, key=jax.random.PRNGKey(k)) for k in (0, 0, 1)
        ]
    assert (solves[0].x == solves[1].x).all() and (solves[0].x != solves[2].x).any()
