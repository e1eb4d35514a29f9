import pickle

import numpy as np
import pytest
from helpers import igd
from pymoo.core.problem import ElementwiseProblem
from pymoo.core.variable import Binary, Choice, Integer, Real
from pymoo.problems import get_problem
from pymoo.problems.single.traveling_salesman import create_random_tsp_problem

from mcbo_jax import MCBO, minimize
from mcbo_jax.interop import from_pymoo


def test_a_constrained_problem():
    source = get_problem("bnh")
    x, f = minimize(from_pymoo(source), n_steps=100).pareto()
    values, constraints = source.evaluate(x, return_values_of=["F", "G"])
    np.testing.assert_array_equal(f, values)
    assert constraints.max() <= 0
    assert igd(f, source.pareto_front()) < 0.6
    assert pickle.loads(pickle.dumps(from_pymoo(source).fun))(x).objectives.shape == f.shape


def test_integers_and_equalities():
    class Split(ElementwiseProblem):
        def _evaluate(self, x, out):
            assert x.dtype.kind == "i"
            out["F"], out["H"] = x + 1, x.sum() - 4

    x, _ = minimize(
        from_pymoo(Split(n_var=2, n_obj=2, n_eq_constr=1, xl=0, xu=9, vtype=int)), method=MCBO()
    ).pareto()
    assert len(x) >= 3
    assert (x.sum(axis=1) == 4).all()


def test_named_variables():
    class Mixed(ElementwiseProblem):
        def _evaluate(self, x, out):
            assert (type(x["n"]), type(x["on"])) == (int, bool)
            out["F"] = [x["n"] + x["r"] ** 2 + x["on"], 5 - x["n"]]

    variables = {"r": Real(bounds=(-1, 1)), "n": Integer(bounds=(1, 3)), "on": Binary()}
    x, _ = minimize(from_pymoo(Mixed(vars=variables, n_obj=2)), method=MCBO(), n_steps=20).pareto()
    assert x["n"].tolist() == [1, 2, 3]
    with pytest.raises(TypeError, match="instance of a pymoo Problem"):
        from_pymoo("zdt1")


def test_mixed_variables():
    class Mixed(ElementwiseProblem):
        def _evaluate(self, x, out):
            assert [type(x[name]) for name in ("n", "on", "r")] == [int, bool, float]
            assert any(x["grade"] is option for option in grades)
            out["F"] = [x["n"] + x["r"] ** 2 + x["on"] + (x["how"] != "cast"), 5 - x["n"] + x["grade"]]

    grades = [2, 0.5, 1]
    variables = {"r": Real(bounds=(-1, 1)), "n": Integer(bounds=(1, 3)), "on": Binary()}
    variables |= {"how": Choice(options=["weld", "cast", "bolt"]), "grade": Choice(options=grades)}
    x, f = minimize(
        from_pymoo(Mixed(vars=variables, n_obj=2)), method=MCBO(acceptance="greedy"), n_steps=40, n_runs=3
    ).pareto()
    np.testing.assert_allclose(
        f.T, [x["n"] + x["r"] ** 2 + x["on"] + (x["how"] != "cast"), 5 - x["n"] + x["grade"]]
    )
    # Between the ends, a worse grade stays on the front wherever its r happens to be smaller.
    assert (x["how"][0], x["on"][0], x["n"][0], x["grade"][-1], x["n"][-1]) == ("cast", False, 1, 0.5, 3)


def test_permutations_are_never_taken_as_real():
    tour = create_random_tsp_problem(6)
    result = minimize(from_pymoo(tour), method=MCBO(), n_steps=3)
    assert (np.sort(result.x) == np.arange(6)).all()
    np.testing.assert_allclose(result.fun, tour.evaluate(result.x))
    with pytest.raises(ValueError, match="permutation=True"):
        from_pymoo(ElementwiseProblem(n_var=5, xl=0, xu=4, vtype=int))
    assert from_pymoo(ElementwiseProblem(n_var=5, xl=0, xu=4, vtype=int), permutation=False).integer


def test_integer_overrides_the_problems_type():
    class Whole(ElementwiseProblem):
        def _evaluate(self, x, out):
            out["F"] = [x @ x, (x - 3) @ (x - 3)]

    result = minimize(
        from_pymoo(Whole(n_var=2, n_obj=2, xl=0, xu=9, vtype=int), integer=[0]), method=MCBO(), n_steps=3
    )
    np.testing.assert_allclose(result.fun[:, 0], (result.x**2).sum(axis=1))
