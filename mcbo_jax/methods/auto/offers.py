"""Consensus with memory: each sub-problem keeps the best point that was ever offered to it."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.xla.arrays import as_integers


def best_offers(targets: Array, merits: Array, held: Array) -> Array:
    """For each sub-problem, the column of `targets` whose merit is least, or -1 if it holds a better one.

    Ties go to the offer, so that agents cross plateaus.
    """
    best = held.at[targets].min(merits, mode="promise_in_bounds")
    columns = jnp.where(merits == best[targets], lax.broadcasted_iota(np.int32, targets.shape, 1), -1)
    return jnp.full(len(held), -1, np.int32).at[targets].max(columns, mode="promise_in_bounds")


def merit(value: Array, violation: Array) -> Array:
    """Integers that order points by Deb's rule, from sub-problem values."""
    bits = as_integers(value)
    signed = jnp.where(bits < 0, -(bits & jnp.iinfo(bits.dtype).max), bits)
    return jnp.where(violation > 0, as_integers(violation), (signed >> 1) + jnp.iinfo(bits.dtype).min // 2)
