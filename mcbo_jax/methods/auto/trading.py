"""Which variables trade one objective for another, and so are mutated more often.

Often a few variables move a point along the front, and the many others only bring it nearer. Mutated no more
often than those, the few lose their spread before the front is reached.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcbo_jax.core.types import Mask, Number, Points
from mcbo_jax.xla.arrays import across


class Trades(NamedTuple):
    """For each variable, with the past fading."""

    traded: Array  # how often a mutation of it traded objectives
    tried: Array


def counted(trades: Trades, old: Points, new: Points, mutated: Mask, lasting: Number) -> Trades:
    counts = mutated & (old.violation + new.violation < jnp.inf)
    traded = counts & across(jnp.logical_or, new.f < old.f) & across(jnp.logical_or, new.f > old.f)
    found = (jnp.stack([traded, counts])[:, :, None] & (new.x != old.x)).sum(axis=1, dtype=np.int32)
    return Trades(*(lasting * jnp.stack(trades) + found))


def chances(trades: Trades, free: Mask, share: Number, most: Number) -> Array:
    """Equal for the free variables, but those that trade get `share` between them, up to `most` each."""
    rate = (trades.traded / (trades.tried + 1)) ** 2
    return free * jnp.maximum(
        1 / jnp.maximum(free.sum(), 1), jnp.minimum(share * rate / (rate.sum() + 1e-30), most)
    )
