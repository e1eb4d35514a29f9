"""Inputs that have broken other optimizers."""

import collections
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import (
    FRONT,
    LOWER,
    UPPER,
    assert_identical,
    b,
    b_host,
    b_rows,
    compilations,
    has_nan,
    igd,
    solved,
)
from hypothesis import given
from hypothesis import strategies as st

import mcbo_jax as mcbo
from mcbo_jax import MCBO, Evaluation, minimize

METHODS = pytest.mark.parametrize("method", [None, MCBO()], ids=["auto", "published"])


def altered(x, scale=1.0, shift=0.0, edge=9.0, bad=0.0):
    return jnp.where(x[0] > edge, bad, b(x) * scale + shift)


def solve_altered(scale=(1, 1), shift=0, edge=9, bad=0, **options):
    args = tuple(np.asarray(value, np.float32) for value in (scale, shift, edge, bad))
    return minimize(altered, LOWER, UPPER, args=args, **options)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_region_that_fails(bad):
    result = solve_altered(edge=1.2, bad=bad)
    assert solved(result.fun)
    assert result.n_failed > 0
    assert not has_nan(result)
    published = solve_altered(edge=1.2, bad=bad, method=MCBO())
    assert published.success
    assert igd(published.pareto()[1]) < 0.15
    assert not has_nan(published)


@pytest.mark.parametrize("bad", [None, np.nan, [1.0, np.inf], [None, 1.0]])
def test_host_failures_are_counted(bad):
    failures = []

    def fun(x):
        return (failures.append(x) or bad) if x[0] > 1.2 else b_host(x)

    result = minimize(fun, LOWER, UPPER, host=True, n_steps=60)
    assert solved(result.fun)
    assert result.n_failed == len(failures) > 0
    assert not has_nan(result)


@METHODS
def test_everything_fails(method):
    on_host = minimize(lambda x: None, LOWER, UPPER, host=True, n_steps=3, method=method)
    for result in (solve_altered(edge=-9, bad=np.nan, method=method), on_host):
        assert not result.success
        assert [len(part) for part in result.pareto()] == [0, 0]
        assert "Every evaluation failed" in repr(result)
        assert result.n_failed == result.n_evals
        assert not has_nan(result)


@METHODS
def test_a_first_sample_that_fails_is_drawn_again(method):
    calls = []
    late = minimize(
        lambda x: calls.append(0) or (b_host(x) + 7 if len(calls) > 250 else None),
        *(LOWER, UPPER),
        host=True,
        method=method,
        n_steps=200,
    )
    assert (late.n_failed, late.n_evals) == (250, len(calls))
    assert igd(late.fun - 7) < (0.03 if method is None else 0.5)
    rare = solve_altered(edge=-1.999, bad=np.nan, method=method)
    assert rare.success
    assert not solve_altered(edge=-1.999, bad=np.nan, method=method, n_steps=0).success


@pytest.mark.long
def test_scales_and_shifts():
    assert solved(solve_altered(scale=(1e-6, 1e6)).fun / np.array([1e-6, 1e6]))
    assert solved(solve_altered(shift=-100).fun + 100)
    assert solved(minimize(lambda x: b_rows(x) + 1e9, LOWER, UPPER, host=True, vectorized=True).fun - 1e9)
    published = solve_altered(shift=-100, method=MCBO())
    assert (
        published.success
        and np.abs(np.quantile(published.x.mean(axis=1), [0.1, 0.9]) - [0.25, 0.75]).max() < 0.08
    )


def test_maximize_and_names():
    problem = mcbo.Problem(
        lambda x: b(x) * jnp.array([1, -1]), LOWER, UPPER, maximize=["gain"], names=["cost", "gain"]
    )
    result = minimize(problem)
    assert solved(result.pareto()[1] * [1, -1])
    assert "gain (maximized): -" in repr(result)


@METHODS
def test_a_fixed_variable(method):
    result = minimize(b, [-2, 0.25, -2], [2, 0.25, 2], method=method)
    assert (result.x[:, 1] == 0.25).all()
    assert igd(result.fun, FRONT * 2 / 3 + [0.25**2, 0.75**2]) < (0.03 if method is None else 0.1)


def test_infinite_bounds():
    assert solved(minimize(b, -np.inf, np.inf, x0=[3, 3, 3]).fun)
    assert solved(minimize(lambda x: b(x - 500), [0] * 3, np.inf, x0=[3, 3, 3]).fun)
    with pytest.raises(ValueError, match=r"upper\[0\] is infinite.*x0"):
        minimize(b, LOWER, np.inf)


@pytest.mark.parametrize(
    ("lower", "upper", "options", "words"),
    [
        (LOWER, UPPER, {"x0": [0, 5, 0]}, r"x0\[1\] = 5.0"),
        ([0, 0, 5], [1, 1, 1], {}, r"lower\[2\] = 5.0 is above upper\[2\]"),
        (LOWER, [2, np.nan, 2], {}, r"upper\[1\] is nan"),
        (LOWER, [2, 2], {}, r"lower has shape \(3,\) but upper has shape \(2,\)"),
        (0, 1, {}, "number of variables"),
        ([], [], {}, "empty"),
        (LOWER, None, {}, "Bounds are missing"),
        (LOWER, ["a", "b", "c"], {}, "upper must hold numbers"),
        ([0.2] * 3, [0.8] * 3, {"integer": [1]}, "No integer"),
        (LOWER, UPPER, {"integer": [3]}, "integer holds index 3"),
        (LOWER, UPPER, {"maximize": [2]}, "maximize holds index 2"),
        (LOWER, UPPER, {"names": ["a"]}, "names has 1"),
        (LOWER, UPPER, {"x0": np.zeros((5, 3)), "n_agents": 4, "max_evals": 4}, "first sample of 5"),
        (LOWER, UPPER, {"x0": [0, 0]}, "x0 has shape"),
        (LOWER, UPPER, {"n_agents": 0}, "n_agents = 0"),
        (LOWER, UPPER, {"n_steps": -1}, "n_steps = -1"),
        (LOWER, UPPER, {"n_steps": 2.5}, "n_steps must be a whole"),
        (LOWER, UPPER, {"max_evals": 99, "n_agents": 100}, "max_evals = 99"),
        (LOWER, UPPER, {"n_runs": 0}, "n_runs = 0"),
        (LOWER, UPPER, {"tol": -1}, "tol = -1"),
        (LOWER, UPPER, {"key": "a"}, "key must be"),
        (LOWER, UPPER, {"args": 3.0}, "args must be a tuple"),
        (LOWER, UPPER, {"method": "MCBO"}, "method must be"),
        (LOWER, UPPER, {"method": MCBO}, "method must be"),
        (LOWER, UPPER, {"method": MCBO(batch_size=101)}, "batch_size = 101"),
        (LOWER, UPPER, {"weights": np.ones((4, 3))}, "3 columns for 2"),
        (LOWER, UPPER, {"weights": [[1, -1]]}, r"weights\[0\]"),
        (LOWER, UPPER, {"weights": np.ones((4, 2)), "n_agents": 5}, "4 rows"),
        (LOWER, UPPER, {"gradient": "implict"}, "Did you mean 'implicit'"),
        (LOWER, UPPER, {"devices": []}, "devices is empty"),
        (LOWER, UPPER, {"devices": 2}, "JAX devices"),
        (LOWER, UPPER, {"resume": "run.npz"}, r"load\(path\)"),
        (LOWER, UPPER, {"seed": 1}, "unknown keyword 'seed'"),
    ],
)
def test_bad_arguments_are_named_before_anything_is_compiled(lower, upper, options, words):
    with compilations() as seen, pytest.raises((ValueError, TypeError), match=words):
        minimize(b, lower, upper, **options)
    assert not seen


@pytest.mark.parametrize("form", [list, tuple, np.array, jnp.array, pd.Series])
def test_bounds_in_any_form(form):
    found = minimize(b, form([-2] * 3), form([2] * 3), n_steps=20)
    assert_identical(found, minimize(b, LOWER, UPPER, n_steps=20))


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("n", [100, 2])
def test_a_transposed_output(host, n):
    with pytest.raises(ValueError, match=r"\(2, \d+\).*\(\d+, 2\)"):
        minimize(
            lambda x: x[:, :2].T, LOWER, UPPER, vectorized=True, host=host, n_agents=n + (host and n == 2)
        )


def test_outputs_in_any_form():
    expected = minimize(b, LOWER, UPPER, method=MCBO(), n_steps=20)
    for form in (list, tuple, Evaluation):
        assert_identical(
            minimize(lambda x, form=form: form(b(x)), LOWER, UPPER, method=MCBO(), n_steps=20), expected
        )


@pytest.mark.parametrize("fun", [b_host, lambda x: [math.sin(x[0]), 1], lambda x: x if x[0] > 0 else -x])
def test_numpy_code_needs_host(fun):
    with pytest.raises(TypeError, match="host=True"):
        minimize(fun, LOWER, UPPER)


@METHODS
def test_nothing_is_feasible(method):
    result = minimize(lambda x: Evaluation(b(x), inequality=1 + x[0] ** 2), LOWER, UPPER, method=method)
    assert not result.success
    assert not result.feasible.any()
    assert np.abs(result.x[:, 0]).max() < 0.05
    assert "least-violating" in result.message


def test_an_equality():
    x, f = minimize(lambda x: Evaluation(b(x), equality=x[0] - x[2] - 0.5), LOWER, UPPER).pareto()
    assert np.abs(x[:, 0] - x[:, 2] - 0.5).max() <= 1.001e-3
    assert solved(f - 0.125)


@pytest.mark.long
def test_constraints_of_any_scale():
    def fun(x, scale):
        return Evaluation(b_rows(x), inequality=np.stack([x[:, 0] - 0.3, 1.5 - x[:, 1]], axis=1) * scale)

    scales = np.ones(2), np.array([2.0**40, 2.0**-40])
    plain, scaled = (minimize(fun, LOWER, UPPER, host=True, vectorized=True, args=(s,)) for s in scales)
    s = np.linspace(0, 1, 1000)
    exact = b_rows(np.stack([np.minimum(s, 0.3), np.full(1000, 1.5), s], axis=1))
    assert all(result.feasible.all() and solved(result.fun, exact) for result in (plain, scaled))


def test_a_violation_of_zero_or_one_is_repeatable():
    def fun(x):
        return Evaluation(b(x), inequality=1.0 * (x[1] > 0.5))

    first, second = (minimize(fun, LOWER, UPPER, key=3) for _ in range(2))
    assert_identical(first, second)
    assert first.x[:, 1].max() <= 0.5


def test_pytrees_and_integers():
    Gear = collections.namedtuple("Gear", "teeth width")

    def fun(x):
        size = x["gear"].teeth / 10 + x["gear"].width.sum() ** 2
        return size + (x["turns"] - 2.3) ** 2, 1 / x["gear"].teeth

    lower, upper = {"gear": Gear(1, np.zeros((2, 2))), "turns": -5}, {"gear": Gear(6, 1), "turns": 5}
    result = minimize(fun, lower, upper, integer=[0, "turns"])
    x, f = result.pareto()
    assert result.x["gear"].width.shape == (100, 2, 2)
    assert x["gear"].teeth.tolist() == [1, 2, 3, 4, 5, 6]
    assert (x["turns"] == 2).all()
    np.testing.assert_allclose(f[:, 0], np.arange(1, 7) / 10 + 0.09, atol=1e-4)


@pytest.mark.parametrize("enabled", [False, True])
def test_every_pairing_of_precisions(enabled):
    with jax.enable_x64(enabled):
        for output in (np.float32, np.float64 if enabled else np.int32):

            def fun(x, output=output):
                return b(x).astype(output)

            for bounds in (np.float32, np.float64):
                result = minimize(fun, bounds(LOWER), bounds(UPPER), method=MCBO(), n_steps=5)
                assert result.x.dtype == result.fun.dtype == (np.float64 if enabled else np.float32)
        result = minimize(lambda x: np.float32(b_host(x)), np.float32(LOWER), UPPER, host=True, n_steps=5)
        assert result.x.dtype == result.fun.dtype == np.float64


@pytest.mark.parametrize("method", [mcbo.AutoMCBO(surrogate=False), MCBO()], ids=["auto", "mcbo"])
@given(
    lower=st.lists(st.floats(-1e6, 1e6, allow_subnormal=False), min_size=3, max_size=3),
    width=st.lists(st.sampled_from([0, 1e-9, 1, 1e5]), min_size=3, max_size=3),
    max_evals=st.integers(100, 1500),
    failing=st.floats(0, 1),
    key=st.integers(0, 2**40),
)
def test_what_always_holds(method, lower, width, max_evals, failing, key):
    lower, upper, asked = np.array(lower), np.add(lower, width), []

    def values(x):
        return np.where(np.sin(1e3 * x[:, :1]) ** 2 < failing**3, np.nan, b_rows(x))

    def fun(x):
        asked.append(x)
        return values(x)

    result = minimize(
        fun, lower, upper, host=True, vectorized=True, max_evals=max_evals, key=key, method=method
    )
    points, (x, f) = np.concatenate(asked), result.pareto()
    assert result.n_evals == len(points) <= max_evals
    if result.n_evals <= max_evals - 100:  # a box this narrow holds few floats, and none is evaluated twice
        assert max(width) <= 1e-9 and len(np.unique(points, axis=0)) == len(points)
    assert result.n_failed == np.isnan(values(points)[:, 0]).sum()
    assert ((points >= lower) & (points <= upper)).all()
    assert not has_nan(result)
    assert result.success == (len(f) > 0) == (result.n_failed < result.n_evals)
    if len(f):
        np.testing.assert_array_equal(f, values(x))
        assert (f[:, None] <= f).all(axis=2).sum() == len(f)


def test_an_x0_with_no_rows_is_pointed_out():
    with pytest.warns(UserWarning, match="x0 has no rows"):
        assert solved(minimize(b, LOWER, UPPER, x0=np.zeros((0, 3))).fun)
