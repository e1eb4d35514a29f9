"""Problems that were written for other libraries."""

import dataclasses
from typing import Any, TypeAlias

import numpy as np

from mcbo_jax.problem.choice import Choice
from mcbo_jax.problem.evaluation import Evaluation
from mcbo_jax.problem.problem import Problem
from mcbo_jax.problem.variables import Integer, Permutation, Real, Variable
from mcbo_jax.xla.tracing import PyTree

__all__ = ["from_pymoo"]

Pymoo: TypeAlias = Any  # a problem or a variable of pymoo's, which is no dependency
_ORDERED = ("TravelingSalesman", "FlowshopScheduling")  # pymoo's own problems over permutations


def from_pymoo(problem: Pymoo, *, permutation: bool | None = None, **options: PyTree) -> Problem:
    """A pymoo problem, with its constraints, as a host `Problem`.

    A problem with named `vars` gives a dict of variables. Equalities hold within 1e-4, as in pymoo.

    Args:
        problem: An instance of one of pymoo's problem classes.
        permutation: X is an order of 0 to n_var - 1. In pymoo only the operators tell that, so it is assumed
            just for pymoo's own tour and flow shop, and for their subclasses.
        **options: Keywords for `Problem`, such as `names=`, `executor=` or `tolerance=`. `integer=` overrides
            what the problem says.

    Returns:
        The problem, to pass to `minimize`.

    Raises:
        TypeError: If it is no pymoo problem.
        ValueError: If its bounds are those of a permutation, and `permutation` is not given.

    Examples:
        >>> from pymoo.problems import get_problem
        >>> from_pymoo(get_problem("bnh")).n_outputs
        (2, 2, 0)
    """
    if isinstance(problem, type) or not all(hasattr(problem, name) for name in ("evaluate", "n_obj", "xl")):
        raise TypeError(
            f"Expected an instance of a pymoo Problem, got {problem!r:.80}. Try get_problem('zdt1')."
        )
    named = getattr(problem, "vars", None) or {}
    if permutation is None and any(cls.__name__ in _ORDERED for cls in type(problem).__mro__):
        permutation = True
    options = {
        "tolerance": 1e-4,
        "n_outputs": (problem.n_obj, problem.n_ieq_constr, problem.n_eq_constr),
        **options,
    }
    if permutation:
        return Problem(
            _PymooFunction(problem, {}, int),
            Permutation(problem.n_var),
            host=True,
            vectorized=True,
            **options,
        )
    if any(hasattr(variable, "options") for variable in named.values()):
        variables = {name: _variable(variable) for name, variable in named.items()}
        return Problem(
            _PymooFunction(problem, dict.fromkeys(named), None),
            variables,
            host=True,
            vectorized=True,
            **options,
        )
    lower, upper, integer = _named_bounds(named) if named else _bounds(problem)
    if permutation is None and integer and not named and _looks_like_an_order(*_bounds(problem)[:2]):
        raise ValueError(
            "The pymoo problem has n integers from 0 to n - 1, as a permutation does. "
            "Pass permutation=True if they are an order, or permutation=False if they are independent."
        )
    # Only a rounded variable is cast to its type. Otherwise pymoo would see another point than we return.
    whole = np.atleast_1d(options.setdefault("integer", integer)).tolist()
    types = {name: variable.vtype if name in whole else float for name, variable in named.items()}
    all_whole = bool(integer) and not named and len({i % problem.n_var for i in whole}) == problem.n_var
    evaluator = _PymooFunction(problem, types, _vtype(problem) if all_whole else None)
    return Problem(evaluator, lower, upper, host=True, vectorized=True, **options)


def _vtype(problem: Pymoo) -> type | None:
    """Problems that were written for pymoo 0.5 call it `type_var`, which later releases only store."""
    return problem.vtype or getattr(problem, "data", {}).get("type_var")


def _bounds(problem: Pymoo) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    if problem.n_var < 1:
        raise ValueError(f"The pymoo problem has n_var = {problem.n_var}. Give it a number of variables.")
    kind = np.dtype(_vtype(problem) or float).kind
    if kind not in "fiub":
        raise TypeError(
            f"The pymoo problem has vtype {problem.vtype}. Describe its variables with vars=, or as numbers."
        )
    widest = (0, 1) if kind == "b" else (-np.inf, np.inf)
    given = (problem.xl, problem.xu)
    lower, upper = (np.full(problem.n_var, w if b is None else b, float) for b, w in zip(given, widest))
    return lower, upper, () if kind == "f" else tuple(range(problem.n_var))


def _looks_like_an_order(lower: np.ndarray, upper: np.ndarray) -> bool:
    return (
        len(lower) > 2
        and not lower.any()
        and bool(np.isin(upper, [len(lower) - 1, len(lower), np.inf]).all())
    )


def _range(variable: Pymoo) -> tuple[float, float]:
    low, high = (0, 1) if variable.vtype is bool else variable.bounds
    return -np.inf if low is None else low, np.inf if high is None else high


def _named_bounds(named: dict[str, Pymoo]) -> tuple[dict[str, float], dict[str, float], tuple[str, ...]]:
    lower, upper = (dict(zip(named, ends)) for ends in zip(*map(_range, named.values())))
    return lower, upper, tuple(name for name, variable in named.items() if variable.vtype is not float)


def _variable(variable: Pymoo) -> Variable:
    if hasattr(variable, "options") or variable.vtype is bool:
        return Choice(getattr(variable, "options", (False, True)))
    return (Real if variable.vtype is float else Integer)(*_range(variable))


@dataclasses.dataclass(frozen=True)
class _PymooFunction:
    """A class, not a closure, so that a process pool can pickle it."""

    problem: Pymoo
    types: dict[str, type | None]  # of the named variables
    vtype: type | None  # of a plain vector

    def __call__(self, x: PyTree) -> Evaluation:
        if self.types:
            columns = [[self._typed(name, value) for value in x[name]] for name in self.types]
            x = np.array([dict(zip(self.types, row)) for row in zip(*columns)])
        elif self.vtype is not None:
            x = x.astype(self.vtype)
        return Evaluation(*self.problem.evaluate(x, return_values_of=["F", "G", "H"]))

    def _typed(self, name: str, value: PyTree) -> PyTree:
        """As pymoo would pass it: a Python number, or the option itself."""
        if (cast := self.types[name]) is not None:
            return cast(value)
        if isinstance(value, np.ndarray | np.generic):
            options = getattr(self.problem.vars[name], "options", ())
            return next((option for option in options if np.array_equal(option, value)), value.tolist())
        return value
