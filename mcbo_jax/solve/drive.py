"""The Python loop around compiled pieces of a run: history, progress and checkpoints."""

import contextlib
import dataclasses
import sys
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from mcbo_jax.core.types import is_traced
from mcbo_jax.model.layout import namespace
from mcbo_jax.solve import devices, limits
from mcbo_jax.solve.engine import Engine
from mcbo_jax.solve.files import save
from mcbo_jax.solve.result import Result, make_result
from mcbo_jax.solve.state import State

_PIECE_SECONDS = 0.5  # about how long Ctrl-C and the bar have to wait
SAVE_SECONDS = 1.0


class Saver:
    """Saves by the clock, and spends no more than about a tenth of the time on it."""

    def __init__(self, path: Any, mesh: Any) -> None:
        self.path, self.mesh, self.due = path, mesh, 0.0

    def is_due(self) -> bool:
        return self.path is not None and devices.agreed(self.mesh, time.monotonic() - self.due) >= 0

    def write(self, result: Result) -> None:
        start = time.monotonic()
        if self.path is not None and devices.leads(self.mesh):
            save(self.path, result)
        self.due = time.monotonic() + max(SAVE_SECONDS, 10 * (time.monotonic() - start))

    @property
    def can_save_alone(self) -> bool:
        """After an error in one of several processes, the others would never join in."""
        return self.path is not None and not devices.spans_processes(self.mesh)


@contextlib.contextmanager
def progress_bar(progress: bool | None, mesh: Any, done: int, total: int, unit: str) -> Iterator[Any]:
    """A function that takes the count so far."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (progress or (progress is None and watched)) or not devices.leads(mesh):
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(initial=done, total=total, unit=unit, delay=0 if progress else 5, leave=bool(progress)) as bar:
        yield lambda count: bar.update(count - bar.n)


@dataclasses.dataclass(frozen=True)
class Position:
    """Where a run stands. One value, so that an interrupt never finds half of it updated."""

    states: list[State]
    step: int
    entries: tuple[Any, ...] = ()  # a linked list: (earlier entries, steps, records)


def drive(
    engine: Engine,
    states: list[State],
    n_steps: int,
    *,
    every: int = 1,
    earlier: Result | None = None,
    checkpoint: Any = None,
    progress: bool | None = False,
) -> Result:
    """Take the runs to step `n_steps`, from the first sample or from an earlier result."""
    job, mesh = engine.job, engine.runs.mesh
    known = np.array(-(job.plan.objective is None)) if earlier is None else earlier.n_steps
    if is_traced(known) and (engine.record is not None or job.plan.unrolled):
        raise ValueError("With record or an unrolled gradient, resume must be a result from outside the jit.")
    aligned = job.setup.tol is None and not is_traced(known) and np.ptp(known) == 0
    at = Position(states, 0 if is_traced(known) else int(np.min(known)))
    recorded = -1 if earlier is None else at.step - 1
    if earlier is not None and earlier.history is not None:
        steps = np.asarray(earlier.history_steps).reshape(-1, earlier.history_steps.shape[-1])[0]
        at, recorded = Position(states, at.step, ((), steps, earlier.history)), int(steps[-1])

    def advance(at: Position, stop: int) -> Position:
        first = (max(recorded, at.step if at is not start else at.step - 1) // every + 1) * every
        marks = [] if engine.record is None else list(range(first, stop + 1, every))
        states, records = engine.advance(at.states, at.step if aligned else None, stop, marks)
        if records is None or not marks:
            return Position(states, stop, at.entries)
        _check_same_form(at.entries, records, engine.runs.width is not None)
        return Position(states, stop, (at.entries, marks, records))

    start = at
    if engine.traced:
        return _result(engine, advance(at, max(n_steps, at.step)))
    saver, size = Saver(checkpoint, mesh), 1
    with progress_bar(progress, mesh, max(at.step, 0), n_steps, "step") as show:
        try:
            while (at is start or at.step < n_steps) and not engine.all_stopped(at.states):
                began = time.perf_counter()
                most = engine.most_steps if engine.record is None else engine.most_entries * every
                at = advance(at, max(at.step, min(n_steps, at.step + min(size, most, engine.most_steps))))
                if at.step == 0 and engine.record is not None and aligned:  # a host's first record
                    limits.check_history(engine.entry_bytes, engine.n_runs * (n_steps // every + 1))
                show(at.step)
                seconds = devices.agreed(mesh, time.perf_counter() - began)
                size = int(np.clip(size * _PIECE_SECONDS / (seconds + 1e-9), 1, min(16 * size, 2**30)))
                if at.step < n_steps and saver.is_due():
                    saver.write(_result(engine, at))
        except BaseException:
            if saver.can_save_alone and at.step >= 0:
                with contextlib.suppress(Exception):  # the first error is the one to show
                    saver.write(_result(engine, at))
            raise
    result = _result(engine, at)
    saver.write(result)
    return result


def _check_same_form(entries: tuple[Any, ...], records: Any, batched: bool) -> None:
    def form(tree: Any) -> list[Any]:
        return [leaf.shape[1 + batched :] for leaf in jax.tree.leaves(tree)]

    if entries and form(entries[2]) != form(records):
        raise ValueError(
            f"record returns shapes {form(records)}, but the history so far has {form(entries[2])}. "
            "Pass the record that the run began with, and return the same shapes each time."
        )


def _result(engine: Engine, at: Position) -> Result:
    result = make_result(engine.job.plan, engine.finish(at.states), engine.join(at.states))
    if not at.entries:
        return result
    marks, parts, entries = [], [], at.entries
    while entries:
        entries, steps, records = entries
        marks.append(steps)
        parts.append(records)
    steps, axis = np.concatenate(marks[::-1]).astype(np.int32), int(engine.runs.width is not None)
    if not engine.traced:  # under `tol`, the last piece may have gone past the end
        steps = steps[steps <= np.max(result.n_steps)]
    kept = (slice(None),) * axis + (slice(len(steps)),)
    columns = zip(*map(jax.tree.leaves, parts[::-1]))
    history = jax.tree.unflatten(
        jax.tree.structure(parts[0]), [namespace(c).concatenate(c, axis)[kept] for c in columns]
    )
    steps = np.broadcast_to(steps, (engine.n_runs,) * axis + steps.shape)
    return dataclasses.replace(result, history=history, history_steps=steps)
