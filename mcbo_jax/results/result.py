"""What a solve returns."""

import dataclasses
import html
import math
import warnings
from collections.abc import Iterable
from typing import ClassVar, Self

import jax
import numpy as np

from mcbo_jax.kernel.answer import Status
from mcbo_jax.kernel.tape import Rows
from mcbo_jax.problem.layout import map_points
from mcbo_jax.problem.problem import objective_labels
from mcbo_jax.problem.tables.columns import labelled, merged, warn_of_clashes
from mcbo_jax.results.fronts import front_rows, on_front, problem_shape, with_paid_rows
from mcbo_jax.results.pytree import STATIC, Remark, as_pytree
from mcbo_jax.results.snapshot import Snapshot, inner_columns
from mcbo_jax.xla.tracing import AnyArray, PyTree, is_traced

_SHOWN_ROWS, _SHOWN_COLUMNS = 8, 12
_NO_BUDGET = "This is the front so far, and the Solver can go on."
_MESSAGES = {
    Status.BUDGET: "The budget is spent.",
    Status.CONVERGED: "The front stopped improving by more than tol.",
    Status.INFEASIBLE: "No feasible point was found; x holds the least-violating points. "
    "Check the constraints, raise the budget, or pass a feasible x0.",
    Status.FAILED: "Every evaluation failed: fun gave NaN, an infinity or None. "
    "Check it at one point inside the bounds, or pass a working x0.",
    Status.NEGATIVE: "The method needs positive costs, but met a negative value, or a positive one to "
    "maximize. Add a constant to the former, subtract one from the latter, or use AutoMCBO.",
    Status.STOPPED: "The run was stopped early, by callback or for want of allowed points.",
    Status.TIME: "The time, max_time, is up.",
    Status.EXHAUSTED: "Every point of the space has been evaluated.",
    Status.RUNNING: "The run has not ended. To go on, repeat the call with its checkpoint, or with resume=.",
    Status.STALE: "The state holds values that fun does not give with these args, so its rows may be untrue. "
    "Call Solver.refresh whenever the problem changes, or start anew from x0=result.x.",
}


@as_pytree
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The points that a solve returns. A pytree; with `n_runs`, every array has a leading axis.

    Attributes:
        x: N x d positions, or the pytree of the variables with a leading axis.
        fun: N x m objective values, in your units and signs. They are infinite where a call failed.
        weights: The weights of each row's sub-problem.
        feasible: Whether each row meets the constraints.
        violation: Each row's scaled distance from meeting them.
        n_steps: The steps since the very start of the run.
        n_evals: Likewise the evaluations.
        n_failed: How many of those failed.
        n_grads: How many Jacobians were computed, with `smooth=True`.
        status: Why the run ended, as a `Status`.
        history: What `record` returned, stacked.
        history_steps: The step of each entry of the history.
        history_evals: The evaluations that had been spent at each entry.
        aux: With `has_aux`, what else `fun` returned for each row.
        evaluated: With `keep`, the `x`, `fun`, `violation` and `aux` of every evaluation, in order.
        noise: With `noisy=True`, the estimated standard deviation of one evaluation of each objective.
        fun_error: With `noisy=True`, the estimated standard error of each value in `fun`. It is infinite
            while no point has been evaluated twice.
        state: What `resume=` and `Solver` go on from.
        names: The objectives' names.
        maximize: The indices of the objectives that are maximized.
    """

    x: PyTree
    fun: AnyArray
    weights: AnyArray
    feasible: AnyArray
    violation: AnyArray
    n_steps: AnyArray
    n_evals: AnyArray
    n_failed: AnyArray
    status: AnyArray
    history: PyTree = None
    history_steps: AnyArray | None = None
    state: Snapshot | None = None
    names: tuple[str, ...] | None = dataclasses.field(default=None, metadata=STATIC)
    maximize: tuple[int, ...] = dataclasses.field(default=(), metadata=STATIC)
    _: dataclasses.KW_ONLY
    aux: PyTree = None
    evaluated: Rows | None = None
    n_grads: AnyArray | None = None
    noise: AnyArray | None = None
    history_evals: AnyArray | None = None
    fun_error: AnyArray | None = None
    _paid: Rows | None = None  # see `host/paid.py`. Its x and aux are lists of their arrays
    _has_runs: bool = dataclasses.field(default=True, metadata=STATIC)  # as the last of the leading axes
    _is_stepwise: Remark[bool] = dataclasses.field(default=Remark(False), metadata=STATIC)  # of a `Solver`
    # Under differentiation, how each row can slide along the front. It is no field, so that a result has one
    # structure everywhere; `decide` falls back on a fit where it is lost.
    _ways: ClassVar[PyTree] = None

    @property
    def success(self) -> AnyArray:
        """Whether the run has ended with feasible points."""
        has_stopped = (self.status > Status.NEGATIVE.value) & (self.status < Status.RUNNING.value)
        return (self.status <= Status.CONVERGED.value) | has_stopped

    @property
    def message(self) -> str:
        """The status in words, with advice if the run did not succeed."""
        if is_traced(self.status):
            return "The status is not known inside a JAX transformation."
        if np.max(self.n_steps) < 0:
            return "Nothing has been evaluated yet."
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        messages = _MESSAGES | {Status.BUDGET: _NO_BUDGET} if self._is_stepwise.value else _MESSAGES
        if len(codes) == 1:
            return messages[Status(codes[0])]
        return " ".join(f"{n} of {counts.sum()} runs: {messages[Status(c)]}" for c, n in zip(codes, counts))

    def pareto(self) -> tuple[PyTree, np.ndarray]:
        """The distinct, finite, feasible and non-dominated points, by rising first objective.

        For up to 3,000 evaluations of a host objective, or through `tell`, these are taken from all the
        evaluations, and so may be more than N. The `n_runs` are pooled; for one of them, use
        `run(i).pareto()`. If the values are noisy, a point is dropped only if another beats it in every
        objective by twice the sum of their `fun_error`.

        Returns:
            `(x, f)` in NumPy.

        Raises:
            TypeError: Inside `jit` or `grad`, where the number of points must be fixed.
            ValueError: If the result holds several problems, as that of a sweep or a `vmap` does.
        """
        whole = with_paid_rows(self)
        if shape := problem_shape(self):
            raise ValueError(
                f"This result holds {' x '.join(map(str, shape))} problems, each with a front of its own. "
                f"Pick one first, as in result.run({', '.join('0' * len(shape))}).pareto()."
            )
        return front_rows(whole, (whole.x, whole.fun))

    def pareto_mask(self) -> AnyArray:
        """Which of the N rows `pareto()` would keep. Unlike that, it works under `jit`, `vmap` and `grad`.

        Returns:
            Booleans in the shape of `feasible`. The `n_runs` are pooled, and each problem is judged alone.
        """
        whole = with_paid_rows(self)
        mask = on_front(whole, problem_shape(self)).reshape(np.shape(whole.feasible))
        return mask[..., : self.fun.shape[-2]]

    def table(self) -> dict[str, np.ndarray]:
        """The points of `pareto()` as columns, which `pandas.DataFrame`, `x0` and `f0` take.

        Returns:
            The variables, the objectives and then the aux, by name. A label that is taken already gets "x_",
            "f_" or "aux_" before it. With leading axes, a column "run" tells whose each point is, by its flat
            index. Each problem of a `vmap` has its own front, and a column "problem" if it has several runs.
        """
        whole, shape = with_paid_rows(self), np.shape(self.status)
        runs = np.indices((math.prod(shape), whole.fun.shape[-2]))[0].reshape(np.shape(whole.feasible))
        x, f, aux, runs = front_rows(whole, (whole.x, whole.fun, whole.aux, runs))
        groups = {
            "x": labelled(x, "x", inner=inner_columns(self.state)),
            "f": list(zip(objective_labels(self.names, f.shape[1]), f.T)),
            "aux": labelled(aux, "aux"),
        }
        warn_of_clashes(groups, has_names=self.names is not None)
        problems = [("problem", runs // shape[-1])] if self._has_runs and len(shape) > 1 else []
        return merged(groups | {"own": [*problems, ("run", runs)] if shape else []})

    def run(self, *index: int | slice | tuple[int | slice, ...]) -> Self:
        """One run of several.

        Args:
            *index: Its place along the leading axes, as separate indices or as one tuple.

        Returns:
            A result without those axes.

        Raises:
            IndexError: If there is no such run.
        """
        place = tuple(each for part in index for each in (part if isinstance(part, tuple) else [part]))
        if len(place) > np.ndim(self.status):
            raise IndexError(
                f"Got {len(place)} indices for a result with {np.ndim(self.status)} axes of runs."
            )
        np.empty(np.shape(self.status), "V0")[place]  # JAX would clamp an index that is out of range
        return self._at(place) if place else self

    def _at(self, place: tuple[int | slice, ...]) -> Self:
        keeps_runs = len(place) < np.ndim(self.status) or isinstance(place[-1], slice)
        part = map_points(lambda leaf: leaf[place], self)
        return dataclasses.replace(part, _has_runs=self._has_runs and keeps_runs)

    def _with_ways(self, ways: PyTree) -> Self:
        object.__setattr__(result := dataclasses.replace(self), "_ways", ways)
        return result

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.fun, np.ndarray | jax.Array):
            return f"{type(self).__name__}(fun={self.fun!r})"
        runs = " x ".join(map(str, np.shape(self.status)))
        f = jax.device_get(self.fun)[jax.device_get(self.feasible)]
        counts = f"{max(np.max(self.n_steps), 0):,} steps, {np.sum(self.n_evals):,} evaluations"
        failed = f" ({np.sum(self.n_failed):,} failed)" if np.any(self.n_failed) else ""
        lines = [f"Result({runs + ' runs of ' if runs else ''}{self.fun.shape[-2]} points; {counts}{failed}"]
        for k, (label, column) in enumerate(
            zip(objective_labels(self.names, f.shape[1]), f.T if len(f) else ())
        ):
            sense = " (maximized)" if k in self.maximize else ""
            lines.append(f"  {label}{sense}: {column.min():.4g} to {column.max():.4g}")
        return "\n".join([*lines, f"  {self.message})"])

    def _repr_html_(self) -> str | None:
        """For a notebook: the summary, and the first rows of the table."""
        if is_traced(self) or not isinstance(self.status, np.ndarray | np.generic | jax.Array):
            return None
        with warnings.catch_warnings(action="ignore"):  # a display is no place for advice on labels
            table = self.table()
        n = len(next(iter(table.values()), ()))
        items, half = list(table.items()), _SHOWN_COLUMNS // 2
        columns = dict(items[:half] + items[-half:])

        def row(tag: str, cells: Iterable[object]) -> str:
            texts = (f"{cell:.4g}" if isinstance(cell, float | np.floating) else str(cell) for cell in cells)
            return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts) + "</tr>"

        first_rows = zip(*(column[:_SHOWN_ROWS] for column in columns.values()))
        body = "".join(row("td", cells) for cells in first_rows)
        size = f"table() has {n:,} rows and {len(table):,} columns."
        return f"<pre>{html.escape(repr(self))}</pre><table>{row('th', columns)}{body}</table><p>{size}</p>"
