"""The rows that `Result.pareto` keeps: as indices in NumPy, and as a mask that can be traced."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcbo_jax.xla.arrays import fold, map_rows

_MOST_FOR_MOOCORE = 255


def kept_rows(f: np.ndarray, feasible: np.ndarray, doubts: np.ndarray | None) -> np.ndarray:
    """Of the feasible and finite rows, the first of equal ones, unless another beats it.

    `doubts` says how far each value may be off, either way.
    """
    rows = np.flatnonzero(feasible & np.isfinite(f).all(axis=1))
    if not len(rows):
        return rows
    if doubts is None or not np.any(doubts[rows]):
        return rows[_non_dominated(f[rows])]
    return rows[_not_surely_beaten(f[rows], doubts[rows])]


def _not_surely_beaten(f: np.ndarray, doubts: np.ndarray) -> np.ndarray:
    """The first of equal rows, unless another beats it: at its worst, and with this one at its best."""
    rows = np.sort(np.unique(f, axis=0, return_index=True)[1])
    worst = f + doubts
    rivals = _non_dominated(worst)
    worst, theirs = worst[rivals], f[rivals]

    def is_beaten(row: int) -> bool:
        return ((worst <= f[row] - doubts[row]).all(axis=1) & (theirs != f[row]).any(axis=1)).any()

    return rows[[not is_beaten(row) for row in rows]]


@jax.jit
def kept_mask(f: Array, feasible: Array, doubts: Array | None) -> Array:
    """As `kept_rows`, by comparing all pairs."""
    counts, index = feasible & jnp.isfinite(f).all(axis=1), jnp.arange(len(f))
    best, worst = (f, f) if doubts is None else (f - doubts, f + doubts)

    def is_beaten(own: Array, best: Array, row: Array) -> Array:
        def everywhere(compare: Callable[[Array, Array], Array], others: Array, own: Array) -> Array:
            return fold(jnp.logical_and, lambda a, b: compare(b, a[:, None]), own.T, others.T)

        is_first, beats = index < row[:, None], everywhere(jnp.less_equal, worst, best)
        return (counts & jnp.where(everywhere(jnp.equal, f, own), is_first, beats)).any(axis=1)

    return counts & ~map_rows(is_beaten, max(1, 2**22 // len(f)), f, best, index)


def _non_dominated(f: np.ndarray) -> np.ndarray:
    """The rows that no other dominates, and of equal rows the first."""
    if 1 < f.shape[1] <= _MOST_FOR_MOOCORE:
        import moocore

        return np.flatnonzero(moocore.is_nondominated(f))
    if f.shape[1] == 1:
        return f.argmin(axis=0)
    distinct, rows = np.unique(f, axis=0, return_index=True)
    return np.sort(rows[[(distinct <= row).all(axis=1).sum() == 1 for row in distinct]])
