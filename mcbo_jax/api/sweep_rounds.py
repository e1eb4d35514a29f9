"""The runs of a sweep, cell after cell and in rounds."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mcbo_jax.api import sweep_store
from mcbo_jax.api import sweep_witnesses as witnesses
from mcbo_jax.api.solve import run_to_end
from mcbo_jax.api.sweep_cells import Cell, Cells
from mcbo_jax.api.sweep_store import Form, Keeping, check_same_form, check_size, form_of
from mcbo_jax.host import reach
from mcbo_jax.kernel.answer import Status
from mcbo_jax.kernel.state import new_runs
from mcbo_jax.problem.digest import checksum, digest
from mcbo_jax.results.result import Result
from mcbo_jax.results.snapshot import Snapshot
from mcbo_jax.results.sweep import Sweep, SweepIdentity, finished_runs
from mcbo_jax.run import limits
from mcbo_jax.run.budget import last_step
from mcbo_jax.run.chunks import Chunks, for_each_run
from mcbo_jax.run.drive import Work
from mcbo_jax.run.identity import (
    cell_checksum,
    check_same_sweep,
    identity_of,
)
from mcbo_jax.run.job import Mode
from mcbo_jax.xla.tracing import PyTree

_ROUND_SECONDS, _ROUND_BYTES = 1.0, 2**26


class _Open(NamedTuple):
    """The cell whose turn it is."""

    cell: Cell
    chunks: Chunks
    rows: np.ndarray  # its runs that are still to be made, as flat places in the result


class SweepRounds(Work):
    """Making it builds every cell's job, so a grid that makes no sense is refused before any run."""

    unit = "run"

    def __init__(
        self,
        cells: Cells,
        n_runs: int,
        reduces: Sequence[Callable[[Result], PyTree] | None],
        keep_history: bool,
        saved: Result | None,
    ) -> None:
        grid, keeps_points = cells.grid, reduces[0] is None
        self._cells, self._shape = cells, (*grid.shape, n_runs)
        self._axes = tuple((axis.name, axis.labels) for axis in grid.axes)
        self.total = math.prod(self._shape)
        check_size(32, self.total)
        self._waiting, checksums, lengths = [], [], []
        for cell in cells:
            job = cells.job(cell)
            self._waiting.append(cell)
            checksums.append(cell_checksum(job, keeps_points))
            lengths.append(last_step(job))
        self.first_job = cells.job(self._waiting[0])
        is_recorded, every = self.first_job.controls.record is not None, self.first_job.controls.record_every
        n_records = is_recorded * (max(lengths) // every + 1)
        has_noise = len(self._waiting) > 1 and any(problem.noisy for problem in grid.values("problem"))
        self._keeping = [
            Keeping(reduce, keep_history or keeps_points, n_records, has_noise) for reduce in reduces
        ]
        self._shared = self._checked_forms(keeps_points)
        # The labels tell a number's values, unless they are names.
        others = [digest(a.values) for a in grid.axes if a.is_number and a.labels != tuple(a.values)]
        checksums += others + [1] * (keep_history and not keeps_points)
        request = checksums[0] if len(checksums) == 1 else checksum(str(checksums))
        self._identity = SweepIdentity(
            request, (self._args_checksum(),), (self._host_checksum(),), (), (None,) * len(reduces)
        )
        self._whole = None if saved is None else self._checked_earlier(saved)
        self._open: _Open | None = None

    @property
    def done(self) -> int:
        return 0 if self._whole is None else self._whole.n_done

    def is_over(self) -> bool:
        return self.done == self.total

    def piece_seconds(self) -> float:
        return _ROUND_SECONDS

    def advance(self, size: int) -> int:
        while self._open is None or not len(self._open.rows):
            self._open, size = self._opened(self._waiting.pop(0)), 1  # its runs may be far slower
        (cell, chunks, rows), job = self._open, self._cells.job(self._open.cell)
        at_once = chunks.size * chunks.threads
        run_bytes = limits.run_bytes(job.plan, job.method, job.device)[0]
        run_bytes += limits.tree_bytes(job.args) * bool(chunks.batching.arguments)
        size = 1 if job.mode is Mode.HOST else max(1, min(size, _ROUND_BYTES // (at_once * run_bytes)))
        rows, rest = np.split(rows, [size * at_once])
        with self._cells.entered(job.problem):
            part = self._solved(cell, chunks, rows)
        whole = self._whole or sweep_store.blank_sweep(dataclasses.replace(part, **self._shared), self._shape)
        check_same_form(
            form_of(whole, len(self._shape)), form_of(part, 1), self._cells.grid.describe(cell.first)
        )
        self._whole = dataclasses.replace(
            sweep_store.with_runs(whole, part, rows), n_done=self.done + len(rows)
        )
        self._open = _Open(cell, chunks, rest)
        return size

    def result(self, early: Status | None = None) -> Sweep:
        assert self._whole is not None
        args = self._identity.args[0], self._args_checksum()
        fun = tuple(filter(None, (self._identity.fun[0], self._host_checksum())))
        identity = dataclasses.replace(self._identity, args=args, fun=fun)
        return dataclasses.replace(self._whole, _axes=self._axes, _identity=identity)

    def partial_result(self) -> Sweep | None:
        return self.result() if self.done else None

    def _args_checksum(self) -> int:
        grid = self._cells.grid
        return digest(grid.base.args if grid.along("args") is None else grid.values("args"))

    def _host_checksum(self) -> int:
        return reach.survey([each.fun for each in self._cells.grid.values("problem") if each.host]).checksum

    def _checked_forms(self, keeps_points: bool) -> dict[str, PyTree]:
        """Check that all the runs fit into one result, and in memory. Return what it cannot say of them."""
        known: Form = {}
        for cell in self._waiting:
            job, keeping = self._cells.job(cell), self._keeping[cell.problem]
            with self._cells.entered(job.problem):
                form = keeping.foreseen(job)
            check_same_form(known, form, self._cells.grid.describe(cell.first))
            known |= form
            entries = sum(math.prod(shape) for leaves in form.values() for _, shape in leaves)
            points = keeps_points * job.plan.facts.n_agents * 3
            check_size(32 + (entries + points) * job.plan.facts.dtype.itemsize, self.total)
        problems = self._cells.grid.values("problem")
        signs_differ = len({frozenset(problem.maximize) for problem in problems}) > 1
        if signs_differ and keeps_points:
            raise ValueError(
                "The problems maximize different objectives, so no one result fits. Pass reduce=."
            )
        shared: dict[str, PyTree] = {"names": None} if len({each.names for each in problems}) > 1 else {}
        return shared | ({"maximize": ()} if signs_differ else {})

    def _checked_earlier(self, saved: Result) -> Sweep:
        saved = check_same_sweep(saved, self._axes, self._shape, self._identity)
        is_finished, known = finished_runs(saved), saved._identity
        witnesses.check_same_objectives(self._cells, saved, self._host_checksum())
        samples = known.samples or self._identity.samples
        for cell in {cell.problem: cell for cell in reversed(self._waiting)}.values():
            with self._cells.entered((job := self._cells.job(cell)).problem):
                witnesses.check_same_figures(job, self._keeping[cell.problem], samples[cell.problem])
        self._identity = dataclasses.replace(self._identity, first_calls=known.first_calls, samples=samples)
        return dataclasses.replace(
            saved, status=np.where(is_finished, saved.status, np.int32(Status.RUNNING))
        )

    def _opened(self, cell: Cell) -> _Open:
        rows = np.ravel(cell.points[:, None] * self._shape[-1] + np.arange(self._shape[-1]))
        rows = rows if self._whole is None else rows[np.ravel(self._whole.status)[rows] == Status.RUNNING]
        return _Open(cell, self._cells.chunks(cell, len(rows)) if len(rows) else Chunks(), rows)

    def _solved(self, cell: Cell, chunks: Chunks, rows: np.ndarray) -> Sweep:
        points, numbers = np.divmod(rows, self._shape[-1])
        runner = self._cells.runner(cell, chunks, points)
        identity = for_each_run(identity_of(runner.job), len(rows))
        result = run_to_end(runner, Snapshot(new_runs(runner.job.key, numbers), identity))
        keeping, samples = self._keeping[cell.problem], list(self._identity.samples)
        samples[cell.problem] = samples[cell.problem] or witnesses.sample_of(runner.job, keeping, result)
        self._identity = dataclasses.replace(
            witnesses.with_first_calls(self._identity, self._cells, points, result), samples=tuple(samples)
        )
        return keeping.of(runner.job, result, chunks.size)
