"""The definition of the consensus: Gibbs-weighted sums over a table of sub-problem values."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from mcbo_jax.methods.mcbo.scalarization import table
from mcbo_jax.problem.shapes import Scalar
from mcbo_jax.xla.arrays import least, product, row_sums
from mcbo_jax.xla.fast import decay
from mcbo_jax.xla.platform import materialize


class Sample(NamedTuple):
    """Agents as the kernels take them."""

    masses: Float[Array, "*tiles n d_and_1"]  # the position and a 1, or zeros if the agent must not count
    sizes: Float[Array, "*tiles n m"]  # |g|, or a huge finite value for such an agent


class GibbsSums(NamedTuple):
    """For each of k weightings, the least G of some agents, and the Gibbs-weighted sums of their masses."""

    best: Float[Array, "*blocks k"]
    sums: Float[Array, "*blocks _ k"]  # under exp(-alpha (G - best))


def huge(like: Array) -> Array:
    return jnp.asarray(jnp.finfo(like.dtype).max / 1024, like.dtype)


def make_sample(x: Float[Array, "n d"], f: Float[Array, "n m"]) -> Sample:
    counts = materialize(jnp.isfinite(row_sums(0 * f)))
    masses = jnp.pad(x, ((0, 0), (0, 1)), constant_values=1)
    sizes = jnp.where(counts, jnp.minimum(jnp.abs(f), huge(f)), huge(f))
    return Sample(jnp.where(counts, masses, 0), sizes)


def table_sums(
    masses: Float[Array, "n rows"], values: Float[Array, "n k"], best: Float[Array, "k"], alpha: Scalar
) -> GibbsSums:
    """The sums over a whole table, as one matrix product. `best` holds the least value of each column."""
    return GibbsSums(best, product(masses.T, decay(alpha, values - best)))


def stored_sums(sample: Sample, v: Float[Array, "m k"], alpha: Scalar, p: Scalar | None) -> GibbsSums:
    """The sums as the paper defines them, which every other route must equal. `v` is given by columns."""
    values = table(sample.sizes, v, p)
    return table_sums(sample.masses, values, least(values, axis=0), alpha)


def rescaling(first: Array, second: Array, alpha: Array) -> tuple[Array, Array, Array]:
    """The lesser of two least values, and the factors that refer the sums under each of them to it."""
    factor, is_first = jnp.exp(-alpha * jnp.abs(first - second)), first <= second
    return jnp.where(is_first, first, second), jnp.where(is_first, 1, factor), jnp.where(is_first, factor, 1)


def merged(first: GibbsSums, second: GibbsSums, alpha: Scalar) -> GibbsSums:
    """The sums over two disjoint sets of agents."""
    best, a, b = rescaling(first.best, second.best, alpha)
    return GibbsSums(best, a[..., None, :] * first.sums + b[..., None, :] * second.sums)


def gibbs_mean(found: GibbsSums) -> Float[Array, "k d"]:
    """The consensus points. They are 0 if no agent counts."""
    return (found.sums[:-1] / jnp.where(found.sums[-1:] > 0, found.sums[-1:], 1)).T
