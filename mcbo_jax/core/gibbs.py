"""Gibbs-weighted sums over a table of sub-problem values."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mcbo_jax.core.scalarization import table
from mcbo_jax.xla.arrays import least, product, row_sums
from mcbo_jax.xla.fast import decay


class Sample(NamedTuple):
    """Agents as the kernels take them."""

    masses: Array  # (d + 1, N): the position and a 1, or zeros for an agent that must not count
    sizes: Array  # (N, m): |g|, or a huge finite value for such an agent


def huge(like: Array) -> Array:
    return jnp.asarray(jnp.finfo(like.dtype).max / 1024, like.dtype)


def make_sample(x: Array, f: Array) -> Sample:
    counts = jnp.isfinite(row_sums(0 * f))
    masses = jnp.concatenate([x.T, jnp.ones_like(x.T[:1])])  # the layout in which the product is fastest
    return Sample(
        jnp.where(counts.T, masses, 0), jnp.where(counts, jnp.minimum(jnp.abs(f), huge(f)), huge(f))
    )


def gibbs_sums(masses: Array, values: Array, best: Array, alpha: Array) -> Array:
    """The sums of the masses under exp(-alpha (G - best)), one column for each weighting."""
    return product(masses, decay(alpha, values - best))


def gibbs_mean(sums: Array) -> Array:
    return (sums[:-1] / jnp.where(sums[-1:] > 0, sums[-1:], 1)).T


def dense(sample: Sample, v: Array, alpha: Array, p: Array | None) -> Array:
    """The consensus points as the paper defines them, from the whole table. `v` is given by columns."""
    values = table(sample.sizes, v, p)
    return gibbs_mean(gibbs_sums(sample.masses, values, least(values, axis=0), alpha))
