"""From the final states of a solve to its `Result`."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from mcbo_jax.kernel.answer import Answer, Status
from mcbo_jax.kernel.counters import total
from mcbo_jax.kernel.state import Progress
from mcbo_jax.kernel.tape import Rows
from mcbo_jax.results.result import Result
from mcbo_jax.results.snapshot import Snapshot
from mcbo_jax.run.devices import placed_by_columns, spans_processes
from mcbo_jax.run.history import decoded_rows, in_form_of_rows
from mcbo_jax.run.job import Job
from mcbo_jax.run.runner import Runner
from mcbo_jax.xla.dicts import in_key_order, key_order

T = TypeVar("T")


def make_result(
    runner: Runner,
    states: Sequence[Progress],
    answers: Sequence[Answer],
    saved: Snapshot,
    early: Status | None = None,
) -> Result:
    """The result, from each chunk's state and answer.

    `saved` is what a later call goes on from. `early` is why the runs ended before their budget did.
    """
    job, counts = runner.job, runner.fetch([state.progress for state in states])
    rows, weights, status, noise, fun_error = runner.fetch(answers)
    if early is not None:
        status = np.where((status == Status.BUDGET) | (early == Status.RUNNING), early, status)
    if not rows.fun.shape[-1]:  # nothing has told the number of objectives but their names
        weights = np.zeros((*rows.violation.shape, len(job.problem.names or ())), rows.fun.dtype)
        rows = rows._replace(fun=weights + np.inf)
    paid = _paid_rows(job, rows, saved.paid)
    rows, weights, feasible = delivered(job, (decoded_rows(job, rows), weights, rows.violation == 0))
    m = rows.fun.shape[-1]
    return Result(
        **rows._asdict(),
        weights=weights,
        feasible=feasible,
        n_steps=counts.step[()],
        n_evals=total(counts.evals),
        n_failed=total(counts.failed),
        n_grads=total(counts.grads),
        status=status.astype(np.int32)[()],
        noise=noise,
        fun_error=fun_error,
        state=jax.tree.map(np.array, saved) if job.in_numpy else saved,
        names=job.problem.names,
        maximize=tuple(int(k) for k in np.flatnonzero(job.plan.signs(m) < 0)) if m else (),
        _paid=paid,
        _has_runs=runner.chunks.n_runs is not None,
    )


def _paid_rows(job: Job, own: Rows, paid: Rows | None) -> Rows | None:
    """The paid rows as a result holds them. Under a transformation they would have no derivative."""
    if paid is None or job.is_traced or paid.fun.shape[-1] != own.fun.shape[-1]:
        return None
    paid = decoded_rows(job, in_form_of_rows(own, jax.device_get(paid)))
    x, aux = (
        [leaf for leaf in jax.tree.leaves(tree) if getattr(leaf, "ndim", 0)] for tree in (paid.x, paid.aux)
    )
    return paid._replace(x=x, aux=aux)


def delivered(job: Job, tree: T) -> T:
    """For a JAX objective, turn the arrays into JAX arrays on the device where the user expects them."""
    if job.is_traced or job.in_numpy:
        return tree
    columns = job.plan.columns

    def put(array: np.ndarray) -> Array:
        if columns is not None and not spans_processes(columns.mesh):  # one device may have no room for it
            return placed_by_columns(columns, array)  # type: ignore[return-value]
        return jax.device_put(array, job.home)

    placed = jax.tree.map(lambda leaf: put(leaf) if isinstance(leaf, np.ndarray) else leaf, tree)
    return in_key_order(placed, key_order(tree))
