"""The consensus point of each weight vector, by the fastest exact route."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from mcbo_jax.methods.context import all_at_once
from mcbo_jax.methods.mcbo.gibbs import GibbsSums, Sample, gibbs_mean, make_sample, stored_sums
from mcbo_jax.methods.mcbo.pruning import (
    TILE,
    large_tile,
    margin,
    pruned,
    pruned_side_by_side,
    spread_of,
    weight_order,
)
from mcbo_jax.methods.mcbo.scalarization import factors
from mcbo_jax.methods.mcbo.streaming import column_major, from_column_major, gibbs_sums
from mcbo_jax.problem.shapes import Indices, Positions, Scalar, Weights
from mcbo_jax.xla.arrays import inverse, map_rows, padded, take_distinct
from mcbo_jax.xla.platform import either, on_cpu

# Entries of the table taken at once: a CPU's cache, or enough to fill an accelerator.
_CPU_TABLE, _ACCELERATOR_TABLE = 2**19, 2**26
# Pruning pays from this many agents, if the table has more entries than are taken at once.
_CPU_PRUNING, _ACCELERATOR_PRUNING = 768, 8192


def consensus(
    x: Float[Array, "n d"],
    f: Float[Array, "n m"],
    weights: Float[Array, "k m"],
    alpha: Scalar,
    p: Scalar | None,
    order: Indices | None = None,
    by_rows: Callable[..., Positions] = all_at_once,
) -> Float[Array, "k d"]:
    """The mean of x under softmax(-alpha G_p(f, w)), for each row w. Non-finite rows of f do not count.

    `order` is `weight_order(weights)`, if that is known. `by_rows` may divide the weights among devices.
    """

    def points(weights: Weights) -> Positions:
        return _by_platform(make_sample(x, f), factors(weights, p), finite_alpha(alpha, x), p)

    def as_given() -> Positions:
        return by_rows(points, weights)

    def in_order() -> Positions:
        rows = weight_order(weights) if order is None else order
        return take_distinct(by_rows(points, take_distinct(weights, rows)), inverse(rows))

    return on_cpu(
        *(in_order if _prunes(len(x), len(weights), is_cpu) else as_given for is_cpu in (True, False))
    )


def finite_alpha(alpha: Array, like: Array) -> Array:
    """Cap alpha at the largest float, which acts as infinity but still gives 0 when times a gap of 0."""
    return jnp.minimum(alpha, jnp.finfo(like.dtype).max).astype(like.dtype)


def in_blocks(
    sums: Callable[..., GibbsSums], entries: int, sample: Sample, v: Weights, alpha: Array, p: Array | None
) -> Positions:
    """The points without pruning, from `stored_sums` or its like, for about so many entries at a time."""

    def block(columns: list[Array]) -> Array:
        return gibbs_mean(sums(sample, jnp.stack(columns), alpha, p))

    if len(v) <= (size := max(16, entries // len(sample.sizes))):
        return gibbs_mean(sums(sample, v.T, alpha, p))
    # Split by objective first: a CPU does not vectorize a kernel that reads a block of v across its rows.
    return map_rows(jax.checkpoint(block), size, list(v.T))


def _in_whole_vectors(
    sums: Callable[..., GibbsSums], entries: int, sample: Sample, v: Weights, alpha: Array, p: Array | None
) -> Positions:
    """`in_blocks` with spare weights: a CPU takes the columns beyond its last whole vector one at a time."""
    return in_blocks(sums, entries, sample, padded(v, 16), alpha, p)[: len(v)]


def cpu_route(sample: Sample, v: Weights, alpha: Array, p: Array | None) -> Positions:
    """Prune, unless the sample is small or tau is so wide that most tiles would be visited."""
    whole = functools.partial(_in_whole_vectors, gibbs_sums, _CPU_TABLE, sample, v, alpha, p)
    if not _prunes(len(sample.sizes), len(v), is_cpu=True):
        return whole()
    pays = margin(sample, alpha) < 0.5 * (v.max(axis=0) * spread_of(sample)[1]).max()
    return either(pays, lambda: pruned(sample, v, alpha, p), whole)


def accelerator_route(sample: Sample, v: Weights, alpha: Array, p: Array | None) -> Positions:
    if not _prunes(len(sample.sizes), len(v), is_cpu=False):
        sample = from_column_major(column_major(sample), len(sample.sizes))
        return in_blocks(gibbs_sums, _ACCELERATOR_TABLE, sample, v, alpha, p)
    return pruned_side_by_side(sample, v, alpha, p, entries=2 * _ACCELERATOR_TABLE)


def table_floats(n_agents: int, n_weights: int) -> tuple[int, int]:
    """The most floats that a step holds for the table and its bounds, on a CPU and on an accelerator.

    It counts the table also where one reduction does without it, since that depends on the kind of device.
    """
    entries = n_agents * n_weights
    bounds = 2 * entries // (TILE * large_tile(n_agents))
    return 2 * min(entries, _CPU_TABLE), 2 * min(entries, _ACCELERATOR_TABLE) + bounds


def _prunes(n_agents: int, n_weights: int, is_cpu: bool) -> bool:
    agents, entries = (_CPU_PRUNING, _CPU_TABLE) if is_cpu else (_ACCELERATOR_PRUNING, _ACCELERATOR_TABLE)
    return n_agents >= agents and n_agents * n_weights > entries


@jax.custom_jvp
def _by_platform(sample: Sample, v: Array, alpha: Array, p: Array | None) -> Array:
    return on_cpu(cpu_route, accelerator_route, sample, v, alpha, p)


@_by_platform.defjvp
def _by_definition(operands: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Every route has the derivative of the definition. A pruned walk would have no reverse mode."""
    return jax.jvp(functools.partial(_in_whole_vectors, stored_sums, 8 * _CPU_TABLE), operands, tangents)
