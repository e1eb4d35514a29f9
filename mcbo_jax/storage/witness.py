"""Whether a JAX objective is still the one that an earlier run solved, by its values at stored points.

This sees numbers that come through a closure or a global, and outlasts an upgrade of JAX. A host objective is
never called for this: its calls are dear, and it need not repeat itself.
"""

import functools

import jax
import numpy as np
from jax import Array

from mcbo_jax.engine import steps
from mcbo_jax.engine.plan import Job, Plan, Setup
from mcbo_jax.engine.programs import program
from mcbo_jax.engine.result import Result
from mcbo_jax.engine.state import Witness
from mcbo_jax.model.objective import Objective

_ROWS = 12
# What is let pass: so many units in the last place, and so many times the effect of a few such units in x.
_ROUNDING, _SWAY = 64, 8


def check_same_function(job: Job, witness: Witness | None, earlier: Result) -> None:
    """Check that `fun` still gives the values that it gave in `earlier`, which is one run."""
    if job.traced or not isinstance(job.setup.objective, Objective):
        return
    (m, *_), dtype = job.setup.objective.like.widths, job.plan.facts.dtype
    x, values = np.empty((0, job.layout.size)), np.empty((0, sum(job.setup.objective.like.widths)))
    if witness is not None and (not job.problem.noisy or earlier.state is not None):
        x, values = np.asarray(witness.x), np.concatenate(witness.values[:3], axis=1)
        values = np.where(np.isfinite(values), values, np.nan)
    if earlier.fun is not None and not job.problem.noisy and job.setup.f0 is None:
        points, f = _returned(job, earlier)
        x = np.concatenate([x, points])
        values = np.concatenate(
            [values, np.pad(f, ((0, 0), (0, values.shape[1] - m)), constant_values=np.nan)]
        )
    if not len(x):
        return
    key = np.zeros(2, np.uint32) if earlier.state is None else np.asarray(earlier.state.key)
    evaluate = program(job, _evaluated, functools.partial(_evaluated, job.plan))
    x, eps = np.resize(x, (_ROWS + steps.WITNESSES, x.shape[1])).astype(dtype), np.finfo(dtype).eps
    signs = np.where(np.arange(x.shape[1]) % 2, -1, 1).astype(dtype)
    nudged = [np.clip(x * (1 + way * eps), *job.setup.box[:2]) for way in (0, 2, -4, 4 * signs, -2 * signs)]
    now, *others = (
        np.asarray(evaluate(job.setup, points.astype(dtype), key), float)[: len(values)] for points in nudged
    )
    with np.errstate(invalid="ignore"):
        sway = np.nan_to_num(np.abs(others - now), nan=np.inf).max(axis=0)
        size = np.nan_to_num(np.abs(values), nan=0)
        allowed = _ROUNDING * eps * (size + np.median(size, axis=0)) + _SWAY * sway
        differs = np.isfinite(values) & ~(np.abs(now - values) <= np.where(np.isfinite(now), allowed, 0))
    for row, column in np.argwhere(differs)[:1]:
        raise ValueError(
            f"fun gave {values[row, column]:.8g} in the earlier run where it now gives "
            f"{now[row, column]:.8g}, so its "
            "code has changed, or a value that it reads from args, a closure or a global. To start afresh, "
            "pass "
            "another checkpoint path and no resume; x0=result.x gives a warm start."
        )


def _returned(job: Job, earlier: Result) -> tuple[np.ndarray, np.ndarray]:
    """Some sound rows of the result. Outside the box, a penalty may have changed the values."""
    x = job.layout.encode("x", job.layout.treedef.unflatten(jax.tree.leaves(earlier.x)))
    x, f, box = np.asarray(x), np.asarray(earlier.fun), job.setup.box
    rows = np.flatnonzero(np.isfinite(f).all(axis=1) & ((x >= box.lower) & (x <= box.upper)).all(axis=1))
    rows = rows[:: max(1, -(-len(rows) // _ROWS))]
    return x[rows], f[rows]


def _evaluated(plan: Plan, setup: Setup, x: Array, key: Array) -> Array:
    """Evaluate the points again, with the keys that the first sample had if the objective is noisy."""
    assert setup.objective is not None
    values = setup.objective(x, steps.words(plan, steps.empty(setup, key, key), len(x)))
    return jax.numpy.concatenate(values[:3], axis=1)
