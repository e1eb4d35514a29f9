"""Consensus with memory: each sub-problem keeps the best point that was ever offered to it."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.core.types import Number
from mcbo_jax.xla.arrays import as_integers


def achievement(u: list[Array], v: list[Array], augment: Number) -> Array:
    """Chebyshev's max_k v_k u_k, plus a little of the sum, against points that are only weakly optimal."""
    return functools.reduce(jnp.maximum, [a * b for a, b in zip(u, v)]) + augment * sum(u)


def best_offers(targets: Array, merits: Array, held: Array) -> Array:
    """For each sub-problem, the column of `targets` whose merit is least, or -1 if it holds a better one.

    Ties go to the offer, so that agents cross plateaus.
    """
    best = held.at[targets].min(merits, mode="promise_in_bounds")
    columns = jnp.where(merits == best[targets], lax.broadcasted_iota(np.int32, targets.shape, 1), -1)
    return jnp.full(len(held), -1, np.int32).at[targets].max(columns, mode="promise_in_bounds")


def merit(value: Array, violation: Array) -> Array:
    """Integers that order points by Deb's rule, from non-negative sub-problem values."""
    bits = as_integers(value)
    return jnp.where(violation > 0, as_integers(violation), bits + jnp.iinfo(bits.dtype).min)
