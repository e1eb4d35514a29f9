"""The Python loop around compiled pieces of a run: history, progress and checkpoints."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcbo_jax.core.types import is_traced
from mcbo_jax.engine import devices
from mcbo_jax.engine.engine import Engine
from mcbo_jax.engine.result import Result, make_result
from mcbo_jax.engine.state import State
from mcbo_jax.model.layout import namespace
from mcbo_jax.solve.progress import progress_bar
from mcbo_jax.storage.saver import Saver

_PIECE_SECONDS = 0.5  # about how long Ctrl-C and the bar have to wait
_CALL_SECONDS = 0.03  # with many chunks of runs, shorter calls would be mostly overhead


@dataclasses.dataclass(frozen=True)
class Position:
    """Where a run stands. One value, so that an interrupt never finds half of it updated."""

    states: list[State]
    step: int
    entries: tuple[Any, ...] = ()  # a linked list: (earlier entries, steps, records)
    is_first: bool = False


def drive(
    engine: Engine,
    begin: Callable[[], list[State]],
    *,
    every: int = 1,
    earlier: Result | None = None,
    checkpoint: Any = None,
    progress: bool | None = False,
) -> Result:
    """Take the runs to the end of their budget, from the first sample or from an earlier result.

    `begin` makes the first states here, so that no caller keeps them in memory.
    """
    job, mesh, n_steps = engine.job, engine.runs.mesh, engine.job.n_steps
    known = np.array(-(job.plan.objective is None)) if earlier is None else earlier.n_steps
    if is_traced(known) and (engine.record is not None or job.plan.unrolled):
        raise ValueError("With record or an unrolled gradient, resume must be a result from outside the jit.")
    aligned = job.setup.tol is None and not is_traced(known) and np.ptp(known) == 0
    at = Position(begin(), 0 if is_traced(known) else int(np.min(known)), is_first=True)
    recorded = -1 if earlier is None else at.step - 1
    if earlier is not None and earlier.history is not None:
        steps = np.asarray(earlier.history_steps).reshape(-1, earlier.history_steps.shape[-1])[0]
        at, recorded = dataclasses.replace(at, entries=((), steps, earlier.history)), int(steps[-1])

    def advance(at: Position, stop: int) -> Position:
        first = (max(recorded, at.step - at.is_first) // every + 1) * every
        marks = [] if engine.record is None else list(range(first, stop + 1, every))
        states, records = engine.advance(at.states, at.step if aligned else None, stop, marks)
        if records is None or not marks:
            return Position(states, stop, at.entries)
        _check_same_form(at.entries, records, engine.runs.width is not None)
        return Position(states, stop, (at.entries, marks, records))

    def current() -> Result:
        return _result(engine, at)

    if engine.traced:
        return _result(engine, advance(at, max(n_steps, at.step)))
    saver, size = Saver(checkpoint, mesh), 1
    wanted = max(_PIECE_SECONDS, _CALL_SECONDS * len(at.states))
    most = engine.most_steps if engine.record is None else min(engine.most_steps, engine.most_entries * every)
    with progress_bar(progress, mesh, max(at.step, 0), n_steps, "step") as show:
        try:
            while at.is_first or (at.step < n_steps and any(engine.going(s).any() for s in at.states)):
                began = time.perf_counter()
                at = advance(at, max(at.step, min(n_steps, at.step + min(size, most))))
                engine.check_history(every)  # a host's entries have no known size before the first
                show(at.step)
                seconds = devices.agreed(mesh, time.perf_counter() - began)
                size = int(np.clip(size * wanted / (seconds + 1e-9), 1, min(16 * size, 2**30)))
                if at.step < n_steps and saver.is_due():
                    saver.write(current)
        except BaseException:
            if at.step >= 0:
                saver.rescue(current)
            raise
    return saver.write(current)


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
