"""The cells of a sweep: the sets of its points whose runs differ only in numbers, and so can share a job."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcbo_jax.api.build import build
from mcbo_jax.api.entry import Place, entering
from mcbo_jax.api.grid import Grid, changed
from mcbo_jax.kernel.plan import Varied
from mcbo_jax.methods.base import Method
from mcbo_jax.methods.settings import unchecked_replace
from mcbo_jax.problem.arguments import Arguments, is_number, split_numbers
from mcbo_jax.problem.objective import Objective
from mcbo_jax.problem.problem import Problem
from mcbo_jax.run.chunks import Chunks, chunks_for
from mcbo_jax.run.job import Controls, Job, Mode
from mcbo_jax.run.runner import Runner
from mcbo_jax.xla.tracing import AnyArray, PyTree, flattened, is_key

_LARGE = 1024  # entries, above which an array in `args` is copied for each run only if it varies
_JOBS_KEPT = 16


class Cell(NamedTuple):
    points: np.ndarray  # flat places in the grid, in rising order
    first: tuple[int, ...]  # the place of the first, which the job is built for
    problem: int  # its place along the axis of problems


class Cells:
    """It makes each cell's job when that is needed, since there may be thousands."""

    def __init__(
        self, grid: Grid, controls: Sequence[Controls], place: Place, devices: object, *rest: PyTree
    ) -> None:
        """`controls` has an entry for each problem, and `rest` holds the last arguments of `build`."""
        self.grid, self._controls, self._rest = grid, controls, rest
        self._place, self._devices = place, devices
        self.job_at = functools.lru_cache(_JOBS_KEPT)(self._built)

    def __iter__(self) -> Iterator[Cell]:
        grid, along_args = self.grid, self.grid.along("args")
        points = np.arange(np.prod(grid.shape, dtype=int)).reshape(grid.shape)
        is_shared = [axis.is_number or axis.name == "args" for axis in grid.axes]
        for corner in np.ndindex(*np.where(is_shared, 1, grid.shape).astype(int)):
            block = points[tuple(slice(None) if s else slice(i, i + 1) for s, i in zip(is_shared, corner))]
            if along_args is None:
                yield self._cell(block)
            else:
                yield from self._by_args(block, along_args)

    def job(self, cell: Cell) -> Job:
        return self.job_at(cell.first)

    def entered(self, problem: Problem) -> contextlib.AbstractContextManager[Place]:
        """A host problem among others runs where it would alone."""
        is_apart = problem.host and not leading_problem(self.grid).host
        return entering(problem, self._devices) if is_apart else contextlib.nullcontext(self._place)

    def chunks(self, cell: Cell, n_runs: int) -> Chunks:
        """How so many of the cell's runs are divided. On a CPU, no bit of a run depends on the others."""
        job, along = self.job(cell), self.grid.along("args")
        job = job._replace(controls=job.controls._replace(n_runs=n_runs))
        if along is None:
            return chunks_for(job, fixed_width=True)
        given = self.grid.axes[along].values
        rows = [
            _inputs(job, given[i]) for i in np.unique(np.unravel_index(cell.points, self.grid.shape)[along])
        ]
        is_large = [np.size(leaf) > _LARGE for leaf in rows[0]]
        varied = [
            k for k, leaf in enumerate(rows[0]) if not is_large[k] or any(r[k] is not leaf for r in rows)
        ]
        chunks = chunks_for(job, fixed_width=True, has_large_args=any(is_large))
        return chunks._replace(batching=chunks.batching._replace(arguments=tuple(varied)))

    def runner(self, cell: Cell, chunks: Chunks, points: np.ndarray) -> Runner:
        """For a run at each of these points of the cell."""
        job, n = self.job(cell), len(points)
        places = list(zip(self.grid.axes, np.unravel_index(points, self.grid.shape or 1)))
        numbers = {a.name: a.values[place].astype(job.plan.facts.dtype) for a, place in places if a.is_number}
        # A number on an axis is a given one; see `Method._with_defaults_marked`.
        marks = {f"_adapts_{name}" for name in numbers} & vars(job.setup.method).keys()
        numbers |= dict.fromkeys(marks, np.zeros(n, job.plan.facts.dtype))
        rows = [_inputs(job, a.values[i]) for a, place in places if a.name == "args" for i in place]
        arguments = {k: _stacked([row[k] for row in rows]) for k in chunks.batching.arguments}

        def vary(methods: Method) -> Varied:
            return Varied(changed(methods, numbers, unchecked_replace), arguments)

        job = job._replace(controls=job.controls._replace(n_runs=n, progress=False, save=None))
        return Runner(job, chunks._replace(n_runs=n), vary)

    def _cell(self, points: np.ndarray) -> Cell:
        first = tuple(map(int, np.unravel_index(points.flat[0], self.grid.shape)))
        return Cell(np.ravel(points), first, self._problem_at(first))

    def _problem_at(self, place: tuple[int, ...]) -> int:
        return 0 if (along := self.grid.along("problem")) is None else place[along]

    def _by_args(self, block: np.ndarray, along: int) -> Iterator[Cell]:
        """Only the trace tells which numbers are inputs of a program, so a group may have to split again."""
        given = self.grid.axes[along].values
        groups = _alike(given, range(len(given)), is_number)[::-1]
        while groups:
            cell = self._cell(block.take(group := groups.pop(), along))
            parts = _alike(given, group, _input_rule(self.job(cell))) if group[1:] else [group]
            if len(parts) == 1:
                yield cell
            else:
                groups += parts[::-1]

    def _built(self, place: tuple[int, ...]) -> Job:
        try:
            problem, method, args, n_agents = self.grid.request(place)
            with self.entered(problem) as where:
                controls = self._controls[self._problem_at(place)]
                return build(problem, controls, where, method, n_agents, args, *self._rest)
        except Exception as error:
            if not all(axis.is_number for axis in self.grid.axes):
                error.add_note(f"This was raised for the point of the grid with {self.grid.describe(place)}.")
            raise


def leading_problem(grid: Grid) -> Problem:
    """The one that decides where the sweep runs."""
    return min(grid.values("problem"), key=lambda problem: problem.host)


def _input_rule(job: Job) -> Callable[[object], bool]:
    """Which leaves of `args` can differ between the runs of this job."""
    objective = job.setup.objective
    is_compiled = isinstance(objective, Objective) and job.mode is Mode.ONE_PROGRAM
    return objective.input_rule(job.args) if is_compiled else lambda _: False  # type: ignore[union-attr]


def _inputs(job: Job, args: Arguments) -> list[AnyArray]:
    return split_numbers(args, _input_rule(job))[0]


def _alike(
    given: Sequence[Arguments], places: Iterable[int], is_input: Callable[[object], bool]
) -> list[list[int]]:
    """Groups of places whose `args` have one form, and are the same but for their inputs."""

    def form(leaf: PyTree) -> object:
        if is_input(leaf):
            return np.shape(leaf), jax.dtypes.result_type(leaf), np.isscalar(leaf) and type(leaf)
        return (type(leaf), leaf) if np.isscalar(leaf) else id(leaf)

    groups: dict[Hashable, list[int]] = {}
    for place in places:
        leaves, structure = flattened(given[place])
        groups.setdefault((structure, *map(form, leaves)), []).append(place)
    return list(groups.values())


def _stacked(leaves: list[AnyArray]) -> AnyArray:
    return jnp.stack(leaves) if is_key(leaves[0]) else np.array(leaves, jax.dtypes.result_type(leaves[0]))
