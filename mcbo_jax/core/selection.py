"""Picking the first agents from more points than there are places."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.core.feasibility import has_failed
from mcbo_jax.core.types import Indices, Points, Weights
from mcbo_jax.xla.arrays import across


def best_for_weights(points: Points, weights: Weights) -> Indices:
    """For each weight in turn, the best point still free: by violation, then by Chebyshev's G of ranks."""
    f = jnp.where(has_failed(points.violation)[:, None], jnp.inf, points.f)
    ranks = jnp.argsort(jnp.argsort(f, axis=0), axis=0).astype(f.dtype) + 1

    def take(free: Array, weight: Array) -> tuple[Array, Array]:
        violation = jnp.where(free, points.violation, jnp.inf)
        g = across(jnp.maximum, (weight + 1e-6) * ranks)
        pick = jnp.where(free & (violation == violation.min()), g, jnp.inf).argmin()
        return free.at[pick].set(False), pick.astype(np.int32)

    return lax.scan(take, jnp.ones(len(f), bool), weights)[1]
