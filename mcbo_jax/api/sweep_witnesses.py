"""What a sweep keeps in order to tell, when it goes on from a checkpoint, that its functions are the same.

Checksums of code change with its comments, or with an upgrade. So it keeps inputs, and what they gave.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from mcbo_jax.api.sweep_cells import Cells
from mcbo_jax.api.sweep_store import Keeping
from mcbo_jax.host import edits
from mcbo_jax.kernel.state import FirstCalls, new_runs
from mcbo_jax.problem import batches
from mcbo_jax.results.result import Result
from mcbo_jax.results.sweep import Sweep, SweepIdentity, finished_runs
from mcbo_jax.run.identity import check_same_function, first_calls_of
from mcbo_jax.run.job import Job
from mcbo_jax.run.runner import recorded
from mcbo_jax.xla.compiler import precision
from mcbo_jax.xla.tracing import PyTree, is_key

_WAY_OUT = "Undo that change, or pass another checkpoint path."


def with_first_calls(
    identity: SweepIdentity, cells: Cells, points: np.ndarray, runs: Result
) -> SweepIdentity:
    """The identity, with the first calls of one of these runs for each problem and `args` that had none."""
    known = np.concatenate([points[:0], *(places for places, _ in identity.first_calls)])
    functions, rows = np.unique(_functions_at(cells, points), return_index=True)
    rows, first = rows[~np.isin(functions, _functions_at(cells, known))], first_calls_of(runs)
    if first is None or not len(rows):
        return identity
    new = (
        points[rows],
        batches.take(jax.device_get(first._replace(values=first.values._replace(aux=None))), rows),
    )
    return dataclasses.replace(identity, first_calls=(*identity.first_calls, new))


def check_same_objectives(cells: Cells, saved: Sweep, host_checksum: int) -> None:
    """Evaluate stored points again, for each problem and `args` that has a finished run."""
    identity, is_finished = saved._identity, finished_runs(saved)[..., 0].ravel()
    firsts: dict[int, FirstCalls] = {
        int(point): batches.take(first, row)
        for places, first in identity.first_calls
        for row, point in enumerate(places)
    }
    points = np.array([*firsts, *np.flatnonzero(is_finished)], int)
    for point in points[np.unique(_functions_at(cells, points), return_index=True)[1]]:
        place = tuple(map(int, np.unravel_index(point, cells.grid.shape)))
        job, first = cells.job_at(place), firsts.get(point)
        run, way_out = (
            saved.run(*place, 0),
            f"That is with {cells.grid.describe(place)}. " * bool(place) + _WAY_OUT,
        )
        if not job.problem.host:
            check_same_function(job, first, run, new_runs(job.key, np.arange(1)).key[0], way_out)
        elif host_checksum not in identity.fun:
            with cells.entered(job.problem):
                edits.check_unedited(job, first, run, way_out)


def sample_of(job: Job, keeping: Keeping, runs: Result) -> tuple[Result, PyTree] | None:
    """The first of these runs, and what `reduce` and `record` make of it."""
    if keeping.reduce is None and job.controls.record is None:
        return None
    run = jax.device_get(dataclasses.replace(runs, state=None).run(slice(1)))
    return run, _outputs(job, keeping, run)


def check_same_figures(job: Job, keeping: Keeping, sample: tuple[Result, PyTree] | None) -> None:
    if sample is None:
        return
    (run, was), blank = sample, job.layout.decode(np.zeros(job.layout.size, job.plan.facts.dtype))
    leaves = (
        leaf if getattr(leaf, "ndim", 0) else own for leaf, own in zip(*map(jax.tree.leaves, (run.x, blank)))
    )
    x = run.x if job.problem.host else job.layout.point_of(leaves)  # a file holds no classes and no functions
    now = _outputs(job, keeping, dataclasses.replace(run, x=x))
    for name in ("record", "reduce"):
        if name in was and not _are_close(was[name], now.get(name)):
            raise ValueError(
                f"{name} gave {was[name]!s:.200} in the earlier sweep, where it now gives "
                f"{now.get(name)!s:.200}. So their figures cannot share a result. {_WAY_OUT}"
            )


def _outputs(job: Job, keeping: Keeping, run: Result) -> dict[str, PyTree]:
    outputs, one = {}, run.run(0)
    if keeping.reduce is not None:
        outputs["reduce"] = keeping.of(job, run, 1).figures
    record: Callable[..., PyTree] | None = job.controls.record
    if record is not None and not job.in_numpy:  # that of a host objective may well read a clock
        with precision(job.plan.facts.dtype):
            outputs["record"] = recorded(record, *jax.tree.map(_in_jax, (one.x, one.fun, one.weights)))
    return jax.device_get(outputs)


def _in_jax(leaf: PyTree) -> PyTree:
    return jax.numpy.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf


def _are_close(was: PyTree, now: PyTree) -> bool:
    old, new = (
        [np.asarray(leaf) for leaf in jax.tree.leaves(tree) if not is_key(leaf)] for tree in (was, now)
    )
    return len(old) == len(new) and all(
        a.shape == b.shape
        and np.allclose(
            a, b, rtol=1e-4, atol=1e-6 * np.abs(1.0 * a[np.isfinite(a)]).max(initial=0), equal_nan=True
        )
        for a, b in zip(old, new)
    )


def _functions_at(cells: Cells, points: np.ndarray) -> np.ndarray:
    """For these flat places in the grid, a number that tells their problem and their `args`."""
    grid = cells.grid
    places = zip(grid.axes, np.unravel_index(points, grid.shape or 1))
    kept = [place * (axis.name in ("problem", "args")) for axis, place in places]
    return np.ravel_multi_index(kept, grid.shape) if kept else 0 * points
