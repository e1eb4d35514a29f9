"""Real, Integer, Choice and Permutation, from the user's values to flat floats and back."""

import enum
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import assert_identical
from hypothesis import given
from hypothesis import strategies as st

import mcbo_jax as mcbo
from mcbo_jax import MCBO, Choice, Integer, Permutation, Real, minimize
from mcbo_jax.problem.space import make_space

SMALL = {"method": MCBO(), "n_agents": 10, "n_steps": 4}
SPACE = {
    "rate": Real(1e-6, 1, log=True),
    "profile": Real(0, 1, shape=2),
    "layers": Integer(1, 8),
    "width": Integer(1, 1000, log=True),
    "material": Choice(["steel", "oak", None, (1, "a")]),
    "route": Permutation(4),
}


def simulate(x):
    assert (type(x["rate"]), type(x["layers"]), type(x["width"])) == (float, int, int)
    assert x["route"].dtype.kind == "i"
    common = (
        (np.log10(x["rate"]) + 4) ** 2 + (x["material"] != "oak") + np.abs(x["route"] - [2, 0, 3, 1]).sum()
    )
    common += (x["profile"] ** 2).sum() + np.log(x["width"] / 3) ** 2
    return common + x["layers"], common + 8 / x["layers"]


@pytest.mark.long
def test_a_mix_of_all_kinds_is_solved_saved_and_shown(tmp_path):
    path = tmp_path / "run.npz"
    result = minimize(simulate, SPACE, host=True, n_steps=100, checkpoint=path)
    x, _ = result.pareto()
    assert x["layers"].tolist() == list(range(1, 9))
    assert (set(x["material"]), set(x["width"])) == ({"oak"}, {3})
    assert (x["route"] == [2, 0, 3, 1]).all()
    np.testing.assert_allclose(x["rate"], 1e-4, rtol=0.2)
    assert_identical(mcbo.load(path), result)
    assert mcbo.decide.knee(result)[0]["material"] == "oak"
    assert list(pd.DataFrame(result.table()))[:4] == ["rate", "profile_0", "profile_1", "layers"]
    assert " oak" in [text.get_text() for text in mcbo.plot.pareto_set(result).texts]


def test_starting_points_and_ask_and_tell_use_the_users_values(tmp_path):
    start = {
        "rate": 1e-6,
        "profile": [0, 1],
        "layers": 8,
        "width": 1000,
        "material": (1, "a"),
        "route": [3, 2, 1, 0],
    }
    solver = mcbo.Solver(mcbo.Problem(None, SPACE), MCBO(), 10, x0=[start, {**start, "material": None}])
    x, state = solver.ask(solver.init())
    assert (x["material"][0], x["material"][1], x["layers"][0], x["width"][0]) == ((1, "a"), None, 8, 1000)
    assert x["rate"][0] == pytest.approx(1e-6)
    x["material"][:] = "steel"
    result = solver.result(solver.tell(state, np.ones((10, 2)), x=x))
    assert set(result.x["material"]) == {"steel"}
    warm = minimize(simulate, SPACE, host=True, x0=result.x, **{**SMALL, "n_steps": 0})
    np.testing.assert_array_equal(warm.x["route"], result.x["route"])


def test_a_log_scale_is_sampled_evenly_and_the_ends_are_included():
    solver = mcbo.Solver(mcbo.Problem(None, SPACE), MCBO(), 4000)
    x = solver.ask(solver.init())[0]
    assert np.histogram(np.log10(x["rate"]), 6, (-6, 0))[0].min() > 570
    assert np.bincount(x["layers"])[1:].min() > 420
    assert pd.Series(x["material"]).value_counts(dropna=False).min() > 880
    assert np.unique(x["route"], axis=0, return_counts=True)[1].min() > 120
    assert 10 < np.median(x["width"]) < 40


@given(st.integers(0, 9999))
def test_encoding_undoes_decoding(seed):
    layout, lower, upper, _ = make_space(SPACE, None, ())
    points = layout.decode(np.random.default_rng(seed).uniform(lower, upper, (5, layout.size)))
    again = layout.decode(layout.encode("x", points))
    np.testing.assert_allclose(again.pop("rate"), points.pop("rate"))
    assert_identical(again, points)


@pytest.mark.long
def test_a_jax_objective_with_options_that_stack_and_a_gradient():
    space = (
        Choice([[3.0, 1.0], [1.0, 1.0], [2.0, 5.0]]),
        Integer(-3, 3),
        Permutation(3),
        Real(0.01, 100, log=True),
    )

    def fun(x, t):
        option, n, order, rate = x
        assert jnp.issubdtype(n.dtype, jnp.integer)
        rest = (n - 2) ** 2 + jnp.abs(order - jnp.array([1, 2, 0])).sum() + jnp.log(rate / t) ** 2
        return option + rest

    def loss(t):
        result = minimize(fun, space, args=(t,), n_steps=60)
        return result.x[3].mean(), result.x

    slope, (option, n, order, _) = jax.grad(loss, has_aux=True)(2.0)
    assert ((option == 1).all(), (n == 2).all(), (order == np.array([1, 2, 0])).all()) == (True,) * 3
    assert slope == pytest.approx(1, abs=0.02)


class Grade(enum.Enum):
    LOW, HIGH = 1, 2


def test_options_that_are_objects_reach_fun_as_they_are_and_go_on_from_a_file(tmp_path):
    def fun(x):
        return x[0].value + x[1](x[2]), -x[2]

    def solve(n_steps, grades=Grade, **options):
        space = [Choice(grades), Choice([np.sin, np.cos]), Real(0, 1)]
        return minimize(fun, space, host=True, **{**SMALL, "n_steps": n_steps}, **options)

    solve(2, checkpoint=tmp_path / "run.npz")
    assert set(mcbo.load(tmp_path / "run.npz").x[0]) <= {"Grade.LOW", "Grade.HIGH"}
    with pytest.raises(ValueError, match="variables"):
        solve(4, [Grade.HIGH, Grade.LOW], checkpoint=tmp_path / "run.npz")
    assert_identical(solve(4, checkpoint=tmp_path / "run.npz"), solve(4))


@pytest.mark.long
def test_a_knapsack():
    rng = np.random.default_rng(1)
    weights, profits = rng.integers(10, 100, 100), rng.integers(10, 100, (100, 2))

    def fun(x):
        return mcbo.Evaluation(-x @ profits, x @ weights - weights.sum() / 2)

    result = minimize(fun, [0] * 100, 1, integer=range(100), host=True, vectorized=True, max_evals=20_000)
    assert mcbo.metrics.hypervolume(result, [-3000, -3000]) > 1.10e6


def test_no_point_is_paid_for_twice_even_after_a_checkpoint(tmp_path):
    calls, ends = [], np.array([[2, 5, 3], [15, 12, 17]])

    def solve(max_evals, **options):
        fun = lambda x: calls.append(tuple(x)) or ((x - ends) ** 2).sum(axis=1)  # noqa: E731
        return minimize(fun, Integer(0, 19, shape=3), host=True, max_evals=max_evals, **options)

    solve(1200, checkpoint=tmp_path / "run.npz")
    result = solve(3000, checkpoint=tmp_path / "run.npz")
    assert len(set(calls)) == len(calls) == result.n_evals == 3000
    assert result.pareto()[1].min(axis=0).tolist() == [0, 0]
    assert_identical(result.x, solve(3000).x)


@pytest.mark.parametrize(("method", "n_runs"), [(None, None), (MCBO(), 2)], ids=["auto", "published"])
def test_a_space_smaller_than_the_budget(method, n_runs):
    calls = []

    def fun(x):
        calls.append((x["on"], *x["order"]))
        return x["order"] @ [1, 2, 3, 4] + x["on"], x["order"] @ [4, 1, 2, 2]

    space = {"on": Choice([False, True]), "order": Permutation(4)}
    result = minimize(fun, space, host=True, n_agents=20, n_steps=30, method=method, n_runs=n_runs, keep=True)
    assert np.all(result.success)
    assert np.sum(result.n_evals) == len(calls) <= 48 * (n_runs or 1)
    assert np.isfinite(result.evaluated.fun).all(axis=-1).sum() == len(calls)
    x, f = result.pareto()
    np.testing.assert_array_equal(
        f, [fun({"on": on, "order": order}) for on, order in zip(x["on"], x["order"])]
    )
    if method is None:
        assert (result.status, result.n_evals) == (mcbo.Status.EXHAUSTED, 48)
        everything = {
            fun({"on": False, "order": np.array(order)}) for order in itertools.permutations(range(4))
        }
        assert set(map(tuple, f)) == {
            a for a in everything if sum(np.less_equal(b, a).all() for b in everything) == 1
        }


@pytest.mark.parametrize(
    "bounds",
    [
        ([mcbo.Integer(10**9, 10**10)],),
        ([mcbo.Integer(1, 2**40, log=True)],),
        ([mcbo.Integer(10**9, 10**9 + 50)],),
        ([mcbo.Real(1.7e9, 1.7e9 + 60, step=1)],),
        ([1.7e9], [1.7e9 + 60]),
        ([-1e6 - 1], [-1e6]),
    ],
)
def test_a_range_that_32_bits_cannot_resolve_is_refused(bounds):
    def solve():
        return mcbo.minimize(lambda x: (x[0] / 1.0, -x[0] / 1.0), *bounds, method=mcbo.MCBO(), n_steps=0)

    with pytest.raises(ValueError, match="jax_enable_x64"):
        solve()
    with jax.enable_x64(True):
        assert len(solve().pareto()[1]) > 30


def test_wide_ranges_fixed_variables_and_few_whole_numbers_need_no_64_bits():
    space = [mcbo.Integer(1, 10**9, log=True), mcbo.Integer(10**6, 10**6 + 3), mcbo.Real(1.7e9, 1.7e9)]
    result = mcbo.minimize(lambda x: (x[0] + x[1], x[2]), space, method=mcbo.MCBO(), n_steps=0)
    assert set(result.x[1].tolist()) == set(range(10**6, 10**6 + 4))


def test_a_mask_for_integer_is_refused():
    with pytest.raises(ValueError, match=r"integer=\[1, 2\]"):
        mcbo.Problem(None, [0] * 3, 5, integer=[0, 1, 1])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Real(2, 1), "lower bound first"),
        (lambda: Real(0, 1, log=True), "above 0"),
        (lambda: Real([0, 0], 1, shape=3), "shape=3"),
        (lambda: Choice([]), "no options"),
        (lambda: Choice("abc"), "list of options"),
        (lambda: Permutation(0), "n of Permutation"),
        (lambda: mcbo.Problem(None, {"a": Real(0, 1), "b": 3}), r"3 at \['b'\]"),
        (lambda: mcbo.Problem(None, Real(0, 1), 1), "own bounds"),
        (lambda: mcbo.Problem(None, Integer(0.2, 0.8)), "No integer"),
        (lambda: minimize(lambda x: 0.0, Choice(["a", "b"])), "host=True"),
        (lambda: minimize(len, Choice(["a", "b"]), host=True, x0="c"), "no option"),
        (lambda: minimize(len, Choice([1, 2]), host=True, x0=3), "no option"),
        (lambda: minimize(len, Permutation(3), host=True, x0=[0, 0, 1]), "no permutation"),
        (lambda: minimize(float, Real(1, 9, log=True), host=True, x0=0.0), "outside the bounds"),
    ],
)
def test_mistakes_are_named(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make()
