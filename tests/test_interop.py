import pickle

import numpy as np
import pytest
from helpers import igd
from pymoo.core.problem import ElementwiseProblem
from pymoo.core.variable import Binary, Choice, Integer, Real
from pymoo.problems import get_problem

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
    with pytest.raises(TypeError, match="'c' is a choice"):
        from_pymoo(Mixed(vars={"c": Choice(options=["a", "b"])}, n_obj=2))
    with pytest.raises(TypeError, match="instance of a pymoo Problem"):
        from_pymoo("zdt1")
