"""The consensus point of each weight vector, by the fastest exact route."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mcbo_jax.core.gibbs import Sample, dense, make_sample
from mcbo_jax.core.pruning import margin, pruned, spread_of
from mcbo_jax.core.scalarization import factors
from mcbo_jax.xla.arrays import map_rows, on_cpu, when

# Entries of the table held at once: a CPU's cache, or enough to fill an accelerator.
_CPU_TABLE, _ACCELERATOR_TABLE = 2**19, 2**26
# Pruning pays from this many agents, and as many weights.
_CPU_PRUNING, _ACCELERATOR_PRUNING = 768, 8192


def consensus(x: Array, f: Array, weights: Array, alpha: Array, p: Array | None) -> Array:
    """The mean of x under softmax(-alpha G_p(f, w)), for each row w. Non-finite rows of f do not count."""
    # The largest float acts as infinity, and times a gap of 0 it is still 0.
    alpha = jnp.minimum(alpha, jnp.finfo(x.dtype).max).astype(x.dtype)
    operands = (make_sample(x, f), factors(weights, p), alpha, p)
    if len(x) * len(weights) <= _CPU_TABLE:
        return in_blocks(*operands, entries=_CPU_TABLE)
    return _large(*operands)


def in_blocks(sample: Sample, v: Array, alpha: Array, p: Array | None, *, entries: int) -> Array:
    """The dense route, a block of weights at a time."""
    size, columns = max(16, entries // len(sample.sizes)), list(v.T)

    def block(columns: list[Array]) -> Array:
        return dense(sample, columns, alpha, p)

    return block(columns) if len(v) <= size else map_rows(jax.checkpoint(block), size, columns)


def adaptive(
    sample: Sample, v: Array, alpha: Array, p: Array | None, *, entries: int, smallest: int, side_by_side: int
) -> Array:
    """Prune, unless the sample is small or tau is so wide that most tiles would be visited."""
    whole = functools.partial(in_blocks, sample, v, alpha, p, entries=entries)
    if len(sample.sizes) < smallest or len(sample.sizes) * len(v) <= entries:
        return whole()
    pays = margin(sample, alpha) < 0.5 * (v.max(axis=0) * spread_of(sample)[1]).max()
    points = jnp.zeros((len(v), len(sample.masses) - 1), v.dtype)
    points = when(pays, lambda _: pruned(sample, v, alpha, p, side_by_side=side_by_side), points)
    return when(~pays, lambda _: whole(), points)


cpu_route = functools.partial(adaptive, entries=_CPU_TABLE, smallest=_CPU_PRUNING, side_by_side=1)
accelerator_route = functools.partial(
    adaptive, entries=_ACCELERATOR_TABLE, smallest=_ACCELERATOR_PRUNING, side_by_side=2048
)


@jax.custom_jvp
def _large(*operands: Any) -> Array:
    return on_cpu(cpu_route, accelerator_route, *operands)


@_large.defjvp
def _large_jvp(operands: Any, tangents: Any) -> tuple[Array, Array]:
    """The pruned walk has no fixed length and so no reverse mode. The dense route has the same value."""
    return jax.jvp(functools.partial(in_blocks, entries=8 * _CPU_TABLE), operands, tangents)
