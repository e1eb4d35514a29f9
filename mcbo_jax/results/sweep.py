"""What a sweep returns."""

import dataclasses
from typing import Self, TypeAlias

import jax
import numpy as np

from mcbo_jax.kernel.answer import Status
from mcbo_jax.kernel.state import FirstCalls
from mcbo_jax.problem.tables.columns import columns_of, merged
from mcbo_jax.results.pytree import STATIC, as_pytree
from mcbo_jax.results.result import Result
from mcbo_jax.xla.tracing import PyTree

Label: TypeAlias = "str | float | tuple[Label, ...] | None"
Axes: TypeAlias = tuple[tuple[str, tuple[Label, ...]], ...]
OF_THE_REQUEST = ("problem", "method", "args", "n_agents")  # the axes that are no option of the method


@dataclasses.dataclass(frozen=True)
class SweepIdentity:
    """What tells a sweep from another, beside its grid."""

    request: int = 0
    args: tuple[int, ...] = ()  # see `run/identity.py`
    # For these three, see `api/sweep_witnesses.py`.
    fun: tuple[int, ...] = dataclasses.field(default=(), compare=False)
    first_calls: tuple[tuple[np.ndarray, FirstCalls], ...] = dataclasses.field(default=(), compare=False)
    samples: tuple[tuple[Result, PyTree] | None, ...] = dataclasses.field(
        default=(), compare=False
    )  # by problem


@as_pytree
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sweep(Result):
    """A `Result` whose leading axes are the grid's, then the runs. It keeps no `state`.

    Attributes:
        grid: the labels along each axis. Plain values are their own labels.
        figures: what `reduce` returned for each run. With it, `x`, `fun` and the like are None.
        n_done: how many runs are finished. Less than all only in a checkpoint; the rest are `RUNNING`.
    """

    figures: PyTree = None
    _axes: Axes = dataclasses.field(default=(), metadata=STATIC)
    n_done: int = dataclasses.field(default=0, metadata=STATIC)
    _identity: SweepIdentity = dataclasses.field(default=SweepIdentity(), metadata=STATIC)

    @property
    def grid(self) -> dict[str, np.ndarray]:
        return {name: _as_array(labels) for name, labels in self._axes}

    def _at(self, place: tuple[int | slice, ...]) -> Self:
        return dataclasses.replace(super()._at(place), _axes=_axes_left(self._axes, place))

    def table(self) -> dict[str, np.ndarray]:
        """One row for each finished run, as columns that `pandas.DataFrame` takes.

        A single run that has its points gives those, as any `Result` does.
        """
        shape = np.shape(self.status)
        if not shape and self.fun is not None:
            return super().table()
        places = np.indices(shape).reshape(len(shape), np.size(self.status))
        columns = {name: values[place] for (name, values), place in zip(self.grid.items(), places)}
        if len(shape) > len(self.grid):
            columns["run"] = places[-1]
        for name in ("success", "n_steps", "n_evals", "n_failed"):
            columns[name] = np.ravel(getattr(self, name))
        status = {"status": np.asarray(self.status)}
        columns = merged(
            {"run": columns.items(), "figure": named_figures(self).items(), "own": status.items()}
        )
        rows = np.ravel(finished_runs(self))
        return {name: column.ravel()[rows] for name, column in columns.items()}

    def __repr__(self) -> str:
        if not isinstance(self.status, np.ndarray | jax.Array) or not self.status.ndim:
            return super().__repr__()
        axes = [f"{size} {name}" for size, name in zip(self.status.shape, [*self.grid, "runs"])]
        kept = "points" if self.figures is None else ", ".join(named_figures(self))
        return f"Sweep({' x '.join(axes)}; keeps {kept})"


def finished_runs(result: Result) -> np.ndarray:
    """A mask in the shape of the status. In the earliest files, only `n_done` tells which they are."""
    if not isinstance(result, Sweep):
        return np.ones(np.shape(result.status), bool)
    has_ended = np.asarray(result.status) != Status.RUNNING
    return has_ended & (np.cumsum(has_ended).reshape(has_ended.shape) <= result.n_done)


def _axes_left(axes: Axes, index: tuple[int | slice, ...]) -> Axes:
    sliced = [(name, labels[i]) for (name, labels), i in zip(axes, index) if isinstance(i, slice)]
    return (*sliced, *axes[len(index) :])


def _as_array(labels: tuple[Label, ...]) -> np.ndarray:
    """NumPy would turn numbers among strings into strings, and tuples into an axis."""
    is_uniform = any(all(isinstance(label, kind) for label in labels) for kind in (str, int | float))
    return np.array(labels) if is_uniform else np.fromiter(labels, object, len(labels))


def named_figures(sweep: Sweep) -> dict[str, np.ndarray]:
    """Each number that `reduce` returns, as an array over the grid and the runs."""
    return columns_of(sweep.figures, "figure", np.ndim(sweep.status))
