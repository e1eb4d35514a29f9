"""Joining the tapes of a solve into `Result.history` and `Result.evaluated`."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from mcbo_jax.kernel.tape import NOT_MADE, Rows, Tape
from mcbo_jax.problem import auxiliary, batches
from mcbo_jax.problem.layout import map_points
from mcbo_jax.results.result import Result
from mcbo_jax.run.chunks import Chunks, stacked
from mcbo_jax.run.job import Job
from mcbo_jax.run.runner import Runner
from mcbo_jax.xla.arrays import by_row
from mcbo_jax.xla.dicts import in_key_order, key_order
from mcbo_jax.xla.tracing import AnyArray, PyTree, namespace

T = TypeVar("T")


class Tapes(NamedTuple):
    """The tapes so far, as a list that grows without being changed, so that another thread may read it."""

    recorded: int  # the last step that needs no further record
    record_shapes: list[tuple[int, ...]] | None = None
    last: Tape = Tape()
    before: "Tapes | None" = None

    @classmethod
    def of(cls, runner: Runner, step: int) -> "Tapes":
        """The tapes of runs that are now at this step: none, or the history of an earlier result."""
        earlier = runner.job.controls.earlier
        if earlier is None or earlier.history_steps is None:
            return cls(-1 if earlier is None else step - 1)
        steps = np.asarray(earlier.history_steps).reshape(-1, earlier.history_steps.shape[-1])[0]
        evals = (
            _evals_at(runner.job, earlier, steps) if earlier.history_evals is None else earlier.history_evals
        )
        return cls(-1).then(runner, Tape(earlier.history, steps=steps.tolist(), evals=evals))

    def then(self, runner: Runner, tape: Tape) -> "Tapes":
        if tape.records is None or not tape.steps:
            rest = Tape(evaluations=tape.evaluations)
            return self if tape.evaluations is None else self._replace(last=rest, before=self)
        shapes = [leaf.shape[1 + runner.chunks.lead :] for leaf in jax.tree.leaves(tape.records)]
        if self.record_shapes not in (None, shapes):
            raise ValueError(
                f"record returns shapes {shapes}, but the history so far has {self.record_shapes}. "
                "Pass the record that the run began with, and return the same shapes each time."
            )
        return Tapes(tape.steps[-1], shapes, tape, self)

    def in_order(self) -> list[Tape]:
        tapes, at = [], self
        while at.before is not None:
            tapes.append(at.last)
            at = at.before
        return tapes[::-1]


def stacked_tapes(chunks: Chunks, tapes: Sequence[Tape]) -> Tape:
    """One tape in NumPy, from those of runs that Python drives one by one."""
    tapes = jax.device_get(tapes)
    if chunks.n_runs is None:
        return tapes[0]
    widest = max((tape.evaluations for tape in tapes if tape.evaluations), key=_width, default=None)
    parts = [tape.evaluations and widest and in_form_of_rows(widest, tape.evaluations) for tape in tapes]
    violation = stacked([rows and rows.violation for rows in parts], fill=NOT_MADE)
    evaluations = widest and stacked(parts)._replace(violation=violation)
    return Tape(stacked([tape.records for tape in tapes]), evaluations)


def with_history(job: Job, result: Result, tapes: Tapes) -> Result:
    axis, listed = np.ndim(result.status), tapes.in_order()
    kept = [tape.evaluations for tape in listed if tape.evaluations is not None]
    result = dataclasses.replace(result, evaluated=_evaluated(job, kept, axis))
    if not (recorded := [tape for tape in listed if tape.steps]):
        return result
    steps = np.concatenate([tape.steps for tape in recorded]).astype(np.int32)
    if not job.is_traced:  # under `tol`, the last piece may have gone past the end
        steps = steps[steps <= np.max(result.n_steps)]
    records = _joined([tape.records for tape in recorded], axis)
    evals = [_evals_at(job, result, t.steps) if t.evals is None else t.evals for t in recorded]
    history, spent = batches.take((records, _joined(evals, axis)), (*[slice(None)] * axis, slice(len(steps))))
    steps = np.broadcast_to(steps, np.shape(result.status) + steps.shape)
    return dataclasses.replace(result, history=history, history_steps=steps, history_evals=spent)


def _evals_at(job: Job, result: Result, steps: Sequence[int] | np.ndarray) -> AnyArray:
    """The evaluations at these steps, if all since then were whole. A count that has saturated stays so."""
    xp = namespace(result.n_steps, result.n_evals)
    last, total = (xp.asarray(count)[..., None] for count in (result.n_steps, result.n_evals))
    since = xp.maximum(last - np.asarray(steps, np.int32), 0).astype(total.dtype) * job.plan.proposals
    return xp.where(total == np.iinfo(total.dtype).max, total, total - xp.minimum(since, total))


def decoded_rows(job: Job, rows: Rows) -> Rows:
    """The rows with their points and their aux in the user's own form."""
    return rows._replace(x=job.layout.decode(rows.x), aux=auxiliary.decoded(rows.aux))


def _evaluated(job: Job, kept: list[Rows], axis: int) -> Rows | None:
    """Each run's evaluations in order. One that made fewer than the others ends in rows of NaN."""
    earlier = None if job.controls.earlier is None else job.controls.earlier.evaluated
    if not kept:
        return earlier
    rows = decoded_rows(job, joined_rows(kept, axis))
    rows = rows if earlier is None else joined_rows([earlier, rows], axis)
    made: PyTree = rows.violation >= 0
    if not job.is_traced and not made.all():
        order = np.argsort(~made, axis=-1, stable=True)[..., : made.sum(axis=-1).max()]
        index = (np.arange(len(order))[:, None], order) if axis else order
        rows, made = map_points(lambda leaf: leaf[index], (rows, made))
    fun, violation = (namespace(rows).where(by_row(made, field), field, np.nan) for field in rows[1:3])
    return rows._replace(fun=fun, violation=violation)


def joined_rows(parts: Sequence[Rows], axis: int) -> Rows:
    """One table in the form of the last."""
    return _joined([in_form_of_rows(parts[-1], part) for part in parts], axis)


def _joined(parts: Sequence[T], axis: int) -> T:
    """Join the parts in the structure of the last one, since the first may come from a file."""

    def joined(*leaves: AnyArray) -> AnyArray:
        return namespace(leaves).concatenate(leaves, axis) if np.ndim(leaves[-1]) else leaves[-1]

    whole = jax.tree.unflatten(jax.tree.structure(parts[-1]), map(joined, *map(jax.tree.leaves, parts)))
    return in_key_order(whole, key_order(parts[-1]))


def _width(rows: Rows) -> int:
    return rows.fun.shape[-1]


def in_form_of_rows(model: Rows, rows: Rows) -> Rows:
    """Give the model's form to failures that came before the form of the values was known."""
    lead = rows.violation.shape
    if _width(rows) != _width(model):
        rows = rows._replace(fun=np.full((*lead, _width(model)), np.inf))
    if rows.aux is None and model.aux is not None:
        aux = auxiliary.blank(batches.form(model.aux, len(lead)), math.prod(lead))
        rows = rows._replace(aux=jax.tree.map(lambda leaf: leaf.reshape(lead + leaf.shape[1:]), aux))
    return rows._replace(aux=None) if model.aux is None else rows
