"""Which of many points no other point dominates, in about N log N operations."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.core.curve import curve_order, direction
from mcbo_jax.xla.arrays import as_integers, in_groups, inverse, order_of

_MOST_EXACT = 2048
_BLOCK = 256


def front_order(u: Array, valid: Array) -> tuple[Array, Array]:
    """At m = 2: the points in order of their first objective, and which of these are non-dominated."""
    first, second = (as_integers(jnp.where(valid, column, jnp.inf).astype(np.float32)) for column in u.T)
    order = order_of(first.astype(np.uint32), 31)
    first, second, top = first[order], second[order], np.iinfo(np.int32).max
    kept = valid[order] & (second < jnp.append(top, lax.cummin(second)[:-1]))
    later = jnp.append(lax.cummin(jnp.where(kept, first, top), reverse=True)[1:], top)
    return order, kept & (first < later)


def non_dominated(u: Array, valid: Array) -> Array:
    """Mark the valid, non-negative points that no other dominates. Of equal points, one is marked.

    Beyond two objectives and 2,048 points, a point meets only its neighbours and an even sample of
    the rest, so a few dominated points may be marked too.
    """
    u = jnp.where(valid[:, None], u, jnp.inf)
    index = lax.iota(np.int32, len(u))
    if len(u) <= _MOST_EXACT:
        return valid & ~_beaten(u, index, u, index)
    order = curve_order(direction(jnp.where(valid[:, None], u, 0)), last=~valid)
    sample = order[(jnp.linspace(0, 1, _BLOCK) * (valid.sum() - 1)).astype(np.int32)]

    def beaten(block: Array) -> Array:
        rivals = jnp.concatenate([block, sample])
        return _beaten(u[block], block, u[rivals], rivals)

    flags = lax.map(beaten, in_groups(order, _BLOCK), batch_size=16)
    return valid & ~flags.reshape(-1)[inverse(order)]


def _beaten(u: Array, index: Array, rivals: Array, rival_index: Array) -> Array:
    pairs = [(theirs[:, None], ours) for theirs, ours in zip(rivals.T, u.T)]
    no_worse = functools.reduce(jnp.logical_and, [theirs <= ours for theirs, ours in pairs])
    better = functools.reduce(jnp.logical_or, [theirs < ours for theirs, ours in pairs])
    return (no_worse & (better | (rival_index[:, None] < index))).astype(np.int32).max(axis=0) > 0
