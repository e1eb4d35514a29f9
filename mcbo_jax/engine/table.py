"""What a sweep returns."""

import dataclasses
from typing import Any

import jax
import numpy as np

from mcbo_jax.engine.result import Result, static


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sweep(Result):
    """A `Result` whose leading axes are the grid's, then the runs. It keeps no `state`.

    Attributes:
        grid: the values of each parameter, in the order of the axes.
        figures: what `reduce` returned for each run. With it, `x`, `fun` and the like are None.
        n_done: how many runs are finished, in the order of `table()`. Less than all only in a checkpoint.
    """

    figures: Any = None
    _axes: tuple[tuple[str, tuple[float, ...]], ...] = static(())
    n_done: int = static(0)
    _origin: int = static(0)

    @property
    def grid(self) -> dict[str, np.ndarray]:
        return {name: np.array(values) for name, values in self._axes}

    def run(self, *index: Any) -> Any:
        return dataclasses.replace(super().run(*index), _axes=self._axes[len(index) :])

    def table(self) -> dict[str, np.ndarray]:
        """One row for each finished run, as columns that `pandas.DataFrame` takes."""
        shape = np.shape(self.status)
        *places, run = np.indices(shape).reshape(len(shape), -1)
        columns = {name: values[place] for (name, values), place in zip(self.grid.items(), places)}
        columns["run"] = run
        for name in ("success", "n_steps", "n_evals", "n_failed"):
            columns[name] = np.ravel(getattr(self, name))
        for name, figure in self._named_figures().items():
            columns[f"figure_{name}" if name in columns else name] = figure.ravel()
        return {name: column[: self.n_done] for name, column in columns.items()}

    def _named_figures(self) -> dict[str, np.ndarray]:
        """Each number that `reduce` returns, as an array over the grid and the runs."""
        named = {}
        for path, leaf in jax.tree.leaves_with_path(self.figures):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "figure"
            for index in np.ndindex(leaf.shape[np.ndim(self.status) :]):
                named["_".join([name, *map(str, index)])] = np.asarray(leaf)[(..., *index)]
        return named

    def __repr__(self) -> str:
        if not isinstance(self.status, np.ndarray | jax.Array):
            return super().__repr__()
        axes = [f"{len(values)} {name}" for name, values in self._axes] + [f"{self.status.shape[-1]} runs"]
        kept = "points" if self.figures is None else ", ".join(self._named_figures())
        return f"Sweep({' x '.join(axes)}; keeps {kept})"
