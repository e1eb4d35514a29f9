"""Which variables move a point along the front, and how often each variable is therefore picked.

Often a few variables trade one objective for another, and the many others only bring a point nearer. Picked
no more often than those, the few lose their spread before the front is reached.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcbo_jax.core.types import Box, Number, Points


def trades(old: Points, new: Points) -> Array:
    """Two rows: how often a change of that variable alone traded objectives, and how often one was made."""
    changed = new.x != old.x
    alone = (changed.sum(axis=1, dtype=np.int32) == 1) & jnp.isfinite(old.violation + new.violation)
    traded = alone & (new.f < old.f).any(axis=1) & (new.f > old.f).any(axis=1)
    return jnp.stack([(changed & rows[:, None]).sum(axis=0, dtype=np.int32) for rows in (traded, alone)])


def chances(record: Array, box: Box, focus: Number, most: Number) -> Array:
    """Equal for the free variables, except that those that trade share `focus`, up to `most` each."""
    free = (box.lower < box.upper).astype(record.dtype)
    rate = (record[0] / (record[1] + 1)) ** 2
    raised = jnp.minimum(focus * rate / (rate.sum() + 1e-30), most)
    return free * jnp.maximum(1 / jnp.maximum(free.sum(), 1), raised)
