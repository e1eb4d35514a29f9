"""The non-dominated points among all that a run has paid for, which may be more than a result has rows."""

import jax
import numpy as np

from mcbo_jax.kernel.step import graded
from mcbo_jax.kernel.tape import Rows, shown
from mcbo_jax.problem import batches
from mcbo_jax.problem.evaluation import Values
from mcbo_jax.results.dominance import kept_rows
from mcbo_jax.run.history import joined_rows
from mcbo_jax.run.job import Job

MOST_EVALUATIONS = 3000  # beyond these, evaluations are taken to be cheap, and the N rows to be enough


def with_evaluations(job: Job, paid: Rows | None, x: np.ndarray, values: Values) -> Rows | None:
    """The non-dominated rows among the earlier ones and these evaluations."""
    if not batches.has_sound_row(values):
        return paid
    setup, dtype = job.setup, job.plan.facts.dtype
    x, values = np.asarray(x, dtype), jax.device_get(values)
    new = shown(job.plan, graded(job.plan, setup, x, values, np.ones(sum(values.widths[1:]))))  # type: ignore[arg-type]
    is_inside = ((x >= setup.box.lower) & (x <= setup.box.upper)).all(axis=1)  # a method may look beyond
    new = new._replace(
        fun=new.fun.astype(dtype), violation=np.where(is_inside, new.violation, 1).astype(dtype)
    )
    rows = new if paid is None else joined_rows([jax.device_get(paid), new], axis=0)
    costs = np.asarray(rows.fun) * job.plan.signs(values.widths[0])
    kept = kept_rows(costs, np.asarray(rows.violation) == 0, None)
    return batches.take(rows, kept[np.lexsort(costs[kept].T)])  # whatever the order in which the calls ended
