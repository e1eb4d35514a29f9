"""What a solve returns."""

import dataclasses
import enum
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from mcbo_jax.core.types import is_traced
from mcbo_jax.engine.state import State, total


class Status(enum.IntEnum):
    """Why a run ended. The first two are successes."""

    BUDGET = 0
    CONVERGED = 1
    INFEASIBLE = 2
    FAILED = 3
    NEGATIVE = 4


_MESSAGES = {
    Status.BUDGET: "The budget is spent.",
    Status.CONVERGED: "The front stopped improving by more than tol.",
    Status.INFEASIBLE: "No feasible point was found; x holds the least-violating points. "
    "Check the constraints, raise the budget, or pass a feasible x0.",
    Status.FAILED: "Every evaluation failed: fun gave NaN, an infinity or None. "
    "Check it at one point inside the bounds, or pass a working x0.",
    Status.NEGATIVE: "MCBO needs positive objectives (g > 0), but met negative values, or maximized positive "
    "ones. Add a constant to them, or use AutoMCBO.",
}


class Outcome(NamedTuple):
    """The arrays that a program computes from a final state. Positions are still flat."""

    x: Any
    fun: Any
    weights: Any
    violation: Any
    status: Any


def static(default: Any) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The points that a solve returns. A pytree; with `n_runs`, every array has a leading axis.

    Attributes:
        x: N x d positions, or the pytree of the bounds with a leading axis.
        fun: N x m objective values, in the user's units and signs. Infinite where a call failed.
        weights: the weights of each row's sub-problem.
        feasible, violation: whether each row meets the constraints, and its scaled distance from that.
        n_steps, n_evals, n_failed: counted from the very start of the run.
        status, success, message: why the run ended; see `Status`.
        history, history_steps: what `record` returned, stacked, and the step of each entry.
        state: what `resume=` and `Solver` go on from.
        names, maximize: the objectives' names, and the indices of those that are maximized.
    """

    x: Any
    fun: Any
    weights: Any
    feasible: Any
    violation: Any
    n_steps: Any
    n_evals: Any
    n_failed: Any
    status: Any
    history: Any = None
    history_steps: Any = None
    state: Any = None
    names: tuple[str, ...] | None = static(None)
    maximize: tuple[int, ...] = static(())

    @property
    def success(self) -> Any:
        return self.status <= Status.CONVERGED.value

    @property
    def message(self) -> str:
        if is_traced(self.status):
            return "The status is not known inside a JAX transformation."
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        if len(codes) == 1:
            return _MESSAGES[Status(codes[0])]
        return " ".join(f"{n} of {counts.sum()} runs: {_MESSAGES[Status(c)]}" for c, n in zip(codes, counts))

    def pareto(self) -> tuple[Any, np.ndarray]:
        """The distinct, finite, feasible, non-dominated `(x, f)` in NumPy, by rising first objective.

        Several runs are pooled. For one of them, use `run(i).pareto()`.
        """
        import moocore

        if is_traced(self.fun):
            raise TypeError("pareto() has no fixed size, so call it outside jit and grad, or use x and fun.")
        if self.fun is None:
            raise ValueError(
                "This sweep kept only what reduce returned. Leave reduce out to keep the points."
            )
        lead, size = np.ndim(self.feasible), np.size(self.feasible)
        f = np.asarray(self.fun).reshape(size, self.fun.shape[-1])
        rows = np.flatnonzero(np.ravel(self.feasible) & np.isfinite(f).all(axis=1))
        if len(rows):
            costs = self._costs(f[rows])
            rows = rows[moocore.is_nondominated(costs) if f.shape[1] > 1 else [costs.argmin()]]
            rows = rows[np.argsort(f[rows, 0], kind="stable")]
        return jax.tree.map(lambda a: np.asarray(a).reshape(size, *a.shape[lead:])[rows], self.x), f[rows]

    def run(self, *index: Any) -> Self:
        """One run of several, by its index along the leading axes."""
        if len(index) > np.ndim(self.status):
            raise IndexError(
                f"Got {len(index)} indices for a result with {np.ndim(self.status)} axes of runs."
            )
        np.empty(np.shape(self.status), "V0")[index]  # JAX would clamp an index that is out of range
        return jax.tree.map(lambda leaf: leaf[index], self) if index else self

    def _costs(self, f: np.ndarray) -> np.ndarray:
        """Values with the signs under which every objective is minimized."""
        return f.astype(float) * np.where(np.isin(np.arange(f.shape[1]), self.maximize), -1, 1)

    def _labels(self) -> list[str]:
        return list(self.names or (f"f{k + 1}" for k in range(self.fun.shape[-1])))

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.fun, np.ndarray | jax.Array):
            return f"{type(self).__name__}(fun={self.fun!r})"
        runs = " x ".join(map(str, np.shape(self.status)))
        f = np.asarray(self.fun)[np.asarray(self.feasible)]
        counts = f"{np.max(self.n_steps):,} steps, {np.sum(self.n_evals):,} evaluations"
        failed = f" ({np.sum(self.n_failed):,} failed)" if np.any(self.n_failed) else ""
        lines = [f"Result({runs + ' runs of ' if runs else ''}{self.fun.shape[-2]} points; {counts}{failed}"]
        for k, (label, column) in enumerate(zip(self._labels(), f.T if len(f) else ())):
            sense = " (maximized)" if k in self.maximize else ""
            lines.append(f"  {label}{sense}: {column.min():.4g} to {column.max():.4g}")
        return "\n".join([*lines, f"  {self.message})"])


def make_result(plan: Any, outcome: Outcome, state: State) -> Result:
    """The user's view. Known counts are NumPy values, and so is everything if Python evaluates the points."""
    if plan.objective is None and not is_traced(outcome, state):
        outcome, state = jax.tree.map(np.array, (outcome, state))
    x, fun, weights, violation, status = outcome
    n_steps = state.step
    if not is_traced(outcome, state):
        status, n_steps = np.asarray(status)[()], np.asarray(n_steps)[()]
        # On a known array, each JAX operation would be compiled by itself.
        x, feasible = plan.layout.decode(np.asarray(x)), np.asarray(violation) == 0
        if plan.objective is not None:
            x, fun, weights, violation, feasible = jax.device_put(
                (x, *map(np.asarray, outcome[1:4]), feasible)
            )
    else:
        x, feasible = plan.layout.decode(x), violation == 0
    maximize = tuple(int(k) for k in np.flatnonzero(plan.signs(fun.shape[-1]) < 0)) if fun.shape[-1] else ()
    counts = n_steps, total(state.evals), total(state.failed)
    return Result(
        x, fun, weights, feasible, violation, *counts, status, None, None, state, plan.names, maximize
    )
