"""The user's description of a problem."""

import copy
import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor

import jax
import numpy as np

from mcbo_jax.problem import checks
from mcbo_jax.problem.hints import Bounds
from mcbo_jax.problem.models import as_bounds, leaf_types
from mcbo_jax.problem.space import has_variables, is_scalar, make_space
from mcbo_jax.problem.tables.series import Labels, in_order_of, labels_in
from mcbo_jax.xla.dicts import KeyOrder, key_order
from mcbo_jax.xla.tracing import PyTree

_CHECKED_AT_ONCE = 10**6
_NO_BOUNDS = "Bounds are missing. Pass (fun, lower, upper), or (fun, variables) with Real and its like."


class Problem:
    """Objectives to minimize over a box, or over variables of any kind.

    Args:
        fun: `fun(x, *args)` returns the objectives, or an `Evaluation` if there are constraints. `None`
            describes a problem for `Solver.ask` and `Solver.tell` alone.
        lower: The lower bounds: an array, a list or a pytree, and `fun` receives `x` in the same form. In
            place of both bounds, pass one pytree of `Real`, `Integer`, `Choice` and `Permutation`.
        upper: The upper bounds. A scalar is broadcast against the other bound, or against `x0`.
        maximize: The objectives to maximize, by index or by name.
        integer: The variables that take whole values, by flat index or by dict key.
        host: `fun` is ordinary Python on float64 NumPy arrays. It may return `None` for a failure.
        vectorized: `fun` maps (N, d) to (N, m).
        executor: A `concurrent.futures.Executor` that runs the calls of a host objective.
        names: A name for each objective, for tables and plots.
        tolerance: An equality holds where `|h| <= tolerance`.
        n_outputs: The numbers of objectives, inequalities and equalities. Under a caller's `jit`, a host
            objective is otherwise called once more, at trace time, to find them.
        has_aux: `fun` returns `(values, aux)`, and `result.aux` holds that pytree for each row.
        timeout: Seconds for one call under `executor` or `workers`, from its start. A later call is a
            failure.
        noisy: Two calls at one point differ. A JAX `fun` is then called as `fun(x, key, *args)`.
        smooth: JAX can differentiate `fun`, and the default method may do so.
        allowed: A cheap rule `allowed(x)` for one point, true where `fun` may be called. Other points are
            never evaluated or asked for, and cost no budget.
        chunk_size: `fun` sees at most this many points at a time on each device. By default, a JAX `fun`
            whose temporaries would not fit in memory gets a size that does.

    Raises:
        TypeError: If the bounds are missing, or an argument has the wrong type.
        ValueError: If the bounds are empty or in the wrong order, or two options do not go together.

    Examples:
        >>> problem = Problem(lambda x: (x[0] ** 2, (x[0] - 1) ** 2), [-2], [2], names=["left", "right"])
        >>> problem.names
        ('left', 'right')
    """

    allowed: Callable[[PyTree], object] | None = None
    chunk_size: int | None = None

    def __init__(
        self,
        fun: Callable[..., PyTree] | None,
        lower: Bounds,
        upper: Bounds | None = None,
        *,
        maximize: Iterable[int | str] = (),
        integer: Iterable[int | str] = (),
        host: bool = False,
        vectorized: bool = False,
        executor: Executor | None = None,
        names: Sequence[str] | None = None,
        tolerance: float = 1e-3,
        n_outputs: tuple[int, int, int] | None = None,
        has_aux: bool = False,
        timeout: float | None = None,
        noisy: bool = False,
        smooth: bool = False,
        allowed: Callable[[PyTree], object] | None = None,
        chunk_size: int | None = None,
    ) -> None:
        if fun is not None and not callable(fun):
            raise TypeError(f"fun must be a function, or None for ask and tell, got {fun!r}.")
        if executor is not None and not host:
            raise ValueError("executor runs Python objectives only. Pass host=True as well, or drop it.")
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(f"executor must be a concurrent.futures.Executor, got {executor!r}.")
        if n_outputs is not None and np.shape(n_outputs) != (3,):
            raise ValueError(f"n_outputs is {n_outputs!r}. Pass (objectives, inequalities, equalities).")
        checks.number("tolerance", tolerance)
        _check_timeout(timeout)
        checks.function("allowed", allowed, "one point")
        if smooth and (host or fun is None):
            raise ValueError(
                "smooth=True needs a fun that JAX can trace. Drop it, or write fun in jax.numpy."
            )
        self.fun = fun
        self.lower: PyTree
        self.upper: PyTree
        self._labels = labels_in(upper) | labels_in(lower)
        if has_variables(lower):
            if upper is not None or _listed(integer):
                raise TypeError("Variables hold their own bounds and kinds. Leave upper and integer out.")
            self.lower, self.upper = lower, None
            self._labels = {
                path: v._labels for path, v in jax.tree.leaves_with_path(lower) if getattr(v, "_labels", None)
            }
        elif lower is None or upper is None:
            raise TypeError(_NO_BOUNDS)
        else:
            if self._labels:
                upper = jax.tree.map_with_path(
                    lambda path, leaf: in_order_of(self._labels.get(path), "upper", leaf), upper
                )
            self.lower, self.upper = as_bounds("lower", lower, upper), as_bounds("upper", upper, lower)
        self._order = key_order(upper if is_scalar(self.lower) else lower)
        self._types = leaf_types(upper) | leaf_types(lower)
        self._placed = [leaf for leaf in jax.tree.leaves((lower, upper)) if isinstance(leaf, jax.Array)][:1]
        self.names = None if names is None else tuple(map(str, _listed(names)))
        self.maximize = tuple(self._objective_index(item) for item in _listed(maximize))
        self.integer = _listed(integer)
        self.host = bool(host)
        self.vectorized = bool(vectorized)
        self.executor = executor
        self.tolerance = tolerance
        self.n_outputs = n_outputs and tuple(checks.whole("n_outputs", n, 0) for n in n_outputs)
        self.has_aux = bool(has_aux)
        self.timeout = timeout
        self.noisy = bool(noisy)
        self.smooth = bool(smooth)
        self.allowed = allowed
        self.chunk_size = None if chunk_size is None else checks.whole("chunk_size", chunk_size, 1)
        # With scalars, only x0 can tell the shape. A huge space waits until a solve has checked that it fits.
        if not (is_scalar(self.lower) and is_scalar(self.upper)) and n_variables(self) <= _CHECKED_AT_ONCE:
            make_space(self.lower, self.upper, self.integer)

    def _objective_index(self, item: int | str) -> int:
        if not isinstance(item, str):
            return item
        if self.names is None:
            raise ValueError(f"maximize holds the name {item!r}. Pass names= as well, or use its index.")
        checks.choice("objective in maximize:", item, self.names)
        return self.names.index(item)

    def __repr__(self) -> str:
        bounds = self.lower if self.upper is None else f"lower={self.lower}, upper={self.upper}"
        return f"Problem({getattr(self.fun, '__name__', self.fun)}, {bounds})"


def as_problem(
    fun: Callable[..., PyTree] | Problem,
    lower: PyTree,
    upper: PyTree,
    options: dict[str, PyTree],
    timeout: float | None,
) -> Problem:
    """The problem that a call of `minimize` describes."""
    known = [name for name in inspect.signature(Problem).parameters if name not in ("fun", "lower", "upper")]
    for name in options:
        if name not in known:
            raise TypeError(
                f"minimize got an unknown keyword {name!r}. See help(minimize) and help(Problem)."
            )
    if not isinstance(fun, Problem):
        return Problem(fun, lower, upper, timeout=timeout, **options)
    if lower is not None or upper is not None or options:
        raise TypeError("A Problem holds its own bounds and options. Pass them to Problem, not to minimize.")
    if timeout is not None:
        _check_timeout(timeout)
        fun = copy.copy(fun)
        fun.timeout = timeout
    return fun


def _check_timeout(timeout: float | None) -> None:
    if timeout is not None:
        checks.number("timeout", timeout, strict=True, finite=False)


def _listed(items: PyTree) -> tuple[PyTree, ...]:
    return (items,) if np.isscalar(items) else tuple(items)


def objective_signs(maximize: Iterable[int], names: Sequence[str] | None, m: int) -> np.ndarray:
    """-1 for each objective to maximize and 1 for the others, once their number is known."""
    if names is not None and len(names) != m:
        raise ValueError(f"names has {len(names)} entries for {m} objectives. Name each one.")
    signs = np.ones(m)
    signs[list(checks.indices("maximize", maximize, m, "objectives"))] = -1
    return signs


def objective_labels(names: tuple[str, ...] | None, m: int) -> list[str]:
    """The names of m objectives, which by default are f1, f2 and so on."""
    return list(names or (f"f{k + 1}" for k in range(m)))


def n_variables(problem: Problem) -> int:
    """How many numbers the bounds show a point to have."""
    return max(
        sum(math.prod(getattr(leaf, "shape", (0,))) for leaf in jax.tree.leaves(bound))
        for bound in (problem.lower, problem.upper)
    )


def bound_labels(problem: Problem) -> dict[jax.tree_util.KeyPath, Labels]:
    """The labels of the bounds that were given as Series."""
    return problem._labels


def bound_order(problem: Problem) -> KeyOrder:
    """The order of the keys in the bounds' dicts, as they were given."""
    return problem._order


def bound_types(problem: Problem) -> dict[jax.tree_util.KeyPath, np.dtype]:
    """The types of the bounds' leaves that `fun` must get back."""
    return problem._types


def placed_bounds(problem: Problem) -> list[jax.Array]:
    """A bound as it was given, if that was a JAX array, which may lie on a device of the user's choice."""
    return problem._placed
