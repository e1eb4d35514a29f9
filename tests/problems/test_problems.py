import jax
import moocore
import numpy as np
import pytest
from pymoo.problems import get_problem
from scipy.optimize import minimize as scipy_minimize

from mcbo_jax import problems

pytestmark = pytest.mark.usefixtures("x64")


def values(problem, x):
    return np.asarray(jax.jit(jax.vmap(problem.fun))(x))


def sample(problem, n=20):
    return np.random.default_rng(0).uniform(problem.lower, problem.upper, (n, problem.n_var))


@pytest.mark.parametrize("n_var", [5, 30])
@pytest.mark.parametrize("i", range(1, 11))
def test_uf_agrees_with_pygmo(i, n_var):
    pygmo = pytest.importorskip("pygmo", reason="It has no wheel for this Python or this system.")
    ours, theirs = problems.get(f"uf{i}", n_var=n_var), pygmo.problem(pygmo.cec2009(i, False, n_var))
    np.testing.assert_array_equal([ours.lower, ours.upper], theirs.get_bounds())
    x = sample(ours)
    np.testing.assert_allclose(values(ours, x), [theirs.fitness(row) for row in x], rtol=1e-10)


@pytest.mark.parametrize(
    ("name", "options"),
    [(f"zdt{i}", {}) for i in (1, 2, 3, 4, 6)]
    + [(f"dtlz{i}", {"n_obj": m, "n_var": 12}) for i in range(1, 8) for m in (3, 5)],
)
def test_zdt_and_dtlz_agree_with_pymoo(name, options):
    ours, theirs = problems.get(name, **options), get_problem(name, **options)
    np.testing.assert_array_equal([ours.lower, ours.upper], theirs.bounds())
    x = sample(ours)
    np.testing.assert_allclose(values(ours, x), theirs.evaluate(x), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", problems.names())
def test_no_point_dominates_the_front(name):
    problem = problems.get(name)
    front = problem.front(200)
    assert front.shape == (21 if name == "uf5" else 200, problem.n_obj)
    others = np.vstack([front, values(problem, sample(problem, 2000))])
    assert not (others[:, None] < front - 1e-9).all(axis=2).any()


@pytest.mark.parametrize("name", ["zdt1", "zdt2", "zdt3", "zdt4", "zdt6"])
def test_zdt_fronts_agree_with_pymoo(name):
    assert moocore.igd(problems.get(name).front(5000), ref=get_problem(name).pareto_front()) < 3e-4


@pytest.mark.parametrize("name", ["p1", "deb2dk", "uf1", "uf4", "uf7"])
def test_pareto_set_maps_onto_the_front(name):
    problem = problems.get(name)
    assert moocore.igd(problem.front(20_000), ref=values(problem, problem.pareto_set(50))) < 3e-4


@pytest.mark.parametrize("p", [1, 2, np.inf])
@pytest.mark.parametrize("name", ["p1", "deb2dk"])
def test_scipy_finds_nothing_better_than_the_exact_solution(name, p):
    problem = problems.get(name)
    fun = jax.jit(problem.fun)
    weights = np.array([[0.1, 0.9], [0.45, 0.55], [0.8, 0.2], [1, 0]])
    for w, exact in zip(weights, problem.solution(weights, p)):

        def value(x, w=w):
            f = np.abs(fun(x))
            return (w * f).max() if p == np.inf else (w @ f**p) ** (1 / p)

        for start in ([0.1, 0.1], [0.5, 0.5], [0.9, 0.2]):
            found = scipy_minimize(value, start, method="Nelder-Mead", bounds=[(0, 1)] * 2, tol=1e-9)
            assert value(exact) <= found.fun + 1e-9


def test_closed_forms():
    np.testing.assert_allclose(problems.get("p1").fun(np.array([0.1, 0.9])), [0.64, 0.64])
    np.testing.assert_allclose(problems.get("deb2dk").fun(np.array([0.5, 1.0])), [40 * 0.5**0.5] * 2)
    r = 7.5 + 2**0.5 / 2
    do2dk = problems.get("do2dk", n_var=2).fun(np.array([1.0, 0.0]))
    np.testing.assert_allclose(do2dk, [r * (1 - np.sin(3 * np.pi / 8)), r])
    np.testing.assert_allclose((problems.get("lame", gamma=3).front(9) ** 3).sum(axis=1), 1)


def test_unknown_names_get_a_suggestion():
    with pytest.raises(ValueError, match="Did you mean 'zdt1'"):
        problems.get("zdt_1")
    with pytest.raises(ValueError, match="Did you mean 'n_var'"):
        problems.get("uf4", nvar=3)
    with pytest.raises(ValueError, match="n_var = 2 is too small"):
        problems.get("uf4", n_var=2)


@pytest.mark.parametrize("name", problems.names())
def test_a_numpy_point_gives_the_same_values(name):
    problem = problems.get(name)
    x = sample(problem, 1)
    np.testing.assert_allclose(problem.fun(x[0]), values(problem, x)[0], rtol=1e-9)
