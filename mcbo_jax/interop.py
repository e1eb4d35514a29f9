"""Problems that were written for other libraries."""

import dataclasses
from typing import Any

import numpy as np

from mcbo_jax.model.evaluation import Evaluation
from mcbo_jax.model.problem import Problem

__all__ = ["from_pymoo"]


def from_pymoo(problem: Any, **options: Any) -> Problem:
    """A real- or integer-valued pymoo problem, with its constraints, as a host `Problem`.

    A problem with named `vars` gives a dict of variables. Equalities hold within 1e-4, as in pymoo.
    `options` go to `Problem`: `names=`, `executor=`, `tolerance=`, or `integer=` to override the problem's.
    """
    if isinstance(problem, type) or not all(hasattr(problem, name) for name in ("evaluate", "n_obj", "xl")):
        raise TypeError(
            f"Expected an instance of a pymoo Problem, got {problem!r:.80}. Try get_problem('zdt1')."
        )
    lower, upper, integer = (
        _named_bounds(problem.vars) if getattr(problem, "vars", None) else _bounds(problem)
    )
    sizes = (problem.n_obj, problem.n_ieq_constr, problem.n_eq_constr)
    options = {"integer": integer, "tolerance": 1e-4, "n_outputs": sizes, **options}
    names = tuple(lower) if isinstance(lower, dict) else ()
    return Problem(_Evaluator(problem, names, integer), lower, upper, host=True, vectorized=True, **options)


def _bounds(problem: Any) -> tuple[Any, Any, tuple[Any, ...]]:
    if problem.n_var < 1:
        raise ValueError(f"The pymoo problem has n_var = {problem.n_var}. Give it a number of variables.")
    kind = np.dtype(problem.vtype or float).kind
    if kind not in "fiub":
        raise TypeError(
            f"The pymoo problem has vtype {problem.vtype}. Only real and integer variables are taken."
        )
    widest = (0, 1) if kind == "b" else (-np.inf, np.inf)
    given = (problem.xl, problem.xu)
    lower, upper = (np.full(problem.n_var, w if b is None else b, float) for b, w in zip(given, widest))
    return lower, upper, () if kind == "f" else tuple(range(problem.n_var))


def _named_bounds(variables: dict[str, Any]) -> tuple[Any, Any, tuple[Any, ...]]:
    lower, upper = {}, {}
    for name, variable in variables.items():
        if variable.vtype not in (float, int, bool):
            raise TypeError(f"Variable {name!r} is a choice. Make it an Integer that indexes the options.")
        low, high = (0, 1) if variable.vtype is bool else variable.bounds
        lower[name], upper[name] = -np.inf if low is None else low, np.inf if high is None else high
    return lower, upper, tuple(name for name, variable in variables.items() if variable.vtype is not float)


@dataclasses.dataclass(frozen=True)
class _Evaluator:
    """A class, not a closure, so that a process pool can pickle it."""

    problem: Any
    names: tuple[str, ...]
    integer: tuple[Any, ...]

    def __call__(self, x: Any) -> Evaluation:
        if self.names:
            rows, variables = zip(*(x[name] for name in self.names)), self.problem.vars
            x = np.array([{k: variables[k].vtype(v) for k, v in zip(self.names, row)} for row in rows])
        elif self.integer:
            x = x.astype(self.problem.vtype)
        return Evaluation(*self.problem.evaluate(x, return_values_of=["F", "G", "H"]))
