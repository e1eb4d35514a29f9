"""What a solve returns."""

import dataclasses
import enum
from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array

from mcbo_jax.engine.columns import columns_of, merged
from mcbo_jax.engine.registry import STATIC, as_pytree
from mcbo_jax.engine.state import State
from mcbo_jax.model.layout import map_points
from mcbo_jax.xla.tracing import PyTree, Table, is_key, is_traced

_MOST_FOR_MOOCORE = 255


class Status(enum.IntEnum):
    """Why a run ended. All are successes but `INFEASIBLE`, `FAILED` and `NEGATIVE`."""

    BUDGET = 0
    CONVERGED = 1
    INFEASIBLE = 2
    FAILED = 3
    NEGATIVE = 4
    STOPPED = 5
    TIME = 6
    EXHAUSTED = 7


_MESSAGES = {
    Status.BUDGET: "The budget is spent.",
    Status.CONVERGED: "The front stopped improving by more than tol.",
    Status.INFEASIBLE: "No feasible point was found; x holds the least-violating points. "
    "Check the constraints, raise the budget, or pass a feasible x0.",
    Status.FAILED: "Every evaluation failed: fun gave NaN, an infinity or None. "
    "Check it at one point inside the bounds, or pass a working x0.",
    Status.NEGATIVE: "MCBO needs positive objectives (g > 0), but met negative values, or maximized positive "
    "ones. Add a constant to them, or use AutoMCBO.",
    Status.STOPPED: "The run was stopped early, by callback or by an exception.",
    Status.TIME: "The time, max_time, is up.",
    Status.EXHAUSTED: "Every point of the space has been evaluated.",
}


class Rows(NamedTuple):
    """Evaluations, one in each row: `x`, `fun`, `violation` and `aux`, as in a `Result`."""

    x: PyTree
    fun: Table
    violation: Table
    aux: PyTree


class Outcome(NamedTuple):
    """The arrays that a program computes from a final state. Positions are still flat."""

    rows: Rows
    weights: Array
    status: Array


def labels(names: tuple[str, ...] | None, m: int) -> list[str]:
    return list(names or (f"f{k + 1}" for k in range(m)))


@as_pytree
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The points that a solve returns. A pytree; with `n_runs`, every array has a leading axis.

    Attributes:
        x: N x d positions, or the pytree of the variables with a leading axis.
        fun: N x m objective values, in the user's units and signs. Infinite where a call failed.
        weights: the weights of each row's sub-problem.
        feasible, violation: whether each row meets the constraints, and its scaled distance from that.
        n_steps, n_evals, n_failed, n_grads: counted from the very start of the run.
        status, success, message: why the run ended; see `Status`.
        history, history_steps: what `record` returned, stacked, and the step of each entry.
        aux: with `has_aux`, what else `fun` returned for each row.
        evaluated: with `keep`, the `x`, `fun`, `violation` and `aux` of every evaluation, in order.
        state: what `resume=` and `Solver` go on from.
        names, maximize: the objectives' names, and the indices of those that are maximized.
    """

    x: PyTree
    fun: Table
    weights: Table
    feasible: Table
    violation: Table
    n_steps: Table
    n_evals: Table
    n_failed: Table
    status: Table
    history: PyTree = None
    history_steps: Table | None = None
    state: State | None = None
    names: tuple[str, ...] | None = dataclasses.field(default=None, metadata=STATIC)
    maximize: tuple[int, ...] = dataclasses.field(default=(), metadata=STATIC)
    _: dataclasses.KW_ONLY
    aux: PyTree = None
    evaluated: Rows | None = None
    n_grads: Table | None = None

    @property
    def success(self) -> Table:
        return (self.status <= Status.CONVERGED.value) | (self.status > Status.NEGATIVE.value)

    @property
    def message(self) -> str:
        if is_traced(self.status):
            return "The status is not known inside a JAX transformation."
        if np.max(self.n_steps) < 0:
            return "Nothing has been evaluated yet."
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        if len(codes) == 1:
            return _MESSAGES[Status(codes[0])]
        return " ".join(f"{n} of {counts.sum()} runs: {_MESSAGES[Status(c)]}" for c, n in zip(codes, counts))

    def pareto(self) -> tuple[PyTree, np.ndarray]:
        """The distinct, finite, feasible, non-dominated `(x, f)` in NumPy, by rising first objective.

        Several runs are pooled. For one of them, use `run(i).pareto()`.
        """
        return self._pareto_rows((self.x, self.fun))

    def table(self) -> dict[str, np.ndarray]:
        """The points of `pareto()` as columns for `pandas.DataFrame`: variables, objectives, and then aux."""
        x, f, aux = self._pareto_rows((self.x, self.fun, self.aux))
        objectives = dict(zip(labels(self.names, f.shape[1]), f.T))
        return merged({"x": columns_of(x, "x"), "f": objectives, "aux": columns_of(aux, "aux")})

    def run(self, *index: int | slice) -> Self:
        """One run of several, by its index along the leading axes."""
        if len(index) > np.ndim(self.status):
            raise IndexError(
                f"Got {len(index)} indices for a result with {np.ndim(self.status)} axes of runs."
            )
        np.empty(np.shape(self.status), "V0")[index]  # JAX would clamp an index that is out of range
        return map_points(lambda leaf: leaf[index], self) if index else self

    def _pareto_rows(self, tree: PyTree) -> PyTree:
        if is_traced(self.fun):
            raise TypeError("pareto() has no fixed size, so call it outside jit and grad, or use x and fun.")
        if self.fun is None:
            raise ValueError(
                "This sweep kept only what reduce returned. Leave reduce out to keep the points."
            )
        lead, size = np.ndim(self.feasible), np.size(self.feasible)

        def pooled(leaf: Table) -> Table:
            return (leaf if is_key(leaf) else np.asarray(leaf)).reshape(size, *leaf.shape[lead:])

        with jax.transfer_guard("allow"):
            f = np.asarray(pooled(self.fun))
            rows = np.flatnonzero(np.ravel(self.feasible) & np.isfinite(f).all(axis=1))
            if len(rows):
                rows = rows[_non_dominated(costs(self, f[rows]))]
                rows = rows[np.argsort(f[rows, 0], kind="stable")]
            return map_points(lambda leaf: pooled(leaf)[rows], tree)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.fun, np.ndarray | jax.Array):
            return f"{type(self).__name__}(fun={self.fun!r})"
        runs = " x ".join(map(str, np.shape(self.status)))
        f = jax.device_get(self.fun)[jax.device_get(self.feasible)]
        counts = f"{max(np.max(self.n_steps), 0):,} steps, {np.sum(self.n_evals):,} evaluations"
        failed = f" ({np.sum(self.n_failed):,} failed)" if np.any(self.n_failed) else ""
        lines = [f"Result({runs + ' runs of ' if runs else ''}{self.fun.shape[-2]} points; {counts}{failed}"]
        for k, (label, column) in enumerate(zip(labels(self.names, f.shape[1]), f.T if len(f) else ())):
            sense = " (maximized)" if k in self.maximize else ""
            lines.append(f"  {label}{sense}: {column.min():.4g} to {column.max():.4g}")
        return "\n".join([*lines, f"  {self.message})"])


def costs(result: Result, f: np.ndarray) -> np.ndarray:
    """Values with the signs under which every objective of the result is minimized."""
    return f.astype(float) * np.where(np.isin(np.arange(f.shape[-1]), result.maximize), -1, 1)


def _non_dominated(f: np.ndarray) -> np.ndarray:
    """The rows that no other dominates, and of equal rows the first."""
    if 1 < f.shape[1] <= _MOST_FOR_MOOCORE:
        import moocore

        return np.flatnonzero(moocore.is_nondominated(f))
    if f.shape[1] == 1:
        return f.argmin(axis=0)
    distinct, rows = np.unique(f, axis=0, return_index=True)
    return np.sort(rows[[(distinct <= row).all(axis=1).sum() == 1 for row in distinct]])
