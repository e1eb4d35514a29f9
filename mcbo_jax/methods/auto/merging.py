"""A consensus for each variable by itself, of the values that have just paid off.

A step that changes few variables and gains shows which values are good. Agents that take many such
values at once make in one step the progress that each of the others made in one variable.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcbo_jax.core.types import Number
from mcbo_jax.xla.arrays import as_integers, in_groups

NONE = -np.inf


def best_changes(old: Array, new: Array, gains: Array, groups: int, most: Number) -> Array:
    """For each group and variable, the new value with the highest gain per changed variable, or `NONE`.

    Row i is in group i mod `groups`, and the last row also fills the groups that are one short. Rows that
    changed more than `most` variables do not count.
    """
    changed = new != old
    count = changed.sum(axis=1, dtype=np.int32)
    each = jnp.where((count <= most) & (gains > 0), gains / jnp.maximum(count, 1), 0).astype(np.float32)
    scores = in_groups(jnp.where(changed, as_integers(each)[:, None], 0), groups)
    best = (scores == scores.max(axis=0)) & (scores > 0)
    return jnp.where(best, in_groups(new, groups), NONE).max(axis=0)


def merged(x: Array, donors: Array) -> Array:
    return jnp.where(donors == NONE, x, donors)
